"""Writes a result as the run goes; here to memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout, even_runs
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.contents import Contents
from dkf_mpi.store.result import Result
from dkf_mpi.store.schedule import row_of
from dkf_mpi.store.slabs import Shape


class Recorder(ABC):
    """All methods are collective. What has not been computed reads as NaN."""

    def __init__(self, team: Team, layout: Layout, contents: Contents) -> None:
        self.team = team
        self.contents = contents
        #: the whole of each series, on every rank
        self.series = {name: np.full(contents.steps, np.nan) for name in contents.series}
        slab = even_runs(team, layout.size).owned
        self._to_slab = Halo(team, layout, slab)
        self._slab_start = team.exclusive_scan(len(slab))
        self._entry_start = team.exclusive_scan(contents.own_entries)
        self._entries = team.integer_sum(contents.own_entries)
        self._shapes = contents.shapes()
        self.constants_written = False
        #: how many of the stored steps a resumed run has found in the result
        self.rows_inherited = 0
        if len(contents.covariance_stored):
            self._shapes["covariance/value"] = Shape((len(contents.covariance_stored), self._entries))
        self._index_shapes = {
            f"covariance/{name}": Shape((self._entries,), np.int32 if contents.states < 2**31 else np.int64)
            for name in ("row", "col")
            if len(contents.covariance_stored)
        }

    def record_series(self, step: int, values: Mapping[str, float]) -> None:
        """Not collective: the series reach the file with the next checkpoint."""
        for name, value in values.items():
            self.series[name][step] = value

    def record_fields(self, step: int, fields: Callable[[], Mapping[str, Floats]]) -> None:
        row = row_of(self.contents.stored, step)
        if row is not None:
            self.record_states(row, fields())

    def record_states(self, row: int, fields: Mapping[str, Floats]) -> None:
        """A row of datasets whose last axis is the states. A block of columns has one for each sample."""
        slabs = {name: self._to_slab.gather(values) for name, values in fields.items()}
        with self._writing():
            for name, slab in slabs.items():
                rows, states = self._shapes[name].shape[-2:]
                for sample, values in enumerate(slab.T if slab.ndim == 2 else [slab]):
                    self._write(name, (sample * rows + row) * states + self._slab_start, values)

    def record_runs(self, row: int, runs: Mapping[str, tuple[int, Array]]) -> None:
        """A row of other tables, from this rank's run of each with its offset. A list has all rows in one."""
        with self._writing():
            for name, (start, values) in runs.items():
                self._write(name, row * sum(self._shapes[name].shape[1:2]) + start, values)

    def record_covariance(self, step: int, values: Iterator[Floats]) -> None:
        row = row_of(self.contents.covariance_stored, step)
        if row is not None:
            with self._writing():
                start = row * self._entries + self._entry_start
                for piece in values:
                    self._write("covariance/value", start, piece)
                    start += len(piece)

    def record_extras(self, step: int, values: Callable[[str], Iterable[tuple[int, Array]]], restored: bool) -> None:
        """A restored step has its own rows already."""
        rows = {"each": None if restored else step, "stored": row_of(self.contents.stored, step)}
        rows["once"] = None if self.constants_written else 0
        self.constants_written = True
        if self.contents.extras:
            with self._writing():
                for name, extra in self.contents.extras.items():
                    row = rows[extra.when]
                    for start, piece in () if row is None or row >= extra.most_rows else values(name):
                        before = (row or 0) * math.prod(extra.shape) * (extra.starts is None)
                        self._write(name, before + start, piece.ravel())

    def _write_places(self, places: Iterable[tuple[Ints, Ints]]) -> None:
        with self.team.together():
            start = self._entry_start
            for first, second in places if self._index_shapes else ():
                self._write("covariance/row", start, np.maximum(first, second))
                self._write("covariance/col", start, np.minimum(first, second))
                start += len(first)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self.team.together():
            yield

    @abstractmethod
    def _write(self, name: str, start: int, values: Array) -> None: ...

    @abstractmethod
    def secure(self, done: int) -> None:
        """Declares so many steps done."""

    @abstractmethod
    def secure_smoothed(self, left: int) -> None:
        """What the backward pass has written will last. It has so many steps left."""

    @abstractmethod
    def finish(self, complete: bool) -> None:
        """Declares that every row is written; `complete`, that the case has no more."""

    @abstractmethod
    def result(self, lazy: bool = False) -> Result:
        """A lazy one reads a stored dataset only when it is used."""


class MemoryRecorder(Recorder):
    """Every rank ends with the whole result, so this suits small runs."""

    def __init__(self, team: Team, layout: Layout, contents: Contents, places: Iterable[tuple[Ints, Ints]]) -> None:
        super().__init__(team, layout, contents)
        self._attributes = contents.attributes() | {"time_is_date": contents.times.are_dates}
        self._pieces: list[tuple[str, int, Array]] = []
        self._write_places(places)

    def _write(self, name: str, start: int, values: Array) -> None:
        self._pieces.append((name, start, values.copy()))

    def secure(self, done: int) -> None:
        self._attributes["steps_done"] = done

    def secure_smoothed(self, left: int) -> None:
        pass

    def finish(self, complete: bool) -> None:
        self._attributes["complete"] = complete

    def result(self, lazy: bool = False) -> Result:
        contents = self.contents
        arrays = {name: np.full(shape.shape, blank(shape), shape.dtype) for name, shape in self._shapes.items()}
        arrays |= {name: np.zeros(*shape) for name, shape in self._index_shapes.items()}
        for pieces in self.team.allgather(self._pieces) if self.team.size > 1 else [self._pieces]:
            for name, start, values in pieces:
                arrays[name].reshape(-1)[start : start + len(values)] = values
        arrays |= self.series | {"covariance/step": contents.covariance_stored}
        arrays |= {name: np.asarray(values) for name, values in contents.labels().items()}
        return Result(self._attributes | {"datasets": list(arrays)}, arrays, None)


def blank(shape: Shape) -> float:
    """What has not been computed."""
    return np.nan if np.dtype(shape.dtype).kind == "f" else -1
