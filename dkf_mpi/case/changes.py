"""A model that changes: every step is read once before the run, for its faults and its patterns, and again in it."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dkf_mpi.arrays import Array, Ints, Sparse, pattern
from dkf_mpi.case.steps import Stamps, Steps, Stepwise
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.model import Model, Revision
from dkf_mpi.models.operators import Operator, StoredMatrix, whole
from dkf_mpi.models.seats import Seats, SeatSurvey
from dkf_mpi.models.structure import Structure

#: some fields of a `Model`, by name
Parts = dict[str, Any]


class Horizon(NamedTuple):
    rows: int  # that have readings
    steps: int  # with the forecast's
    #: to look at, as far as they are there; all patterns are planned on these
    surveyed: int


class _Union:
    """The entries of an operator at any step."""

    def __init__(self) -> None:
        self._last: Operator | None = None
        self.entries: Sparse | None = None

    def add(self, operator: Operator | None) -> None:
        if operator is not None and operator is not self._last:
            self._last = operator
            self.add_entries(whole(operator))

    def add_entries(self, matrix: Sparse) -> None:
        self.entries = pattern(matrix) if self.entries is None else self.entries + pattern(matrix)

    def covers(self, operator: Operator | None) -> bool:
        return operator is None or self.entries is None or not (pattern(whole(operator)) > self.entries).nnz

    def operator(self) -> StoredMatrix | None:
        return None if self.entries is None else StoredMatrix(self.entries.astype(float))


class _Course:
    """One side of the model, its dynamics or its sensors, through the steps."""

    def __init__(self, steps: Steps, read: Stepwise[Parts], planned: Callable[[Parts], bool]) -> None:
        self._steps = steps
        self._read = read
        self._planned = planned
        #: of the steps that were surveyed
        self.stamps: list[Stamps] = []
        self._fault: InputError | None = None

    @property
    def changes(self) -> bool:
        return bool(self.stamps[0])

    def survey(self, count: int, look: Callable[[Parts], None]) -> None:
        """Stops at the first fault, which counts only if that step is needed."""
        for step in range(count):
            try:
                parts = self._at(step)
            except InputError as error:
                if not step:
                    raise
                self._fault = error
                return
            self.stamps.append(self._read.stamps)
            if not self.changes:
                return
            look(parts)

    def require_surveyed(self, count: int) -> None:
        if self._fault is not None and len(self.stamps) < count:
            raise InputError(f"step {len(self.stamps)}: {self._fault}")

    def parts(self, step: int) -> tuple[Parts, str]:
        """With their revision. A step that is not there gets the last one's, as the last row needs no F."""
        try:
            parts = self.given(step)
        except InputError:
            if step < len(self.stamps):
                raise
            parts = self._at(len(self.stamps) - 1)
        return parts, json.dumps(self._read.stamps)

    def given(self, step: int) -> Parts:
        parts = self._at(step)
        stamps = self._read.stamps
        if step < len(self.stamps):
            for key in (key for key in stamps if stamps[key] != self.stamps[step].get(key)):
                raise InputError(
                    f"{key}: it gives other numbers for step {step} than when the run began. Leave the files as they "
                    "are, and let a function depend on k alone."
                )
        elif self.changes and not self._planned(parts):
            raise InputError(
                f"{' or '.join(stamps)}: step {step} has entries where the first {len(self.stamps)} had none, and the "
                "filter was planned on those. Set twin.steps to the number of steps that you will take."
            )
        return parts

    def _at(self, step: int) -> Parts:
        self._steps.current = step
        try:
            return self._read()
        finally:
            self._steps.current = 0


