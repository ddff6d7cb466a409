"""The columns of a table that tell the time, and the one label that they make."""

import calendar
import re

import numpy as np

from dkf_mpi.formats.bulk import Words
from dkf_mpi.formats.names import DATE_PARTS, STATION_NAMES, TIME_NAMES
from dkf_mpi.formats.times import full_year

APART = " | "  # between parts that make no date
_MONTH_NUMBERS = {name.lower(): str(number) for number, name in enumerate(calendar.month_abbr) if name}
_DAY_OF_YEAR = ("doy", "day_of_year", "dayofyear", "yday", "jday", "julian_day")
_WEEK = ("week", "wk", "woy", "week_of_year")  # there are several ways to count them
_TIMELIKE = re.compile(r"\s*(\d+[-/.]\d+[-/.]\d+|\d\d?:\d\d)")


def time_columns(names: list[str], first: list[str]) -> list[int]:
    """By their names and the first row; if nothing tells, the first column."""
    parts = _date_parts(names)
    dates = [at for at, name in enumerate(names) if name in TIME_NAMES[:4]]
    hours = [
        at for at, name in enumerate(names) if name in ("time", "hour") and ":" in first[at] and len(first[at]) < 13
    ]
    hours += [at for at, name in enumerate(names) if name in (*DATE_PARTS[3], "time") and first[at].strip().isdecimal()]
    hours = [at for at in hours if ":" in first[at] or len(first[at].strip()) <= 4]
    if dates and hours and ":" not in first[dates[0]]:
        return [dates[0], hours[0]]
    if len(parts) > 1 and not dates:
        return parts + hours[: len(parts) == 3]
    if names[0] in ("year", "yr") and names[1:] and names[1] in ("quarter", *_DAY_OF_YEAR):
        return [0, 1, *hours[: names[1] != "quarter"]]
    if names[0] in TIME_NAMES:
        return [0]
    # A sensor may be called t, so the short names count only in a table that names its stations.
    known = TIME_NAMES if set(names) & set(STATION_NAMES) else TIME_NAMES[:5]
    return dates[:1] or [at for at, name in enumerate(names) if name in known][:1] or [0]


def from_the_year_down(columns: list[int], names: list[str]) -> list[int]:
    """As given, unless their names tell another order."""
    parts = [columns[at] for at in _date_parts([names[at] for at in columns])]
    return parts if len(parts) == len(columns) else columns


def is_timelike(cell: str) -> bool:
    return bool(_TIMELIKE.match(cell))


def joined(columns: list[Words], names: list[str]) -> Words:
    """One label from a date's parts, or from a date and a time of day."""
    if len(columns) == 1:
        return columns[0]
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        _, first, codes = np.unique(codes * len(column.cells) + column.codes, return_index=True, return_inverse=True)
    cells = [[column.cells[code].removesuffix(".0") for code in column.codes[first]] for column in columns]
    in_date = 2 if names[1] in _DAY_OF_YEAR else 3 if _is_year(max(cells[0], key=len)) else 1
    if len(cells) == in_date + 1 and all(map(str.isdecimal, cells[-1])) and max(map(len, cells[-1])) in (3, 4):
        cells[-1] = [f"{cell[:-2]:0>2}:{cell[-2:]:0>2}" for cell in cells[-1]]  # as in 630 and 1800
    return Words(codes, [_label(list(parts), names, in_date) for parts in zip(*cells, strict=True)])


def _date_parts(names: list[str]) -> list[int]:
    parts: list[int] = []
    for spellings in DATE_PARTS:
        found = [at for at, name in enumerate(names) if name in spellings and at not in parts]
        if not found:
            break
        parts.append(found[0])
    return parts


def _is_year(cell: str) -> bool:
    return cell.isdecimal() and len(cell) <= 4


def _label(parts: list[str], names: list[str], in_date: int) -> str:
    """Parts that make no date are put side by side, and are refused as that."""
    date = parts[0]
    clock = parts[in_date:]
    if not all(parts) or names[1] in _WEEK or (in_date > 1 and not _is_year(date)):
        return APART.join(parts)
    if names[1] == "quarter":
        return f"{date}Q{parts[1].upper().lstrip('Q')}"
    if in_date == 2:
        year = full_year(date)
        if not (_is_year(parts[1]) and 1 <= int(parts[1]) <= 365 + calendar.isleap(int(year))):
            return APART.join(parts)
        date = str(np.datetime64(f"{year}-01-01") + (int(parts[1]) - 1))
    elif in_date == 3:
        month = _MONTH_NUMBERS.get(parts[1][:3].lower(), parts[1])
        day = [*parts, "1"][2]
        date = f"{full_year(date)}-{month:0>2}-{day:0>2}"
    if not clock or ":" in clock[0]:
        return " ".join([date, *clock])
    return f"{date} " + ":".join(f"{part:0>2}" for part in [*clock, "0"][: max(len(clock), 2)])
