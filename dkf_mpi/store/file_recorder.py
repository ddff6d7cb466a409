"""Writes result.h5 as the run goes, and keeps what an earlier run has put there."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.contents import Contents
from dkf_mpi.store.recorder import Recorder, blank
from dkf_mpi.store.result import Result, open_result
from dkf_mpi.store.scene import stored_sensors
from dkf_mpi.store.slabs import Damaged, SlabFile, reading

#: Version 0.1.0 did not write these. In its results, the steps before a resume stay blank.
_ADDED_LATER = {"innovation", "innovation_variance", "status", "sensors/place"}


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
                        self._file.fill(name, count, blank(shapes[name]))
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
