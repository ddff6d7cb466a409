"""Where a run's rows come from: the user's series, or a twin that draws them."""

from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.reader import read_series
from dkf_mpi.models.draws import Purpose, key_for, uniform
from dkf_mpi.models.propagator import Product, Propagator
from dkf_mpi.parallel.layout import Layout, even_runs
from dkf_mpi.parallel.team import Team


def inputs_into(case: Case, step: int) -> Floats | None:
    """Collective. What drives the state into this step."""
    series = case.inputs
    return None if series is None or step == 0 else series.row(step - 1, np.arange(series.width))


class Feed:
    """The recorded observations of some sensors. All methods are collective."""

    truth: Floats | None = None

    def __init__(self, case: Case, sensors: Ints) -> None:
        self._case = case
        self._sensors = sensors

    def observe(self, step: int, inputs: Floats | None) -> Floats:
        """Steps must come in order."""
        assert self._case.values is not None
        return self._case.values.row(step, self._sensors)

    def snapshot(self) -> dict[str, Array]:
        return {} if self.truth is None else {"truth": self.truth}


class TwinFeed(Feed):
    """Draws the truth on the owned states, and what the sensors see of it."""

    truth: Floats

    def __init__(
        self, team: Team, case: Case, layout: Layout, sensors: Ints, propagate: Propagator | None = None
    ) -> None:
        super().__init__(case, sensors)
        system = case.system
        self._propagate = propagate or Propagator(team, layout, system.structure, system.model)
        self._read = Product(team, layout, system.model.H.rows(sensors))
        self._state_noise = system.model.Q.sampler(layout.owned)
        self._sensor_noise = system.model.R.sampler(sensors)
        start = system.initial.covariance.sampler(layout.owned)(self._key(Purpose.STATE, 0))
        self.truth = system.initial.mean[layout.owned] + start

    def observe(self, step: int, inputs: Floats | None) -> Floats:
        if step:
            noise = self._state_noise(self._key(Purpose.STATE, step))
            self.truth = self._propagate(self.truth, inputs, noise, step - 1)
        values = self._read(self.truth) + self._sensor_noise(self._key(Purpose.SENSOR, step))
        if self._case.twin.dropout:
            values[uniform(self._key(Purpose.DROPOUT, step), self._sensors) < self._case.twin.dropout] = np.nan
        return values

    def _key(self, purpose: Purpose, step: int) -> int:
        return key_for(self._case.twin.seed, purpose, step)


def with_drawn_values(team: Team, case: Case, steps: int) -> Case:
    """Collective. A twin as a case with recorded values, which stay the same when its model changes."""
    if case.values is not None:
        return case
    states = even_runs(team, case.system.states)
    sensors = even_runs(team, case.system.sensors).owned
    twin = TwinFeed(team, case, states, sensors)
    rows = np.array([team.allgatherv(twin.observe(step, inputs_into(case, step))) for step in range(steps)])
    return replace(case, values=read_series(team, case.sources, "twin", rows, []))


def open_feed(team: Team, case: Case, layout: Layout, sensors: Ints, propagate: Propagator | None) -> Feed:
    return TwinFeed(team, case, layout, sensors, propagate) if case.values is None else Feed(case, sensors)
