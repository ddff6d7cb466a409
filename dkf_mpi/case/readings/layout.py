"""Which columns of a table of readings hold the time, the stations and the values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import listing
from dkf_mpi.case.keys.schema import Columns
from dkf_mpi.case.readings.clock import from_the_year_down, is_timelike, time_columns, zone_column
from dkf_mpi.errors import InputError, Unsettled
from dkf_mpi.formats.bulk import read_columns, read_ids
from dkf_mpi.formats.headings import (
    IdColumn,
    axis_columns,
    is_flag,
    is_identifier,
    is_instrument,
    paired_columns,
    station_columns,
)
from dkf_mpi.formats.names import REMARK_NAMES, STATION_NAMES, plain, positions
from dkf_mpi.formats.numbers import is_number, parse_number
from dkf_mpi.formats.sheets import Sheet

#: by heading, the columns of the stations' table that could name them
Known = Mapping[str, list[str]]


class Layout(NamedTuple):
    clock: list[int]
    zone: int | None
    values: list[int]
    station: IdColumn | None = None  # of a long table
    instruments: Sequence[int] = ()  # the columns that could tell a station's instruments apart


def header_of(sheet: Sheet) -> list[str]:
    if sheet.header is None:
        raise InputError(
            f"{sheet.path}, line {sheet.first_line}: the header is missing. "
            "Start with a line that names the time column and each other column."
        )
    return sheet.header


def clock_columns(sheet: Sheet, keys: Columns, others: list[int]) -> list[int]:
    """`others` are known to hold no time."""
    header = header_of(sheet)
    if keys.time_column:
        return from_the_year_down(named_columns(sheet, "time_column", keys.time_column), list(map(plain, header)))
    return time_columns(header, next(sheet.rows())[1], others)


def find_layout(sheet: Sheet, keys: Columns, known: Known, gaps: Sequence[str], warnings: list[str]) -> Layout:
    header = header_of(sheet)
    names = [plain(heading) for heading in header]
    line, cells = next(sheet.rows())
    sensors = _sensor_columns(header, known)
    clock = clock_columns(sheet, keys, sensors)
    zone = zone_column(header, cells)
    taken = [*clock, zone, *named_columns(sheet, "where", list(keys.where or ()))]
    rest = [at for at, name in enumerate(names) if at not in taken and name not in REMARK_NAMES and (name or at)]
    sensors = [at for at in sensors if at in rest]
    if (station := _station_column(sheet, keys, rest, known, wide=bool(sensors))) is not None:
        rest = [at for at in rest if at not in station.parts]
        if keys.instrument_column is not None:
            instruments = named_columns(sheet, "instrument_column", [keys.instrument_column])
        else:
            instruments = [at for at in rest if is_instrument(header[at])]
        values = value_column(sheet, keys, rest, instruments)
        layout = Layout(clock, zone, values, station, [at for at in instruments if at not in values])
    elif keys.columns:
        layout = Layout(clock, zone, named_columns(sheet, "columns", [str(name) for name in keys.columns]))
    else:
        layout = Layout(clock, zone, _without_extras(sheet, rest, sensors, warnings) if sensors else rest)
    for at in layout.values:
        if is_timelike(cells[at]) and cells[at].strip() not in gaps and parse_number(cells[at], sheet.decimal) is None:
            raise InputError(
                f"{sheet.place(line, at)}: {cells[at].strip()!r} is a time, not a reading. Name the time's columns in "
                "observations.time_column, or the sensors' in observations.columns."
            )
    return layout


def named_columns(sheet: Sheet, key: str, wanted: Sequence[str]) -> list[int]:
    header = sheet.header or []
    loose = positions([plain(name) for name in wanted], [plain(name) for name in header])
    found = [near if exact < 0 else exact for exact, near in zip(positions(wanted, header), loose, strict=True)]
    found = [header.index(name) if name in header else at for name, at in zip(wanted, found, strict=True)]
    if -1 in found:
        raise InputError(
            f"observations.{key}: {sheet.path} has no column {wanted[found.index(-1)]!r}. "
            f"Its columns are {listing(np.array(header), 12)}."
        )
    if len(set(found)) < len(found):
        raise InputError(f"observations.{key}: a column is named twice. Give each once.")
    return found


def _sensor_columns(header: list[str], known: Known) -> list[int]:
    """Those whose headings are stations."""
    found = ([at for at, row in enumerate(positions(header, ids)) if row >= 0 and header[at]] for ids in known.values())
    return max(found, key=len, default=[])


def _station_column(sheet: Sheet, keys: Columns, rest: list[int], known: Known, wide: bool) -> IdColumn | None:
    """Its name tells; between several such names, or for want of one, the stations' ids do."""
    header = sheet.header or []
    if keys.station_column is not None:
        (at,) = named_columns(sheet, "station_column", [keys.station_column])
        return IdColumn(header[at], (at,))
    named = [column for column in station_columns(header) if set(column.parts) < set(rest)]
    if wide or not (known or keys.value_column):  # a sensor may be called "sensor no 1"
        named = [column for column in named if plain(column.heading) in STATION_NAMES]
    found = named[:1]
    if known and len(rest) > 1 and not wide:
        value = plain(keys.value_column or "value")
        unnamed = [IdColumn(header[at], (at,)) for at in rest if plain(header[at]) != value]
        found = _holding_ids(sheet, named, known)[:1] or _holding_ids(sheet, unnamed, known) or found
    if len(found) > 1:
        raise InputError(
            f"{sheet.path}: the stations could be in {' or '.join(column.heading for column in found)}. "
            "Set observations.station_column."
        )
    if keys.value_column is not None and not found:
        raise InputError(f"{sheet.path}: no column seems to hold the stations. Set observations.station_column.")
    return found[0] if found else None


