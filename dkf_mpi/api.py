"""The Python interface. Calls that take `comm` are collective on it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.document import CaseSource, Document
from dkf_mpi.case.load import load_case
from dkf_mpi.case.rows import RowReader
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.reduced.replay import Replay
from dkf_mpi.loop.choice import choose
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.launch import require_sound_launch
from dkf_mpi.parallel.resources import CoreShare
from dkf_mpi.parallel.team import Communicator, Team
from dkf_mpi.store import result as stored
from dkf_mpi.store.gains import SavedGains
from dkf_mpi.store.result import Estimate, Result

__all__ = ["Estimate", "Filter", "OnlineFilter", "Result", "open_result", "run"]


def run(
    case: CaseSource,
    output: str | os.PathLike[str] | None = None,
    comm: Communicator | None = None,
    *,
    steps: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Filters a case. Collective.

    Args:
        case: The path of a TOML file, or a dict of the same shape that may hold arrays.
        output: The folder for the result and the checkpoints. Without it, every rank gets the whole result in memory.
        comm: An mpi4py communicator; by default the world.
        steps: Stop once so many rows in all are done, ready to resume.
        resume: Go on from the checkpoint in `output`, if there is one.
        overwrite: Replace a result that `output` holds.

    Returns:
        The result, on every rank.

    Raises:
        InputError: The case, a file that it names, or an argument is wrong.
        NumericalError: The filter cannot go on with these numbers.
        StorageError: The result or a checkpoint could not be written.
    """
    team = _team(comm)
    with team.ending_together():
        if steps is not None and not (isinstance(steps, int | np.integer) and steps >= 1):
            raise InputError(f"steps: expected a whole number from 1 on, not {steps!r}")
        if resume and (overwrite or output is None):
            raise InputError("resume needs an output folder, and does not go with overwrite")
        with team.together():
            document = Document.read(case)
        request = Request(None if output is None else Path(output), steps and int(steps), resume, overwrite)
        return run_case(team, load_case(document, team), request)


def open_result(path: str | os.PathLike[str]) -> Result:
    """Opens what a run stored, finished or not. Not collective.

    Args:
        path: The run's folder, or its result.h5.
    """
    return stored.open_result(Path(path))


