"""Where a run's rows come from: the user's series, or a twin that draws them."""

from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.reader import read_series
from dkf_mpi.case.readings.series import Series
from dkf_mpi.models.propagator import Propagators
from dkf_mpi.models.twin import Chance, Twin
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team


class Recorded:
    """The recorded values of some sensors."""

    truth = None

    def __init__(self, values: Series, sensors: Ints) -> None:
        self._values = values
        self._sensors = sensors

    def observe(self, step: int, inputs: Floats | None) -> Floats:
        """Collective."""
        return self._values.row(step, self._sensors)


def inputs_into(case: Case, step: int) -> Floats | None:
    """Collective. What drives the state into this step."""
    series = case.inputs
    return None if series is None or step == 0 else series.row(step - 1, np.arange(series.width))


def open_feed(case: Case, propagators: Propagators, sensors: Ints) -> Recorded | Twin:
    """Collective. A twin shares the filter's propagators, so that E is factored once."""
    if case.values is not None:
        return Recorded(case.values, sensors)
    return Twin(case.system, propagators, sensors, Chance(case.twin.seed, case.twin.dropout))


def twin_in_even_runs(team: Team, case: Case) -> Twin:
    """Collective. The case's twin without a filter: each rank has a run of the states and of the sensors."""
    system = case.system
    propagators = Propagators(team, even_runs(team, system.states), system.structure)
    sensors = even_runs(team, system.sensors).owned
    return Twin(system, propagators, sensors, Chance(case.twin.seed, case.twin.dropout))


def with_drawn_values(team: Team, case: Case, steps: int) -> Case:
    """Collective. A twin as a case with recorded values, which stay the same when its model changes."""
    if case.values is not None:
        return case
    twin = twin_in_even_runs(team, case)
    rows = np.array([team.allgatherv(twin.observe(step, inputs_into(case, step))) for step in range(steps)])
    return replace(case, values=read_series(team, case.sources, "twin", rows, []))