class Changes:
    """Nothing here is collective."""

    def __init__(
        self,
        steps: Steps,
        dynamics: Stepwise[Parts],
        sensors: Stepwise[Parts],
        first: Model,
        horizon: Horizon,
        patterned: bool,
    ) -> None:
        """If `patterned`, the patterns of F and E are known without a survey."""
        self._patterned = patterned
        self._first = first
        self._unions = {name: _Union() for name in ("F", "E", "H", "R")}
        self._survey = SeatSurvey()
        self._most_linked: tuple[int, Covariance] | None = None
        self.dynamics = _Course(steps, dynamics, self._covers_dynamics)
        self.sensors = _Course(steps, sensors, self._covers_sensors)
        self.dynamics.survey(horizon.surveyed, self._look_at_dynamics)
        self.sensors.survey(horizon.surveyed, self._look_at_sensors)
        self.require(horizon.rows, horizon.steps)
        self._groups = self._sensor_groups()
        self._seats: Seats | None = self._survey.seats() if self._survey.moved and self._groups is None else None
        self.model_at = lru_cache(3)(self._model_at)

    @property
    def surveyed(self) -> int:
        return min(len(course.stamps) for course in (self.dynamics, self.sensors) if course.changes)

    def require(self, rows: int, steps: int) -> None:
        """That all is there for so many rows of readings, and so many steps in all."""
        self.dynamics.require_surveyed(steps - 1)
        self.sensors.require_surveyed(rows)

    def covering(self, first: Structure, initial: Covariance) -> Structure:
        """The structure of step 0, widened to all steps."""
        F, E, H, _ = (union.operator() for union in self._unions.values())
        noise = self._most_linked[1] if self._most_linked else self._first.Q
        return replace(
            first,
            F=F or first.F,
            E=E or first.E,
            readout=H or first.readout,
            sensor_groups=self._groups,
            correlated=tuple(each for each in (noise, initial) if not isinstance(each, Diagonal)),
            changes=True,
            sensors_move=self._survey.moved,
            seats=self._seats,
        )

    def digests(self) -> dict[str, Array]:
        """For each key that changes, a checksum of each step."""
        return {
            key: np.array([_checksum(stamps.get(key, "")) for stamps in course.stamps], np.uint64)
            for course in (self.dynamics, self.sensors)
            for key in course.stamps[0]
        }

    def _model_at(self, step: int) -> Model:
        dynamics, of_dynamics = self.dynamics.parts(step)
        sensors, of_sensors = self.sensors.parts(step)
        return replace(self._first, **dynamics, **sensors, revision=Revision(of_dynamics, of_sensors), step=step)

    def _look_at_dynamics(self, parts: Parts) -> None:
        for name in () if self._patterned else ("F", "E"):
            self._unions[name].add(parts[name])
        Q = parts["Q"]
        if isinstance(Q, Diagonal) or Q.unloaded() is not None or (self._most_linked and Q is self._most_linked[1]):
            return
        count = 0 if (links := Q.links()) is None else links.nnz
        if self._most_linked is None or count > self._most_linked[0]:
            self._most_linked = count, Q

    def _look_at_sensors(self, parts: Parts) -> None:
        if isinstance(H := parts.get("H"), StoredMatrix):
            self._unions["H"].add(H)
            self._survey.add(H.matrix)
        if (groups := parts["R"].groups) is not None:
            self._unions["R"].add_entries(_linked(groups))

    def _sensor_groups(self) -> Ints | None:
        links = self._unions["R"].entries
        if not self.sensors.changes or links is None:
            return self._first.R.groups
        return connected_components(links, directed=False)[1].astype(np.int64)

    def _covers_dynamics(self, parts: Parts) -> bool:
        return all(self._unions[name].covers(parts.get(name)) for name in ("F", "E"))

    def _covers_sensors(self, parts: Parts) -> bool:
        if (groups := parts["R"].groups) is not None:
            links = _linked(groups).tocoo()
            if self._groups is None or np.any(self._groups[links.row] != self._groups[links.col]):
                return False
        seated = self._seats is None or self._seats.of(whole(parts["H"])).min() >= 0
        return seated and self._unions["H"].covers(parts.get("H"))


def _linked(groups: Ints) -> Sparse:
    """Each sensor with the first of its group."""
    first = np.unique(groups, return_index=True)[1][groups]
    return sp.csr_array((np.ones(len(groups)), (np.arange(len(groups)), first)), shape=(len(groups),) * 2)


def _checksum(stamp: str) -> int:
    return int(hashlib.sha256(stamp.encode()).hexdigest()[:16], 16)