class Filter:
    """A filter to step by hand. It starts at [initial], so the first call is normally `update`.

    Making one is collective. After a `NumericalError` it takes no more steps.

    Args:
        case: As for `run`; it needs neither `values` nor `inputs`.
        comm: An mpi4py communicator; by default the world.
    """

    def __init__(self, case: CaseSource, comm: Communicator | None = None) -> None:
        self._team = team = _team(comm)
        self._cores = CoreShare(team)
        self._failed = False
        with self._working():
            with team.together():
                document = Document.read(case)
            loaded = load_case(document, team)
            loaded.require_sensors("a filter that is stepped by hand")
            if loaded.baseline or loaded.settings.validation or loaded.settings.observations.gate:
                raise InputError("[baseline], [validation] and observations.gate belong to run. Leave them out here.")
            self._outside = loaded.roles.outside
            choice = choose(team, loaded)
            self._readings = RowReader("y", loaded.rosters.sensors, loaded.settings.observations.missing, team.warn)
            self._inputs = RowReader("u", loaded.rosters.inputs, None, team.warn)
            self._system = loaded.system
            self._changes = loaded.changes
            self._filter = choice.plan.build()
            self._belief = self._filter.initial()
            self._step = 0
        self.method: str = choice.method

    @property
    def owned(self) -> Ints:
        """The states that this rank owns, in the order of `local_mean` and `local_variance`."""
        return self._filter.layout.owned.copy()

    @property
    def local_mean(self) -> Floats:
        """Of the states in `owned`."""
        return self._filter.mean(self._belief).copy()

    @property
    def local_variance(self) -> Floats:
        """Of the states in `owned`. Collective between `predict` and `update` on an implicit model."""
        return self._filter.variance(self._belief).copy()

    @property
    def mean(self) -> Floats:
        """Collective. All states, in the user's order, on every rank."""
        self._team.roll_call()
        return self._gathered(self.local_mean)

    @property
    def variance(self) -> Floats:
        """Collective. All states, in the user's order, on every rank."""
        self._team.roll_call()
        return self._gathered(self.local_variance)

    def predict(self, u: ArrayLike | None = None) -> None:
        """Advances one step. Collective.

        Args:
            u: The input that drives this step, with a value for each column of B; only if the model has a B.
        """
        with self._working():
            B = self._system.model.B
            inputs = None
            with self._team.together():
                if (B is None) != (u is None):
                    raise InputError("u: " + ("the model has no B" if B is None else "model.B needs an input"))
                if self._changes is not None:
                    self._changes.dynamics.given(self._step)
                if B is not None:
                    inputs = self._inputs.read(u)
            self._belief = self._filter.predict(self._belief, self._system.agreed_model(self._team, self._step), inputs)
            self._step += 1

    def update(self, y: ArrayLike) -> float:
        """Takes in a row of readings. Collective.

        Args:
            y: A value for every sensor, with NaN in a gap; the same on every rank. Labels are matched as in a run.

        Returns:
            The row's log-likelihood, given the earlier rows.
        """
        with self._working():
            with self._team.together():
                values = self._readings.read(y)
                if self._changes is not None and not np.isnan(values).all():
                    self._changes.sensors.given(self._step)
            model = self._system.agreed_model(self._team, self._step)
            sensors = self._filter.sensors
            values = np.where(np.isin(sensors, self._outside), np.nan, values[sensors])
            self._belief, evidence = self._filter.update(self._belief, model, values)
            if self._team.any(not np.isfinite(self.local_mean + self.local_variance).all()):
                raise NumericalError("the estimate has overflowed. Check that the model is stable.")
            return evidence.loglikelihood

    @contextmanager
    def _working(self) -> Iterator[None]:
        if self._failed:
            raise NumericalError("this filter failed in an earlier step; build a new one")
        self._team.roll_call()
        with self._team.ending_together(), self._cores.held():
            try:
                yield
            except NumericalError:
                self._failed = True
                raise

    def _gathered(self, owned: Floats) -> Floats:
        whole = np.empty(self._system.states)
        whole[self._team.allgatherv(self._filter.layout.owned)] = self._team.allgatherv(owned)
        return whole


class OnlineFilter:
    """The reduced filter's online stage, from the gains in an earlier result. Needs no PETSc, and no ranks.

    Args:
        result: A stored result of method "reduced", or its folder.
    """

    def __init__(self, result: Result | str | os.PathLike[str]) -> None:
        path = result.path if isinstance(result, Result) else result
        if path is None:
            raise InputError("a result in memory keeps no gains; run the case with an output folder")
        gains = SavedGains(Path(path), "reduced")
        self._replay = Replay(gains)
        self._readings = gains.row_reader(self._replay.sensors)
        self._belief = self._replay.initial()

    def step(self, y: ArrayLike) -> float:
        """Takes in the next row, at a cost of coarse size.

        Args:
            y: A value for every sensor, with NaN in a gap.

        Returns:
            The row's log-likelihood, given the earlier rows.
        """
        values = self._readings.read(y)
        self._belief, evidence = self._replay.advance(self._belief, values)
        return evidence.loglikelihood

    @property
    def coefficients(self) -> Floats:
        """Of the basis, for the departure from the prior mean."""
        return self._replay.coefficients(self._belief)

    def lift(self) -> tuple[Floats, Floats]:
        """The mean and variance on the fine model, at a step that the earlier run stored."""
        return self._replay.lifted(self._belief, slice(None))


def _team(comm: Communicator | None) -> Team:
    team = Team(comm)
    if comm is None:
        require_sound_launch(team)
    return team
