"""Observations and inputs: a row a step, read as the run needs them."""

import tempfile
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, dense, listing
from dkf_mpi.case.numbers import parse_number
from dkf_mpi.case.sheets import Sheet
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError, StorageError
from dkf_mpi.kernels import hashing
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team

_IN_MEMORY = 2**22  # bytes of a parsed table, beyond which it goes to a temporary file


@dataclass(frozen=True)
class Series:
    """All ranks must ask for the same row together."""

    name: str
    steps: int
    width: int
    labels: list[str] | None
    columns: list[str] | None  # their names
    #: the values at the given step and columns, NaN in a gap
    row: Callable[[int, Ints], Floats]
    team: Team

    @cached_property
    def digests(self) -> Array:
        """Collective. A checksum of each row and its label; each rank reads a share of the columns."""
        first, last = even_bounds(self.width, self.team.size)[self.team.rank :][:2]
        columns, digests = np.arange(first, last), np.zeros(self.steps, np.uint64)
        for step in range(self.steps):
            values = self.row(step, columns)
            words = np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)
            digests[step] = hashing.checksum(words, first)
        labels = np.array([zlib.crc32(label.encode()) for label in self.labels or []] or 0, np.uint64)
        return self.team.array_sum(digests) + labels


def in_station_order(series: Series, ids: list[str]) -> Series:
    """Matches the columns to the stations by name. A station without a column has no values."""
    names, wanted = ([name.casefold() for name in given] for given in (series.columns or [], ids))
    for given, what in ((names, f"{series.name}: the column"), (wanted, "observations.stations: the id")):
        for name, count in Counter(given).most_common(1):
            if count > 1:
                raise InputError(f"{what} {name!r} occurs {count} times. Give each its own name.")
    if unknown := sorted(set(names) - set(wanted)):
        raise InputError(
            f"{series.name}: the columns {listing(np.array(unknown))} name no station. Use the stations' ids."
        )
    position = {name: column for column, name in enumerate(names)}
    source = np.array([position.get(name, -1) for name in wanted])

    def row(step: int, columns: Ints) -> Floats:
        return np.where(source[columns] < 0, np.nan, series.row(step, source[columns]))

    return replace(series, width=len(ids), columns=ids, row=row)


def read_series(team: Team, sources: Sources, key: str, value: object, missing: Sequence[float | str] | None) -> Series:
    """Collective. With `missing` None, the series may have no gaps."""
    words = [mark.strip() for mark in missing or () if isinstance(mark, str)]
    marks = [m for m in (parse_number(m) if isinstance(m, str) else m for m in missing or ()) if m is not None]
    name = sources.name(key, value)
    with team.together():
        loaded = sources.load(key, value)
    labels = None
    if isinstance(loaded, Sheet):
        spool = _Spool(team, loaded, words)
        labels, read, shape = spool.labels, spool.row, (len(spool.labels), loaded.width - 1)
    else:
        array = dense(loaded)
        if array.ndim not in (1, 2) or not array.size:
            raise InputError(f"{name}: the shape is {array.shape}. Give a row a step and a column a series.")
        array = array.reshape(len(array), -1)
        read, shape = lambda step, columns: array[step, columns], array.shape

    def row(step: int, columns: Ints) -> Floats:
        stored = read(step, columns)
        values = stored.astype(float)
        for mark in marks:  # compared in the stored precision, where a fill value may have been rounded
            values[stored == mark] = np.nan
        return values

    names = loaded.header[1:] if isinstance(loaded, Sheet) and loaded.header else None
    series = Series(name, shape[0], shape[1], labels, names, row, team)
    _require_finite(series, gaps=missing is not None)
    return series


def _require_finite(series: Series, gaps: bool) -> None:
    team, fault = series.team, None
    columns = np.arange(*even_bounds(series.width, team.size)[team.rank :][:2])
    for step in range(series.steps):
        values = series.row(step, columns)
        for bad in np.flatnonzero(np.isinf(values) if gaps else ~np.isfinite(values))[:1]:
            remedy = "Use NaN for a gap." if gaps else "Inputs can have no gaps; fill it in."
            fault = fault or f"{series.name}: {values[bad]} at step {step}, column {columns[bad]}. {remedy}"
    with team.together():
        if fault:
            raise InputError(fault)


class _Spool:
    """A text table that rank 0 has parsed and checked once, and serves row by row."""

    def __init__(self, team: Team, sheet: Sheet, gaps: list[str]) -> None:
        self._team, self._width = team, sheet.width - 1
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115  lives as long as the series
        weakref.finalize(self, self._file.close)
        self.labels = team.on_leader(lambda: self._parse(sheet, gaps))

    def row(self, step: int, columns: Ints) -> Floats:
        data = b""
        if self._team.leads:
            self._file.seek(8 * self._width * step)
            data = self._file.read(8 * self._width)
        return np.frombuffer(self._team.broadcast(data))[columns]

    def _parse(self, sheet: Sheet, gaps: list[str]) -> list[str]:
        if sheet.header is None:
            raise InputError(
                f"{sheet.path}, line {sheet.first_line}: the header is missing. "
                "Start with a line that names the time column and each other column."
            )
        labels, wordy = [], []
        for row in sheet.rows():
            labels.append(row[1][0].strip())
            wordy += [] if any(map(str.isdigit, labels[-1])) else [(row[0], labels[-1])]
            try:
                self._file.write(sheet.numbers(row, 1, gaps).tobytes())
            except OSError as error:
                raise StorageError(f"cannot buffer {sheet.path}: {error}. Point TMPDIR at free space.") from None
        if 0 < len(wordy) < len(labels) / 2:
            raise InputError(
                f"{sheet.path}, line {wordy[0][0]}: {wordy[0][1]!r} is not a time like the other rows' labels, "
                "and each row is a step. Remove the row if it holds units or notes, or give it its time."
            )
        return labels
