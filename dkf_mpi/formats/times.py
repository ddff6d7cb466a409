"""Time labels as numbers, dates or text."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from dkf_mpi.arrays import Array, Floats, first_true
from dkf_mpi.formats.numbers import parse_number
from dkf_mpi.formats.options import TableOptions

DATE_UNITS = "seconds since 1970-01-01 00:00:00"
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NAMED_MONTH = re.compile(rf"(?=.*\d{{4}}|\d+\W\w+\W\d).*\b({_MONTHS})", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.m](\d\d?)(?:[-/.](\d\d?)|$)", re.IGNORECASE)
_BEFORE_CLOCK = re.compile(r"(\d{4})(\d\d)(\d\d)(?=\s+\d\d?:)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)\b")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/](\d{4})$")
_DOTTED_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.((?:1[6-9]|2[01])\d\d)")
_DATELIKE = re.compile(rf"(?<!\d)(19|20)\d\d|\d[-/.:]\d|\b({_MONTHS})", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})\W?q([1-4])$", re.IGNORECASE)
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)\.?(0[1-9]|1[0-2])(?:([0-3]\d)(?:T?([0-2]\d)([0-5]\d)?([0-5]\d)?Z?)?)?")


class BadLabel(ValueError):
    """Carries the label's position and what is wrong with it."""


@dataclass(frozen=True)
class Times:
    values: Array
    attributes: dict[str, str]

    @classmethod
    def of_numbers(cls, numbers: Array) -> Self:
        whole = np.all(numbers % 1 == 0) and abs(numbers).max() < 2**53
        return cls(numbers.astype(np.int64 if whole else float), {})

    @classmethod
    def of_dates(cls, dates: Array) -> Self:
        seconds = dates.astype("datetime64[us]").astype(np.int64) / 1e6
        return cls(seconds, {"units": DATE_UNITS, "calendar": "proleptic_gregorian"})

    @property
    def are_dates(self) -> bool:
        return self.attributes.get("units") == DATE_UNITS

    @property
    def are_text(self) -> bool:
        return self.values.dtype == object

    def shown(self, value: float) -> str:
        if not self.are_dates:
            return str(value) if self.are_text else f"{value:.12g}"
        return str(as_dates(np.array(value)).astype("datetime64[s]")).removesuffix("T00:00:00")


def as_dates(seconds: Floats) -> Array:
    return np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")


def parse_times(labels: list[str], options: TableOptions, decimal: str = ".") -> Times:
    """Numbers stay numbers, and dates follow the CF convention, in UTC. If few labels are either, all are text."""
    if options.date_format == "serial":  # days, as spreadsheets count them
        days = np.array([parse_number(label, decimal) for label in labels], float)
        seconds = np.where(np.abs(days) < 3e6, np.round(days * 86_400), np.nan).astype("timedelta64[s]")
        return _complete(np.datetime64("1899-12-30") + seconds, "a number of days")
    if options.date_format is not None:
        return _complete(_to_dates(labels, options.date_format), "a date in the form of tables.date_format")
    try:
        numbers = np.array(labels, float)
    except ValueError:
        dated = _YEAR_FIRST.match(labels[0]) and parse_number(labels[0]) is None  # saves time on long tables
        numbers = np.array([np.nan if dated else parse_number(label, decimal) for label in labels], float)
    compact = _months_first(labels) or labels
    if _are_compact(compact):
        dates = _to_dates([_expanded(label) for label in compact])
        if not np.isnat(dates).any():
            return Times.of_dates(dates)
    if np.isfinite(numbers).all():
        return Times.of_numbers(numbers)
    dates = _dates(labels, options)
    if 2 * np.sum(~np.isnat(dates)) >= len(labels):
        return _complete(dates, "a date like the other rows' labels")
    timelike = np.isfinite(numbers) if 2 * np.isfinite(numbers).sum() > len(labels) else _have_digits(labels)
    if len(labels) / 2 < timelike.sum() < len(labels):
        raise BadLabel(int(timelike.argmin()), "is not a time like the other rows' labels")
    return Times(np.array(labels, object), {})


def full_year(figures: str) -> str:
    """Two figures stand for 1969 to 2068, as in POSIX."""
    return f"{figures:0>4}" if len(figures) > 2 else str(int(figures) + (1900 if int(figures) >= 69 else 2000))


def resembles_date(label: str) -> bool:
    return bool(_DATELIKE.search(label))


