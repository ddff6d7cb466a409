"""Joint samples by the simulation smoother (Durbin and Koopman, 2002).

A twin draws a truth and its readings, and is filtered and smoothed with the run's own gains. Its error is then a
draw of the run's error, over all states and steps at once. Only the errors are kept, so no truth can overflow.
"""

from typing import Any

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.method import Method
from dkf_mpi.models.draws import Purpose, Sampler, keys_for
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.propagator import Products


class Twins:
    """Everything here is collective. There may be no twins at all."""

    def __init__(self, method: Method[Any], count: int, seed: int) -> None:
        team = method.team
        layout = method.layout
        self._method = method
        self._seed = seed
        self.count = count
        #: owned states × twins: the truth less its latest estimate
        self.errors: Floats = np.zeros((len(layout.owned), count))
        if count:
            self._F = Products(team, layout, method.system.structure, "F", layout.owned)
            self._H = Products(team, layout, method.system.structure, "H", method.sensors)
        self._state_noise = Derived(lambda model: model.Q.sampler(layout.owned), "Q")
        self._sensor_noise = Derived(lambda model: model.R.sampler(method.sensors), "sensors")

    def predict(self, step: int, led_by: Model | None) -> None:
        method = self._method
        if led_by is None:
            start = method.system.initial.covariance.sampler(method.layout.owned)
            self.errors = self._draws(start, Purpose.SAMPLE_STATE, step)
        else:
            noise = self._draws(self._state_noise(led_by), Purpose.SAMPLE_STATE, step)
            self.errors = np.ascontiguousarray(method.propagators(led_by).solve(self._F(led_by)(self.errors) + noise))

    def innovations(self, step: int, model: Model, values: Floats) -> Floats:
        """Given the errors before the update."""
        if not self.count:
            return np.zeros((len(values), 0))
        noise = self._draws(self._sensor_noise(model), Purpose.SAMPLE_SENSOR, step)
        return np.where(np.isnan(values)[:, None], 0, self._H(model)(self.errors) + noise)

    def update(self, step: int, model: Model, values: Floats) -> Floats:
        """Right after the method's own. Returns what it adds to the twins' estimates."""
        increments = self._method.gain_times(self.innovations(step, model, values))
        self.errors -= increments
        return increments

    def _draws(self, sampler: Sampler, purpose: Purpose, step: int) -> Floats:
        return np.column_stack([sampler(key) for key in keys_for(self._seed, purpose, step, self.count)])
