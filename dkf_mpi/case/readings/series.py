"""Observations and inputs: a row a step, read as the run needs them."""

import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, listing, pieces
from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import positions
from dkf_mpi.formats.times import Times
from dkf_mpi.kernels import hashing
from dkf_mpi.parallel.team import Team

BLOCK = 2**20  # values looked at together


class Instrument(NamedTuple):
    site: str
    name: str  # empty if the site has no other


@dataclass(frozen=True)
class Series:
    """Rank 0 holds what had to be parsed, and serves it row by row. An array or a .npy file is open to all ranks."""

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
        if self.shared:
            return self._read(slice(step, step + 1), self.picks[columns])[0]
        whole = self._read(slice(step, step + 1), self.picks)[0].tobytes() if self.team.leads else b""
        return np.frombuffer(self.team.broadcast(whole))[columns]

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """On rank 0: all steps, a few at a time."""
        return ((steps, self._read(steps, self.picks)) for steps in pieces(self.steps, BLOCK // self.width))

    @cached_property
    def digests(self) -> Array:
        """Collective. A checksum of each row and its label."""

        def on_leader() -> Array:
            blocks = (np.where(np.isnan(block), np.inf, block + 0.0).view(np.uint64) for _, block in self.blocks())
            sums = np.fromiter((hashing.checksum(row, 0) for block in blocks for row in block), np.uint64)
            return sums + np.array([zlib.crc32(label.encode()) for label in self.labels or []] or 0, np.uint64)

        return self.team.on_leader(on_leader)

    def place(self, step: int, column: int) -> str:
        when = f"step {step}" if self.times is None else self.times.shown(self.times.values[step])
        return f"{when}, column {self.columns[column] if self.columns else column}"

    def _read(self, steps: slice, picks: Ints) -> Floats:
        assert self.stored is not None
        rows = self.rows[steps]
        values = without_marks(self.stored[np.ix_(rows, picks)], self.marks)
        values[rows < 0] = np.nan
        values[:, picks < 0] = np.nan
        return values


def in_sensor_order(series: Series, ids: list[str], warnings: list[str]) -> Series:
    """Matches the columns to the sensors by name. A sensor without a column has no values."""
    names = series.columns or []
    for given, what in ((names, f"{series.name}: the column"), (ids, "observations.stations: the id")):
        for name, count in Counter(name.casefold() for name in given).most_common(1):
            if count > 1:
                raise InputError(f"{what} {name!r} occurs {count} times. Give each its own name.")
    sensors = np.array(positions(names, ids))
    if series.labels is None and sensors.max() < 0 and len(names) == len(ids):
        warnings.append(f"{series.name}: its names are not the stations' ids, so its columns are taken in their order")
        return replace(series, columns=ids)
    if sensors.min() < 0:
        raise InputError(
            f"{series.name}: the columns {listing(np.array(names)[sensors < 0])} name no station. Use the stations' "
            "ids, or list the columns to take in observations.columns"
            + "; or, if a column holds the stations, name it in observations.station_column" * bool(series.ordered)
            + "."
        )
    if len(set(sensors)) < len(sensors):
        raise InputError(f"{series.name}: two columns name the station {ids[np.bincount(sensors).argmax()]}. Keep one.")
    picks = np.full(len(ids), -1)
    picks[sensors] = series.picks
    return replace(series, picks=picks, columns=ids, ordered=True, instruments=None)


def without_marks(stored: Array, marks: list[float]) -> Floats:
    values = stored.astype(float)
    for mark in marks:  # compared in the stored precision, where a fill value may have been rounded
        values[stored == mark] = np.nan
    return values
