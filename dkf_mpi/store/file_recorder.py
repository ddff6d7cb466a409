"""Writes result.h5 as the run goes, and keeps what an earlier run has put there."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.contents import Contents
from dkf_mpi.store.folder import ROWS_FILES
from dkf_mpi.store.recorder import Recorder, blank
from dkf_mpi.store.result import Result, open_result
from dkf_mpi.store.scene import stored_sensors
from dkf_mpi.store.slabs import Damaged, SlabFile, reading
from dkf_mpi.store.view import new_rows_file, rows_file, write_view

#: Version 0.1.0 did not write these. In its results, the steps before a resume stay blank.
_ADDED_LATER = {"innovation", "innovation_variance", "status", "sensors/place"}
MOST_FILLED = 2**25  # bytes of NaN that a new result may start with; a larger one gets a view


class FileRecorder(Recorder):
    def __init__(self, team: Team, layout: Layout, contents: Contents, path: Path, cleanup: ExitStack) -> None:
        super().__init__(team, layout, contents)
        self._path = path
        self._cleanup = cleanup
        #: the file that is written, of which `path` may be a view
        self._rows_file = path
        self._done = 0
        self._unsmoothed = contents.steps

    def open(self, places: Iterable[tuple[Ints, Ints]], done: int, smoothed: bool) -> None:
        """Keeps the first `done` steps of the result that is there. A new file takes its place only when whole.

        `smoothed` says that its backward pass is finished, and was for the same rows.
        """
        self._done = done
        self._unsmoothed = 0 if smoothed else self.contents.steps
        if not done:
            self._start_file(places, {}, None, {})
            return
        self._rows_file = self.team.on_leader(lambda: rows_file(self._path))
        with SlabFile.opened(self.team, self._rows_file) as earlier:
            kept, same_shape = self._inherit(earlier, done)
            rearranged = self._rearranged_validation(earlier, done)
            if rearranged or not same_shape:
                self._start_file(places, kept, earlier, rearranged)
                return
        self._file = self._cleanup.enter_context(SlabFile.opened(self.team, self._rows_file, writable=True))

    def secure(self, done: int) -> None:
        with self.team.together():
            for name, values in self.series.items() if self.team.leads else ():
                self._write(name, self._done, values[self._done : done])
        self._done = done
        self._declare()

    def secure_smoothed(self, left: int) -> None:
        self._unsmoothed = left
        self._declare()

    def finish(self, complete: bool) -> None:
        self._file.set_attributes(self._progress() | {"complete": complete})
        if self._rows_file != self._path:
            self._file.publish(self._path)

    def result(self, lazy: bool = False) -> Result:
        return self.team.on_leader(lambda: open_result(self._path, lazy))

    def _write(self, name: str, start: int, values: Array) -> None:
        self._file.write(name, start, values)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with super()._writing():
            yield
        self._file.write_if_full()

    def _start_file(
        self,
        places: Iterable[tuple[Ints, Ints]],
        kept: dict[str, int],
        earlier: SlabFile | None,
        rearranged: dict[str, Floats],
    ) -> None:
        """`kept` says how many items of each dataset come from the earlier file, or else from `rearranged`."""

        def inherited(name: str, start: int, size: int) -> Array:
            if name in rearranged:
                return rearranged[name].ravel()[start : start + size]
            assert earlier is not None
            return earlier.read(name, start, np.empty(size, self._shapes[name].dtype))

        unfilled = {name for name in self._rows_done() if earlier is None or name in earlier.datasets}
        if sum(self._shapes[name].bytes for name in unfilled) <= MOST_FILLED:
            unfilled = set()
        draft = SlabFile.draft(self.team, self._path, self._shapes | self._index_shapes, self.contents.annotate)
        self._file = self._cleanup.enter_context(draft)
        for name, shape in self._shapes.items():
            with self.team.together():
                for start, size in self._file.share(0, kept.get(name, 0)):
                    self._write(name, start, inherited(name, start, size))
            if name not in unfilled:
                self._file.fill(name, kept.get(name, 0), blank(shape))
        self._write_places(places)
        self._file.set_attributes(self._progress())
        self._rows_file = new_rows_file(self.team, self._path) if unfilled else self._path
        self._file.publish(self._rows_file)
        self._show()
        for path in set(self._path.parent.glob(ROWS_FILES)) - {self._rows_file} if self.team.leads else ():
            with suppress(OSError):
                path.unlink()

    def _progress(self) -> dict[str, int]:
        """The results of earlier releases, which never smoothed, must not gain an attribute."""
        smoothed = {"steps_smoothed": 0 if self._unsmoothed else self.contents.steps}
        return {"steps_done": self._done} | (smoothed if "smoothed/mean" in self._shapes else {})

    def _declare(self) -> None:
        self._file.set_attributes(self._progress() | {"complete": False})
        self._show()

    def _show(self) -> None:
        def annotate(file: h5py.File) -> None:
            self.contents.annotate(file)
            file.attrs.update(self._progress())

        if self._rows_file != self._path:
            shapes = self._shapes | self._index_shapes
            write_view(self.team, self._path, self._rows_file, shapes, self._rows_done(), annotate)

    def _rows_done(self) -> dict[str, slice]:
        """Of the large datasets that a finished run has written whole."""
        contents = self.contents
        stored = int(np.searchsorted(contents.stored, self._done))
        smoothed = slice(int(np.searchsorted(contents.stored, self._unsmoothed)), len(contents.stored))
        rows = dict.fromkeys(contents.fields, slice(0, stored))
        rows |= dict.fromkeys(("innovation", "innovation_variance", "status"), slice(0, self._done))
        rows |= dict.fromkeys(("smoothed/mean", "smoothed/variance", "samples"), smoothed)
        rows["covariance/value"] = slice(0, int(np.searchsorted(contents.covariance_stored, self._done)))
        return {name: part for name, part in rows.items() if name in self._shapes and len(self._shapes[name].shape) > 1}

    def _inherit(self, earlier: SlabFile, done: int) -> tuple[dict[str, int], bool]:
        """Loads the series. Returns how many items of each dataset stand, and whether the file can stay."""
        contents = self.contents
        same = True
        extras = {
            when: [n for n, e in contents.extras.items() if e.when == when] for when in ("each", "stored", "once")
        }
        kept = dict.fromkeys(contents.series, done)
        for name in extras["each"]:
            extra = contents.extras[name]
            kept[name] = extra.rows_in(done) * math.prod(extra.shape)
            same &= extra.starts is None or earlier.datasets.get(name) == self._shapes[name]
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


def stored_attributes(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise InputError(f"{path} is missing, though its checkpoint is there. Restore it, or start a new run.")
    with reading(path) as file:
        return dict(file.attrs)
