"""A large table of readings, of which each rank holds a run."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.case.keys.schema import Columns
from dkf_mpi.case.readings.layout import find_layout
from dkf_mpi.case.readings.tables import Entries, read_entries
from dkf_mpi.case.shares import is_worth_sharing, part_of
from dkf_mpi.errors import InputError
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.parts import own_lines
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.parallel.indexed import once
from dkf_mpi.parallel.routing import evened
from dkf_mpi.parallel.spread import spread
from dkf_mpi.parallel.team import Team

_PLAIN_HEADER = re.compile(rb"[\w.:-]+(,[\w.:-]+){100,}")
_PLAIN_LABEL = re.compile(rb"[\w.:+/ -]+")


class SpreadTable:
    """Making one is collective, from the ranks' runs of rows."""

    def __init__(self, team: Team, rows: Array, width: int) -> None:
        self._cells = spread(team, evened(team, rows.ravel()))
        self._shape = len(self._cells) // width, width

    def __getitem__(self, index: tuple[Ints, Ints]) -> Array:
        """As `numpy.ix_` gives it."""
        at = np.ravel_multi_index(index, self._shape, mode="wrap")
        return once(self._cells, at.ravel()).reshape(at.shape)


def read_wide_part(
    team: Team, path: Path, keys: Columns, options: TableOptions, gaps: Sequence[str]
) -> tuple[Entries, list[str], Floats] | None:
    """Collective. Of a large file with only a time label and numbers between commas; None for any other.

    Returns the entries of a table with the same times and one sensor, the sensors' names, and a run of the rows.
    """
    if not is_worth_sharing(team, path):
        return None
    try:
        found = _own_part(team, path, keys, options, gaps)
    except (InputError, OSError, ValueError):
        found = None
    if team.any(found is None):
        return None
    assert found is not None
    header, own_labels, values = found
    labels = [label for each in team.allgather(own_labels) for label in each]
    rows = [header[:2], *([label, f"{row}.5"] for row, label in enumerate(labels))]
    try:
        entries = read_entries(_sheet(path, options, rows), keys, options, gaps, {}, [])
    except InputError:
        return None
    return (entries, header[1:], values) if len(entries.values) == len(labels) and entries.sensor is None else None


def _own_part(
    team: Team, path: Path, keys: Columns, options: TableOptions, gaps: Sequence[str]
) -> tuple[list[str], list[str], Floats] | None:
    with path.open("rb") as file:
        heading = file.readline()
        first = file.readline().decode().rstrip("\r\n").split(",")
    if not _PLAIN_HEADER.fullmatch(heading.rstrip(b"\r\n")) or options.encoding or options.decimal == ",":
        return None
    header = heading.decode().rstrip("\r\n").split(",")
    if len(first) != len(header):
        return None
    own = part_of(team).of(len(header) - 1)
    sheet = _sheet(path, options, [[cells[0], *cells[1:][own]] for cells in (header, first)])
    layout = find_layout(sheet, keys, {}, gaps, [])
    if (layout.clock, layout.zone, layout.station, len(layout.values)) != ([0], None, None, own.stop - own.start):
        return None
    lines = [line for line in own_lines(path, len(heading), part_of(team)).splitlines() if line]
    labels = []
    values = np.empty((len(lines), len(header) - 1))
    blanks = {b"", *(gap.encode() for gap in gaps)}
    for row, line in zip(values, lines, strict=True):
        label, _, cells = line.partition(b",")
        if not _PLAIN_LABEL.fullmatch(label) or b"_" in cells or cells.count(b",") != len(row) - 1:
            return None
        labels.append(label.decode())
        row[:] = [np.nan if cell in blanks else float(cell) for cell in cells.split(b",")]
    return None if np.isinf(values).any() else (header, labels, values)


def _sheet(path: Path, options: TableOptions, rows: list[list[str]]) -> Sheet:
    sheet = Sheet.open(path, options, "".join("\t".join(cells) + "\n" for cells in rows))
    if sheet.header != rows[0] or sheet.first_line != 2:
        raise InputError(f"{path}: its first line is no header")
    return replace(sheet, decimal=".")
