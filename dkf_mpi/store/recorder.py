"""Writes a result as the run goes, to result.h5 or to memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout, even_runs
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.contents import Contents
from dkf_mpi.store.result import Result, open_result
from dkf_mpi.store.scene import stored_sensors
from dkf_mpi.store.schedule import row_of
from dkf_mpi.store.slabs import Damaged, Shape, SlabFile, reading

#: Version 0.1.0 did not write these. In its results, the steps before a resume stay blank.
_ADDED_LATER = {"innovation", "innovation_variance", "status", "sensors/place"}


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
        """Not collective: the series reach the file with the next fields or the next checkpoint."""
        for name, value in values.items():
            self.series[name][step] = value

    def record_fields(self, step: int, fields: Callable[[], Mapping[str, Floats]]) -> None:
        row = row_of(self.contents.stored, step)
        if row is not None:
            self.record_states(row, fields())
            with self.team.together():
                self._write_series(step + 1)

    def record_states(self, row: int, fields: Mapping[str, Floats]) -> None:
        """A row of datasets whose last axis is the states. A block of columns has one for each sample."""
        slabs = {name: self._to_slab.gather(values) for name, values in fields.items()}
        with self.team.together():
            for name, slab in slabs.items():
                rows, states = self._shapes[name].shape[-2:]
                for sample, values in enumerate(slab.T if slab.ndim == 2 else [slab]):
                    self._write(name, (sample * rows + row) * states + self._slab_start, values)

    def record_runs(self, row: int, runs: Mapping[str, tuple[int, Array]]) -> None:
        """A row of other tables, from this rank's run of each with its offset."""
        with self.team.together():
            for name, (start, values) in runs.items():
                self._write(name, row * self._shapes[name].shape[1] + start, values)

    def record_covariance(self, step: int, values: Iterator[Floats]) -> None:
        row = row_of(self.contents.covariance_stored, step)
        if row is not None:
            with self.team.together():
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
            with self.team.together():
                for name, extra in self.contents.extras.items():
                    row = rows[extra.when]
                    for start, piece in () if row is None or row >= extra.most_rows else values(name):
                        self._write(name, (row or 0) * math.prod(extra.shape) + start, piece.ravel())

    def _write_places(self, places: Iterable[tuple[Ints, Ints]]) -> None:
        with self.team.together():
            start = self._entry_start
            for first, second in places if self._index_shapes else ():
                self._write("covariance/row", start, np.maximum(first, second))
                self._write("covariance/col", start, np.minimum(first, second))
                start += len(first)

    def _write_series(self, done: int) -> None:  # noqa: B027  a result in memory has nothing to write
        pass

    @abstractmethod
    def _write(self, name: str, start: int, values: Array) -> None: ...

    @abstractmethod
    def secure(self, done: int, complete: bool) -> None:
        """Declares so many steps done."""

    @abstractmethod
    def secure_smoothed(self, finished: bool) -> None:
        """What the backward pass has written so far will last."""

    @abstractmethod
    def result(self) -> Result: ...


class MemoryRecorder(Recorder):
    """Every rank ends with the whole result, so this suits small runs."""

    def __init__(self, team: Team, layout: Layout, contents: Contents, places: Iterable[tuple[Ints, Ints]]) -> None:
        super().__init__(team, layout, contents)
        self._attributes = contents.attributes() | {"time_is_date": contents.times.are_dates}
        self._pieces: list[tuple[str, int, Array]] = []
        self._write_places(places)

    def _write(self, name: str, start: int, values: Array) -> None:
        self._pieces.append((name, start, values.copy()))

    def secure(self, done: int, complete: bool) -> None:
        self._attributes |= {"steps_done": done, "complete": complete}

    def secure_smoothed(self, finished: bool) -> None:
        pass

    def result(self) -> Result:
        contents = self.contents
        arrays = {name: np.full(shape.shape, _blank(shape), shape.dtype) for name, shape in self._shapes.items()}
        arrays |= {name: np.zeros(*shape) for name, shape in self._index_shapes.items()}
        for pieces in self.team.allgather(self._pieces) if self.team.size > 1 else [self._pieces]:
            for name, start, values in pieces:
                arrays[name].reshape(-1)[start : start + len(values)] = values
        arrays |= self.series | {"covariance/step": contents.covariance_stored} | contents.labels()
        return Result(self._attributes | {"datasets": list(arrays)}, arrays, None)


