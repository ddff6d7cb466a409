"""Observations and inputs: a row a step, read as the run needs them."""

import mmap
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, pieces
from dkf_mpi.formats.labelled import Labels
from dkf_mpi.formats.times import Times
from dkf_mpi.kernels import hashing
from dkf_mpi.parallel.indexed import is_small
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team

BLOCK = 2**20  # values looked at together


class Instrument(NamedTuple):
    site: str
    name: str  # empty if the site has no other


class Blocks(Protocol):
    """A table of values that can be looked over in parts."""

    @property
    def name(self) -> str: ...

    @property
    def width(self) -> int: ...

    def blocks(self) -> Iterator[tuple[slice, Floats]]: ...

    def place(self, row: int, column: int, /) -> str: ...


@dataclass(frozen=True)
class Series:
    """Rank 0 holds a small table, and serves it row by row. A large one, an array or a .npy file is open to all."""

    name: str
    team: Team
    stored: Array | None
    shared: bool
    marks: list[float]  # that stand for a gap
    #: the stored row of each step and the stored column of each sensor, or -1
    rows: Ints
    picks: Ints
    times: Times | None
    labels: list[str] | None
    columns: list[str] | None  # their names
    ordered: bool  # whether the columns have an order, which those of a long table have not
    station_heading: str | None = None  # of a long table's column of stations
    instruments: list[Instrument] | None = None  # of each column, if some station has several
    along: Labels | None = None  # what an array says of its columns
    uneven: bool = False  # whether its steps are to be as long as its times say
    scanned: range | None = None  # the steps that `blocks` gives, if not all

    @property
    def sites(self) -> list[str]:
        """Each column's station."""
        return [each.site for each in self.instruments] if self.instruments else self.columns or []

    @property
    def steps(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return len(self.picks)

    def row(self, step: int, columns: Ints) -> Floats:
        """Collective. NaN in a gap."""
        return self.block(slice(step, step + 1), columns)[0]

    def block(self, steps: slice, columns: Ints) -> Floats:
        """Collective. A row for each of these steps."""
        if not self.shared:
            whole = self._read(steps, self.picks).tobytes() if self.team.leads else b""
            return np.frombuffer(self.team.broadcast(whole)).reshape(len(self.rows[steps]), self.width)[:, columns]
        values = self._read(steps, self.picks[columns])
        if not isinstance(self.stored, np.ndarray):
            self.team.any(False)  # the rows' owner must not begin its step before all have fetched theirs
        return values

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """On rank 0: all steps, a few at a time."""
        scanned = range(self.steps) if self.scanned is None else self.scanned
        for part in pieces(len(scanned), BLOCK // self.width):
            steps = slice(scanned.start + part.start, scanned.start + part.stop)
            yield steps, self._read(steps, self.picks)

    def dealt(self) -> "Series":
        """One whose `blocks` are this rank's share of the steps."""
        if not self.shared:
            return replace(self, scanned=range(self.steps * self.team.leads))
        return replace(self, scanned=range(*even_bounds(self.steps, self.team.size)[self.team.rank :][:2]))

    @property
    def digests(self) -> Array:
        """Collective. A checksum of each row and its time, however that is spelt."""
        if self.times is None or self.times.are_text:
            return self.digests_as_spelt
        # A time that only counts the rows is as good as none.
        times = np.where(self.rows < 0, 0.0, self.times.values - np.arange(self.steps, dtype=float))
        return self._checksums + times.view(np.uint64)

    @property
    def digests_as_spelt(self) -> Array:
        """Collective. A checksum of each row and its label."""
        return self._checksums + np.array([zlib.crc32(label.encode()) for label in self.labels or []] or 0, np.uint64)

    @cached_property
    def _checksums(self) -> Array:
        blocks = (np.where(np.isnan(block), np.inf, block + 0.0).view(np.uint64) for _, block in self.dealt().blocks())
        own = np.fromiter((hashing.checksum(row, 0) for block in blocks for row in block), np.uint64)
        return self.team.allgatherv(own)

    def place(self, step: int, column: int) -> str:
        when = f"step {step}" if self.times is None else self.times.shown(self.times.values[step])
        return f"{when}, column {self.columns[column] if self.columns else column}"

    def _read(self, steps: slice, picks: Ints) -> Floats:
        assert self.stored is not None
        rows = self.rows[steps]
        values = without_marks(_entries(self.stored, rows, picks), self.marks)
        _release_pages(self.stored)
        values[rows < 0] = np.nan
        values[:, picks < 0] = np.nan
        return values


def _entries(stored: Array, rows: Ints, columns: Ints) -> Array:
    """Whole rows are copied several times as fast as single entries."""
    if isinstance(stored, np.ndarray) and stored.flags.c_contiguous and stored.shape[1] <= len(columns):
        return stored.take(rows, axis=0).take(columns, axis=1)
    return stored[np.ix_(rows, columns)]


def _release_pages(stored: object) -> None:
    """Or a long record's file would come to count as this rank's memory."""
    while isinstance(stored, np.ndarray):
        stored = stored.base
    if isinstance(stored, mmap.mmap) and not is_small(len(stored)) and memoryview(stored).readonly:
        stored.madvise(mmap.MADV_DONTNEED)


def without_marks(stored: Array, marks: list[float]) -> Floats:
    values = stored.astype(float)
    for mark in marks:  # compared in the stored precision, where a fill value may have been rounded
        values[stored == mark] = np.nan
    return values