def _holding_ids(sheet: Sheet, columns: list[IdColumn], known: Known) -> list[IdColumn]:
    """Of the columns that hold nothing but known ids, the best: by a shared heading, then by how many they hold."""
    first = next(sheet.rows())[1]
    columns = [
        column
        for column in columns
        if len(column.parts) > 1 or any(positions([first[column.parts[0]]], ids) != [-1] for ids in known.values())
    ]
    merits = {}
    for column, found in zip(columns, read_ids(sheet, columns), strict=True):
        cells = [cell for cell in found.cells if cell]
        homes = [plain(heading) for heading, ids in known.items() if cells and -1 not in positions(cells, ids)]
        if homes:
            # The stations' table may share a coarse column, such as the network's name, by chance.
            is_id = is_identifier(column.heading)
            merits[column] = (is_id, len(cells), plain(column.heading) in homes)
    return [column for column, merit in merits.items() if merit == max(merits.values())]


def value_column(sheet: Sheet, keys: Columns, rest: list[int], instruments: list[int]) -> list[int]:
    if keys.value_column is not None:
        return named_columns(sheet, "value_column", [keys.value_column])
    header = sheet.header or []
    found = [at for at in rest if plain(header[at]) == "value"] or rest
    if len(found) > 1:
        pairs = ([axis_columns(header, axis) for axis in axes] for axes in (("lon", "lat"), ("x", "y")))
        others = [at for one, other in pairs if one and other for at in one + other] + instruments
        others += pair[0] if (pair := paired_columns(header)) else []
        others += [at for column in station_columns(header) for at in column.parts]
        found = [at for at in found if at not in others and not is_flag(header[at]) and plain(header[at]) != "variance"]
        found = _with_numbers(sheet, found) or found
    if len(found) != 1:
        columns = " or ".join(header[at] for at in found) or "no column"
        fact = f"{sheet.path}: it has a row for each reading, and the values could be in {columns}"
        key = "observations.value_column"
        raise Unsettled(f"{fact}. Set {key}.", key, header[found[0]] if found else None, fact)
    return found


def _without_extras(sheet: Sheet, rest: list[int], sensors: list[int], warnings: list[str]) -> list[int]:
    """Columns that name no station are left out if they hold flags, or no numbers; others may be misspelt."""
    header = sheet.header or []
    first = next(sheet.rows())[1]
    strays = sorted(set(rest) - set(sensors))
    doubtful = _with_numbers(sheet, [at for at in strays if not is_flag(header[at])])
    extras = {at for at in strays if at not in doubtful and not is_timelike(first[at])}
    if headings := [header[at] for at in sorted(extras) if header[at]]:
        warnings.append(f"{sheet.path}: the columns {listing(np.array(headings))} name no station, and are not used")
    return [at for at in rest if at not in extras]


def _with_numbers(sheet: Sheet, columns: list[int]) -> list[int]:
    late = [at for at in columns if not sheet.holds_numbers(at)]
    found = read_columns(sheet, late, [], ()).words if late else []
    empty = {at for at, column in zip(late, found, strict=True) if not any(map(is_number, column.cells))}
    return [at for at in columns if at not in empty]