class FileRecorder(Recorder):
    def __init__(self, team: Team, layout: Layout, contents: Contents, path: Path, cleanup: ExitStack) -> None:
        super().__init__(team, layout, contents)
        self._path = path
        self._cleanup = cleanup
        self._series_written = 0

    def open(self, places: Iterable[tuple[Ints, Ints]], done: int, smoothed: bool) -> None:
        """Keeps the first `done` steps of the result that is there. A new file takes its place only when whole.

        `smoothed` says that its backward pass is finished, and was for the same rows.
        """
        kept = dict.fromkeys(self._shapes, 0)
        with ExitStack() as earlier_open:
            if done:
                earlier = earlier_open.enter_context(SlabFile(self.team, self._path))
                kept, same_shape = self._inherit(earlier, done)
                rearranged = self._rearranged_validation(earlier, done)

            def inherited(name: str, start: int, size: int) -> Array:
                if name in rearranged:
                    return rearranged[name].ravel()[start : start + size]
                return earlier.read(name, start, np.empty(size, self._shapes[name].dtype))

            if not done or not same_shape or rearranged:
                shapes = self._shapes | self._index_shapes
                with SlabFile.draft(self.team, self._path, shapes, self.contents.annotate) as self._file:
                    for name, count in kept.items():
                        with self.team.together():
                            for start, size in self._file.share(0, count):
                                self._write(name, start, inherited(name, start, size))
                        self._file.fill(name, count, _blank(shapes[name]))
                    self._write_places(places)
                    self._file.set_attributes({"steps_done": done, "steps_smoothed": done * smoothed})
                    self._file.publish(self._path)
        self._file = self._cleanup.enter_context(SlabFile(self.team, self._path, writable=True))
        self._series_written = done

    def secure(self, done: int, complete: bool) -> None:
        with self.team.together():
            self._write_series(done)
        self._file.sync()
        self._file.set_attributes({"steps_done": done, "complete": complete})

    def secure_smoothed(self, finished: bool) -> None:
        self._file.sync()
        if finished:
            self._file.set_attributes({"steps_smoothed": self.contents.steps})

    def result(self) -> Result:
        with self.team.together():
            return open_result(self._path)

    def _write(self, name: str, start: int, values: Array) -> None:
        self._file.write(name, start, values)

    def _write_series(self, done: int) -> None:
        for name, values in self.series.items() if self.team.leads else ():
            self._write(name, self._series_written, values[self._series_written : done])
        self._series_written = done

    def _inherit(self, earlier: SlabFile, done: int) -> tuple[dict[str, int], bool]:
        """Loads the series. Returns how many items of each dataset stand, and whether the file can stay."""
        contents = self.contents
        same = True
        extras = {
            when: [n for n, e in contents.extras.items() if e.when == when] for when in ("each", "stored", "once")
        }
        kept = {
            name: min(done * math.prod(self._shapes[name].shape[1:]), self._shapes[name].size)
            for name in (*contents.series, *extras["each"])
        }
        kept |= {name: self._shapes[name].size for name in extras["once"]}
        forecast = {name for name in contents.closing if name.startswith("forecast/")}
        with self.team.together():
            absent = self._shapes.keys() - earlier.datasets.keys()
            for name in absent - _ADDED_LATER - forecast:
                raise Damaged(f"{self._path} is damaged: /{name} is missing. Restore it, or start a new run.")
            for name, values in self.series.items():
                if np.isnan(earlier.read(name, 0, values[:done])).any():
                    raise Damaged(f"{self._path} is older than its checkpoint. Restore it, or start a new run.")
                same &= earlier.datasets[name].size == contents.steps
            for key, wanted, names in (
                ("step", contents.stored, (*contents.fields, *contents.summaries, *extras["stored"])),
                ("covariance/step", contents.covariance_stored, ("covariance/value",)),
            ):
                if len(wanted):
                    stored = earlier.read(key, 0, np.empty(earlier.datasets[key].size, np.int64))
                    # A last step that is off the schedule is recorded again from the restored filter.
                    count = np.isin(wanted[wanted < done], stored).sum()
                    kept |= {name: int(count) * math.prod(self._shapes[name].shape[1:]) for name in names}
                    same &= np.array_equal(stored, wanted)
        self.rows_inherited = kept["mean"] // contents.states
        # What was smoothed holds only for the same rows. A forecast is always made again.
        kept |= {name: self._shapes[name].size * (same and name not in forecast) for name in contents.closing}
        same &= earlier.datasets.get("forecast/mean") == self._shapes.get("forecast/mean")
        return kept | dict.fromkeys(absent, 0), same and not absent

    def _rearranged_validation(self, earlier: SlabFile, done: int) -> dict[str, Floats]:
        """The steps done, with a column for each sensor that is withheld now; nothing if those are the same."""
        now = self.contents.source.roles.withheld
        then = self.team.on_leader(lambda: stored_sensors(self._path).withheld) if len(now) else now
        if np.array_equal(now, then):
            return {}
        tables = {name: np.full((done, len(now)), np.nan) for name in self._shapes if name.startswith("validation/")}
        with self.team.together():
            for name, table in tables.items():
                table[:, np.isin(now, then)] = earlier.read(name, 0, np.empty((done, len(then))))[:, np.isin(then, now)]
        return tables


def _blank(shape: Shape) -> float:
    """What has not been computed."""
    return np.nan if np.dtype(shape.dtype).kind == "f" else -1


def stored_attributes(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise InputError(f"{path} is missing, though its checkpoint is there. Restore it, or start a new run.")
    with reading(path) as file:
        return dict(file.attrs)
