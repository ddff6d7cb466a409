"""Tables of readings, wide (a column a sensor) or long (a row a reading), as entries with a time and a sensor."""

import calendar
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Array, Ints, listing
from dkf_mpi.case.files.bulk import Words, read_columns
from dkf_mpi.case.files.names import DATE_PARTS, REMARK_NAMES, STATION_NAMES, TIME_NAMES, plain, positions
from dkf_mpi.case.files.numbers import is_number
from dkf_mpi.case.files.sheets import Sheet
from dkf_mpi.case.files.times import BadLabel, Times, parse_times
from dkf_mpi.case.keys.schema import Columns, Tables
from dkf_mpi.errors import InputError

_MONTH_NUMBERS = {name.lower(): str(number) for number, name in enumerate(calendar.month_abbr) if name}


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


def read_entries(sheet: Sheet, keys: Columns, options: Tables, gaps: Sequence[str]) -> Entries:
    if sheet.header is None:
        raise InputError(
            f"{sheet.path}, line {sheet.first_line}: the header is missing. "
            "Start with a line that names the time column and each other column."
        )
    clock = _named(sheet, "time_column", keys.time_column) if keys.time_column else _time_columns(sheet)
    names = [plain(name) for name in sheet.header]
    rest = [at for at, name in enumerate(names) if at not in clock and name not in REMARK_NAMES and (name or at)]
    station, rest = _station_column(sheet, keys, rest)
    if station is not None:
        rest = _value_column(sheet, keys, rest)
    elif keys.columns:
        rest = _named(sheet, "columns", [str(name) for name in keys.columns])
    table = read_columns(sheet, clock + ([] if station is None else [station]), rest, gaps)
    when, labels = _joined(table.words[: len(clock)], [names[at] for at in clock])

    def place(row: int) -> str:
        return f"line {table.lines[row]}"

    try:
        times = parse_times(labels, options, sheet.decimal)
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


def _time_columns(sheet: Sheet) -> list[int]:
    """By their names; if none tells, the first column."""
    names, first = [plain(name) for name in sheet.header or []], next(sheet.rows())[1]
    parts = []
    for spellings in DATE_PARTS:
        found = [at for at, name in enumerate(names) if name in spellings and at not in parts]
        if not found:
            break
        parts.append(found[0])
    dates = [at for at, name in enumerate(names) if name in TIME_NAMES[:4]]
    hours = [
        at for at, name in enumerate(names) if name in ("time", "hour") and ":" in first[at] and len(first[at]) < 13
    ]
    hours += [at for at, name in enumerate(names) if name in DATE_PARTS[3] and first[at].strip().isdecimal()]
    if dates and hours and ":" not in first[dates[0]]:
        return [dates[0], hours[0]]
    if len(parts) > 1 and not dates:
        return parts + hours[: len(parts) == 3]
    if names[0] in ("year", "yr") and names[1:2] == ["quarter"]:
        return [0, 1]
    if names[0] in TIME_NAMES:
        return [0]
    # A sensor may be called t, so the short names count only in a table that names its stations.
    known = TIME_NAMES if set(names) & set(STATION_NAMES) else TIME_NAMES[:5]
    return dates[:1] or [at for at, name in enumerate(names) if name in known][:1] or [0]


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
    header, first = sheet.header or [], next(sheet.rows())[1]
    found = [at for at in rest if plain(header[at]) == "value"] or [
        at for at in rest if plain(header[at]) not in STATION_NAMES or is_number(first[at])
    ]
    if len(found) != 1:
        raise InputError(
            f"{sheet.path}: it has a row for each reading, and the values could be in "
            f"{' or '.join(header[at] for at in found) or 'no column'}. Set observations.value_column."
        )
    return found


def _joined(columns: list[Words], names: list[str]) -> Words:
    """One label from a date's parts, or from a date and a time of day."""
    if len(columns) == 1:
        return columns[0]
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        _, first, codes = np.unique(codes * len(column.cells) + column.codes, return_index=True, return_inverse=True)
    rows = zip(
        *([column.cells[code].removesuffix(".0") for code in column.codes[first]] for column in columns), strict=True
    )
    return Words(codes, [_label(list(parts), names) for parts in rows])


def _label(parts: list[str], names: list[str]) -> str:
    if names[1] == "quarter":
        return f"{parts[0]}Q{parts[1].upper().lstrip('Q')}"
    date, clock = parts[0], parts[1:]
    if date.isdecimal() and len(date) <= 4:
        year = date if len(date) == 4 else str(int(date) + (1900 if int(date) >= 69 else 2000))
        month, day, clock = _MONTH_NUMBERS.get(parts[1][:3].lower(), parts[1]), [*parts, "1"][2], parts[3:]
        date = f"{year}-{month:0>2}-{day:0>2}"
    if not clock or ":" in clock[0]:
        return " ".join([date, *clock])
    return f"{date} " + ":".join(f"{part:0>2}" for part in [*clock, "0"][: max(len(clock), 2)])
