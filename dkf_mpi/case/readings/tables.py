"""Tables of readings, wide (a column a sensor) or long (a row a reading), as entries with a time and a sensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Array, Ints, listing
from dkf_mpi.case.keys.schema import Columns
from dkf_mpi.case.readings.clock import APART, from_the_year_down, is_timelike, joined, time_columns
from dkf_mpi.errors import InputError
from dkf_mpi.formats.bulk import read_columns
from dkf_mpi.formats.names import REMARK_NAMES, STATION_NAMES, plain, positions
from dkf_mpi.formats.numbers import is_number, parse_number
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.formats.times import BadLabel, Times, parse_times


@dataclass(frozen=True)
class Entries:
    """Rows of values. In a long table a row has one value, and `sensor` says whose it is."""

    values: Array
    when: Ints  # each row's position in `times`
    times: Times | None
    labels: list[str] | None  # the times as they were written
    names: list[str] | None
    sensor: Ints | None
    place: Callable[[int], str]  # a row, for messages


def read_entries(sheet: Sheet, keys: Columns, options: TableOptions, gaps: Sequence[str]) -> Entries:
    if sheet.header is None:
        raise InputError(
            f"{sheet.path}, line {sheet.first_line}: the header is missing. "
            "Start with a line that names the time column and each other column."
        )
    names = [plain(name) for name in sheet.header]
    (line, cells) = next(sheet.rows())
    if keys.time_column:
        clock = from_the_year_down(_named(sheet, "time_column", keys.time_column), names)
    else:
        clock = time_columns(names, cells)
    rest = [at for at, name in enumerate(names) if at not in clock and name not in REMARK_NAMES and (name or at)]
    station, rest = _station_column(sheet, keys, rest)
    if station is not None:
        rest = _value_column(sheet, keys, rest)
    elif keys.columns:
        rest = _named(sheet, "columns", [str(name) for name in keys.columns])
    for at in (at for at in rest if is_timelike(cells[at]) and cells[at].strip() not in gaps):
        if parse_number(cells[at], sheet.decimal) is None:
            raise InputError(
                f"{sheet.place(line, at)}: {cells[at].strip()!r} is a time, not a reading. Name the time's columns in "
                "observations.time_column, or the sensors' in observations.columns."
            )
    table = read_columns(sheet, clock + ([] if station is None else [station]), rest, gaps)
    when, labels = joined(table.words[: len(clock)], [names[at] for at in clock])

    def place(row: int) -> str:
        return f"line {table.lines[row]}"

    try:
        times = parse_times(labels, options, sheet.decimal)
        for at in [at for at, label in enumerate(labels) if APART in label][:1] if len(clock) > 1 else ():
            raise BadLabel(at, f"in {' and '.join(sheet.header[column] for column in clock)} make no date")
    except BadLabel as error:
        at, fault = error.args
        if keys.time_step != "row":
            remedy = "" if "date_order" in fault else ". Correct it; remove the row if it holds units or notes"
            raise InputError(
                f"{sheet.path}, {place(int(np.argmax(when == at)))}: {labels[at]!r} {fault}{remedy}."
            ) from None
        times = Times(np.array(labels, object), {})
    if station is None:
        return Entries(table.numbers, when, times, labels, [sheet.header[at] for at in rest], None, place)
    sensor, ids = table.words[-1]
    for row in np.flatnonzero(sensor == ids.index(""))[:1] if "" in ids else ():
        raise InputError(f"{sheet.place(table.lines[row], station)}: the station is missing. Fill it in.")
    _, first, merged = np.unique([name.casefold() for name in ids], return_index=True, return_inverse=True)
    return Entries(
        table.numbers, when, times, labels, [ids[at] for at in first], merged.astype(np.int32)[sensor], place
    )


def _named(sheet: Sheet, key: str, wanted: Sequence[str]) -> list[int]:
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


def _station_column(sheet: Sheet, keys: Columns, rest: list[int]) -> tuple[int | None, list[int]]:
    """The column of a long table's stations, and the others."""
    header = sheet.header or []
    if keys.station_column is not None:
        found = _named(sheet, "station_column", [keys.station_column])
    else:
        found = [at for name in STATION_NAMES for at in rest if plain(header[at]) == name and len(rest) > 1]
    if keys.value_column is not None and not found:
        raise InputError(f"{sheet.path}: no column seems to hold the stations. Set observations.station_column.")
    return (found[0], [at for at in rest if at != found[0]]) if found else (None, rest)


def _value_column(sheet: Sheet, keys: Columns, rest: list[int]) -> list[int]:
    if keys.value_column is not None:
        return _named(sheet, "value_column", [keys.value_column])
    header = sheet.header or []
    first = next(sheet.rows())[1]
    found = [at for at in rest if plain(header[at]) == "value"] or [
        at for at in rest if plain(header[at]) not in STATION_NAMES or is_number(first[at])
    ]
    if len(found) != 1:
        raise InputError(
            f"{sheet.path}: it has a row for each reading, and the values could be in "
            f"{' or '.join(header[at] for at in found) or 'no column'}. Set observations.value_column."
        )
    return found
