"""The columns of a table that tell the time, and the one label that they make."""

import calendar
import re

import numpy as np

from dkf_mpi.formats.bulk import Words, combined
from dkf_mpi.formats.dates import compact_dates, full_year
from dkf_mpi.formats.headings import is_identifier, words
from dkf_mpi.formats.names import DATE_PARTS, STATION_NAMES, TIME_NAMES, plain
from dkf_mpi.formats.numbers import is_number
from dkf_mpi.formats.zones import is_zone, zone_in_header

APART = " | "  # between parts that make no date
_MONTH_NUMBERS = {name.lower(): str(number) for number, name in enumerate(calendar.month_abbr) if name}
_DAY_OF_YEAR = ("doy", "day_of_year", "dayofyear", "yday", "jday", "julian_day")
_WEEK = ("week", "wk", "woy", "week_of_year")  # there are several ways to count them
_TIMELIKE = re.compile(r"\s*(\d+[-/.]\d+[-/.]\d+|\d\d?:\d\d)")
_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "time", "fecha"}
_HOUR_WORDS = {"time", "hour", "hr", "hh", "hhmm", "uhrzeit", "zeit", "stunde", "hora", "heure"}
_NOT_OF_THE_READING = {"change", "changed", "modified", "updated", "created", "inserted", "established", "result"}
_ZONE_NAMES = ("tz", "tz_cd", "timezone", "time_zone", "zone", "utc_offset")


def time_columns(header: list[str], first: list[str], sensors: list[int]) -> list[int]:
    """By their names and the first row; if nothing tells, the first column. `sensors` are known to be no times."""
    names = ["" if at in sensors and at else plain(heading) for at, heading in enumerate(header)]
    first = [cell.strip() for cell in first]
    parts = _date_parts(names)
    dates = [at for at, name in enumerate(names) if name in TIME_NAMES[:4]]
    if len(parts) > 1 and not dates:
        return parts + _hours(header, first, None)[: len(parts) == 3]
    later = [at for at, name in enumerate(names) if name in ("quarter", *_DAY_OF_YEAR)]
    if parts and later and (not dates or [parts[0], later[0]] == [0, 1]):
        return [parts[0], later[0], *_hours(header, first, None)[: names[later[0]] != "quarter"]]
    date = next(iter(dates or _worded_dates(header, first)), None)
    if date is not None and ":" not in first[date] and (hours := _hours(header, first, date)):
        return [date, hours[0]]
    if names[0] in TIME_NAMES and (names[0] != "datum" or date in (0, None)):
        return [0]
    # A sensor may be called t, so the short names count only in a table that names its stations.
    known = TIME_NAMES if sensors or set(names) & set(STATION_NAMES) else TIME_NAMES[:5]
    named = dates or [at for at, name in enumerate(names) if name in known and (name != "datum" or _is_date(first[at]))]
    if not named and date is not None and not _is_date(first[0]):
        return [date]
    if not named and 0 in sensors and len(sensors) == len(names) - 1:
        return [at for at in range(len(names)) if at not in sensors]
    dated = [at for at, cell in enumerate(first) if at not in sensors and _is_written_date(cell)]
    dated = [at for at in dated if not _NOT_OF_THE_READING & set(words(header[at]))]
    # Among nothing but unnamed series, the first column could be one of them.
    told = sensors or any(map(is_identifier, header)) or sum(not is_number(cell) for cell in first) > 1
    if told and not named and len(dated) == 1 and not _is_date(first[0]):
        return dated + _hours(header, first, dated[0])[: ":" not in first[dated[0]]]
    return named[:1] or [0]


def zone_column(header: list[str], first: list[str]) -> int | None:
    return next((at for at, name in enumerate(header) if plain(name) in _ZONE_NAMES and is_zone(first[at])), None)


def has_short_years(columns: list[Words]) -> bool:
    return len(columns) > 1 and all(len(cell.removesuffix(".0")) <= 2 for cell in columns[0].cells)


def _is_date(cell: str) -> bool:
    return _is_written_date(cell) or compact_dates([cell]) is not None


def _is_written_date(cell: str) -> bool:
    return bool(re.match(r"\d+[-/.]\w+[-/.]\d", cell)) and not is_number(cell)


def _worded_dates(header: list[str], first: list[str]) -> list[int]:
    """As in "Date Local" and MESS_DATUM. A period goes by its start, and UTC goes before a local time."""
    found = []
    for at, heading in enumerate(header):
        parts = set(words(heading))
        if (
            (parts & _DATE_WORDS or plain(heading) == "start")
            and not parts & _NOT_OF_THE_READING
            and _is_date(first[at])
        ):
            # A date in UTC beside a time that is local, or the other way round, would be a day out at times.
            exact = bool(zone_in_header(heading)) and (":" in first[at] or bool(_hours(header, first, at)))
            found.append((bool(parts & {"end", "ende", "bis"}), not exact, at))
    return [at for *_, at in sorted(found)]


def _hours(header: list[str], first: list[str], date: int | None) -> list[int]:
    """The times of day that go with this date, as "Time GMT" does with "Date GMT"."""
    beside = set() if date is None else set(words(header[date])) - _DATE_WORDS
    found = []
    for at, heading in enumerate(header):
        parts = set(words(heading))
        rest = parts - _HOUR_WORDS - {"of", "day", "ending", "beginning"}
        bare = plain(heading) in (*DATE_PARTS[3], "time")
        if at == date or not parts & _HOUR_WORDS:
            continue
        if re.match(r"\d\d?:\d\d", first[at]) and (bare or rest == beside or not beside):
            found.append((rest != beside, False, at))
        elif first[at].isdecimal() and len(first[at]) <= 4 and (bare or rest == beside or zone_in_header(heading)):
            found.append((rest != beside, True, at))
    return [at for *_, at in sorted(found)]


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
    codes, distinct = combined(columns)
    cells = [[cell.removesuffix(".0") for cell in column] for column in zip(*distinct, strict=True)]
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