def _have_digits(labels: list[str]) -> Array:
    return np.array([any(map(str.isdigit, label)) for label in labels])


def _months_first(labels: list[str]) -> list[str]:
    """Labels such as 01.2024 turned round, unless they could as well be numbers."""
    if not all(map(_DOTTED_MONTH.fullmatch, labels)):
        return []
    months, years = zip(*(label.split(".") for label in labels), strict=True)
    telling = min(months).startswith("0") or len(set(months)) > 1 < len(set(years))
    return [f"{year}{month:0>2}" for month, year in zip(months, years, strict=True)] if telling else []


def _are_compact(labels: list[str]) -> bool:
    """As in 20240131 and 202401; 2024.01 too, if a year ends, where numbers would leave 88 steps out."""
    if not all(len(label) == len(labels[0]) and _COMPACT.fullmatch(label) for label in labels):
        return False
    return "." not in labels[0] or len({label[:4] for label in labels}) > 1 < len({label[5:] for label in labels})


def _expanded(label: str) -> str:
    parts = _COMPACT.fullmatch(label)
    assert parts is not None
    return "{}-{}-{}T{}:{}:{}".format(parts[1], parts[2], parts[3] or "01", *parts.groups("00")[3:])


def _complete(dates: Array, what: str) -> Times:
    if np.isnat(dates).any():
        raise BadLabel(int(np.isnat(dates).argmax()), f"is not {what}")
    return Times.of_dates(dates)


def _dates(labels: list[str], options: TableOptions) -> Array:
    """NaT for a label that is not a date."""
    if all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels) and not np.isnat(dates := _to_dates(labels)).any():
        return dates
    found = [match for label in labels if (match := _YEAR_LAST.match(label))]
    if options.date_order or not found:
        return _in_order(labels, options.date_order or "dmy")
    # With dots the day comes first wherever they are used; a short year comes first only with dashes.
    match = found[0]
    orders = ["dmy"] + ["mdy"] * (match[2] != ".") + ["ymd"] * (match[2] == "-" and len(match[4]) == 2)
    readings = {order: _in_order(labels, order) for order in orders}
    fewest = min(np.isnat(dates).sum() for dates in readings.values())
    first, *others = (order for order in orders if np.isnat(readings[order]).sum() == fewest)
    for other in others if not fewest else ():
        if (at := first_true(readings[first] != readings[other])) is not None:
            one, two = (str(readings[order][at].astype("datetime64[D]")) for order in (first, other))
            raise BadLabel(
                int(at),
                f'could be {one} or {two}, and no row decides it. Set tables.date_order to "{first}" or "{other}"',
            )
    return readings[first]


def _in_order(labels: list[str], order: str) -> Array:
    spelt = [_year_first(label, order) for label in labels]
    dates = _to_dates(spelt)
    # What is left has a month's name, or a time of day such as 3:00 PM.
    rest = [at for at in np.flatnonzero(np.isnat(dates)) if _NAMED_MONTH.match(labels[at]) or ":" in spelt[at]]
    if rest:
        dates[rest] = _to_dates([spelt[at] or labels[at] for at in rest], "mixed")
    return dates


def _year_first(label: str, order: str) -> str:
    """The label with its date in the form of ISO 8601; empty if it has none in figures."""
    if parts := _YEAR_FIRST.match(label) or _BEFORE_CLOCK.match(label):
        year, month, day = parts.groups("1")
    elif parts := _YEAR_LAST.match(label):
        figures = dict(zip(order, parts.group(1, 3, 4), strict=True))
        year, month, day = (figures[letter] for letter in "ymd")
        year = full_year(year)
    elif parts := _MONTH_YEAR.match(label):
        year = parts[2]
        month = parts[1]
        day = "1"
    elif parts := _QUARTER.match(label):
        year = parts[1]
        month = str(3 * int(parts[2]) - 2)
        day = "1"
    else:
        return ""
    if int(month) > 12:
        return ""
    return f"{year}-{month:0>2}-{day:0>2}" + " ".join(re.split(r"[,\s_]+", label[parts.end() :]))


def _to_dates(labels: list[str], form: str = "ISO8601") -> Array:
    if not any(labels):
        return np.full(len(labels), np.datetime64("NaT", "us"))
    import pandas as pd

    try:
        dates = pd.to_datetime(labels, format=form, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise BadLabel(0, f"cannot be read by tables.date_format ({error})") from None
    return np.array(dates.tz_localize(None), "datetime64[us]")
