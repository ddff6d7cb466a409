"""A twin experiment: a truth that follows the model, and what the sensors read of it."""

from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.draws import Purpose, key_for, uniform
from dkf_mpi.models.functions import Spread
from dkf_mpi.models.model import Derived
from dkf_mpi.models.propagator import Products, Propagators
from dkf_mpi.models.system import System


class Chance(NamedTuple):
    seed: int = 1
    dropout: float = 0.0  # the share of the values that is lost, afresh at each step


class Twin:
    """The truth is on the states that the propagators' layout owns. Everything here is collective."""

    def __init__(self, system: System, propagators: Propagators, sensors: Ints, chance: Chance) -> None:
        team = propagators.team
        layout = propagators.layout
        self._system = system
        self._propagators = propagators
        self._sensors = sensors
        self._chance = chance
        sensing = system.model.sensing
        self._read = Products(team, layout, system.structure, "H", sensors)
        self._sensing = None if sensing is None else Spread(team, layout, sensing, sensors)
        self._sensor_noise = Derived(lambda model: model.R.sampler(sensors), "sensors")
        self._state_noise = Derived(lambda model: model.Q.sampler(layout.owned), "Q")
        for derived in (propagators, self._sensor_noise, self._state_noise):
            derived(system.model)  # as part of the set-up, not of a step
        start = system.initial.covariance.sampler(layout.owned)(self._key(Purpose.STATE, 0))
        self.truth: Floats = system.initial.mean[layout.owned] + start

    def observe(self, step: int, inputs: Floats | None) -> Floats:
        """Moves the truth on to this step, which must be the next, and returns the sensors' values."""
        team = self._propagators.team
        if step:
            before = self._system.agreed_model(team, step - 1)
            noise = self._state_noise(before)(self._key(Purpose.STATE, step))
            self.truth = self._propagators(before)(self.truth, inputs, noise, step - 1)
        model = self._system.agreed_model(team, step)
        read = self._read(model)(self.truth) if self._sensing is None else self._sensing.values(self.truth, step)
        values = read + self._sensor_noise(model)(self._key(Purpose.SENSOR, step))
        if self._chance.dropout:
            values[uniform(self._key(Purpose.DROPOUT, step), self._sensors) < self._chance.dropout] = np.nan
        return values

    def _key(self, purpose: Purpose, step: int) -> int:
        return key_for(self._chance.seed, purpose, step)
