"""Dates and times of day as people write them, on whatever clock they were read from."""

import re
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Array, first_true
from dkf_mpi.formats.zones import BadLabel

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NAMED_MONTH = re.compile(rf"(?=.*\d{{4}}|\d+\W\w+\W\d).*\b({_MONTHS})", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.m](\d\d?)(?:[-/.](\d\d?)|$)", re.IGNORECASE)
_BEFORE_CLOCK = re.compile(r"(\d{4})(\d\d)(\d\d)(?=[\sT_]+\d\d?:|\d\d:)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)\b")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/](\d{4})$")
_DOTTED_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.((?:1[6-9]|2[01])\d\d)")
_DATELIKE = re.compile(rf"(?<!\d)(19|20)\d\d|\d[-/.:]\d|(?<![a-z])({_MONTHS})", re.IGNORECASE)
_GLUED_MONTH = re.compile(rf"^(\d\d?)({_MONTHS})(\d{{4}}|\d\d)(?::|\b)", re.IGNORECASE)  # SAS and Stata
_PERIOD = re.compile(r"(.*?(\d\d?):(\d\d))\s*[-–]\s*(\d\d?):(\d\d)")
_QUARTER = re.compile(r"(\d{4})\W?q([1-4])$", re.IGNORECASE)
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)\.?(0[1-9]|1[0-2])(?:([0-3]\d)(?:[T _]?([0-2]\d)([0-5]\d)?([0-5]\d)?)?)?")
_END_OF_DAY = re.compile(r"(?<![\d:])24(?=:00(:00(\.0+)?)?(?![\d:.]))|(?<=\d[T ])24(?=(00){0,2}$)")
#: by their length, the forms of all figures that are told from numbers only by how they advance
_RUN_TOGETHER = {
    6: ("%y%m%d", "%d%m%y", "%m%d%y"),
    7: ("%Y%j",),
    8: ("%y%m%d%H", "%d%m%Y", "%m%d%Y"),
    10: ("%y%m%d%H%M",),
}
_POSIX_YEARS = 1969  # the first that two figures stand for
_DAY = np.timedelta64(1, "D")


class Dates(NamedTuple):
    values: Array  # NaT for a label that is not a date
    short_years: bool = False  # whether their years were written with two figures
    doubts: tuple[str, ...] = ()


def full_year(figures: str) -> str:
    """Two figures stand for 1969 to 2068, as in POSIX, until `in_their_century` has seen them all."""
    return f"{figures:0>4}" if len(figures) > 2 else str(_POSIX_YEARS + (int(figures) - _POSIX_YEARS) % 100)


def resembles_date(label: str) -> bool:
    return bool(_DATELIKE.search(label))


def starts_with_year(label: str) -> bool:
    return bool(_YEAR_FIRST.match(label))


def period_starts(labels: list[str]) -> list[str]:
    """Labels such as 01:00-02:00 without their ends. An offset from UTC looks alike, but stays put."""
    if not _PERIOD.fullmatch(labels[0]):
        return labels
    found = [parts for label in labels if (parts := _PERIOD.fullmatch(label))]
    lengths = {(60 * (int(parts[4]) - int(parts[2])) + int(parts[5]) - int(parts[3])) % 1440 for parts in found}
    ends = {parts.group(4, 5) for parts in found}
    return [parts[1] for parts in found] if len(found) == len(labels) and len(lengths) == 1 < len(ends) else labels


def in_their_century(dates: Dates, first_year: int | None) -> Dates:
    """Years of two figures, laid in one stretch: 67, 68, 69 follow each other, as do 99 and 00."""
    if not dates.short_years:
        return dates
    years = dates.values.astype("datetime64[Y]").astype(int) + 1970
    start = first_year
    if start is None:
        circle = np.unique((years - _POSIX_YEARS) % 100) + _POSIX_YEARS
        start = int(circle[np.diff(circle, prepend=circle[-1] - 100).argmax()])
        start -= 100 * (start > circle[0])
    moved = start + (years - start) % 100
    months = dates.values.astype("datetime64[M]")
    values = months + 12 * (moved - years) + (dates.values - months)
    doubts = dates.doubts
    if first_year is None and (values.min() > np.datetime64("today") or np.ptp(moved) > 90):
        doubts += (
            f"years of two figures are read as {moved.min()} to {moved.max()}. "
            "Set tables.first_year to the earliest that they may stand for.",
        )
    return Dates(values, False, doubts)


def formatted_dates(labels: list[str], form: str) -> Dates:
    """`form` is as for strptime, but that hour 24 ends the day."""
    dates = _to_dates(labels, form)
    late = [
        (at, labels[at][: found.start()] + "23" + labels[at][found.end() :])
        for at in np.flatnonzero(np.isnat(dates) & ("%H" in form))
        for found in re.finditer("24", labels[at])
    ]
    for (at, _), date in zip(late, _to_dates([label for _, label in late], form), strict=True):
        if date - date.astype("datetime64[D]") == np.timedelta64(23, "h"):
            dates[at] = date + np.timedelta64(1, "h")
    return Dates(dates, "%y" in form)


def compact_dates(labels: list[str]) -> Dates | None:
    """Dates that could pass for numbers, such as 20240131, 202401 and 01.2024."""
    labels = _months_first(labels) or labels
    width = len(labels[0])
    if not labels[0][:1].isdecimal() or any(len(label) != width for label in labels):
        return None
    usual = width >= 8 and all(label.startswith(("19", "20")) for label in labels)
    if not usual and not _are_compact(labels):
        return _run_together(labels)
    dates = _at_any_hour([_expanded(label) for label in labels], "ISO8601")
    faults = np.isnat(dates).sum()
    return Dates(dates) if not faults or (usual and 2 * faults < len(labels)) else _run_together(labels)


def written_dates(labels: list[str], order: str | None) -> Dates:
    """Dates with marks between their parts. `order` is that of day, month and year, where the year is not plain."""
    if all(re.match(r"\d{4}-\d\d-\d\d", label) for label in labels) and not np.isnat(dates := _to_dates(labels)).any():
        return Dates(dates)
    labels = [_GLUED_MONTH.sub(r"\1 \2 \3 ", label).strip() for label in labels]
    short = not any(re.search(r"\d{4}", label) for label in labels)
    match = next(filter(None, map(_YEAR_LAST.match, labels)), None)
    if order or match is None:
        return Dates(_in_order(labels, order or "dmy"), short)
    # With dots the day comes first wherever they are used; a short year usually comes first only with dashes.
    orders = ["dmy"] + ["mdy"] * (match[2] != ".") + ["ymd"] * (len(match[4]) == 2)
    readings = {order: _in_order(labels, order) for order in orders}
    fewest = min(np.isnat(dates).sum() for dates in readings.values())
    first, *others = (order for order in orders if np.isnat(readings[order]).sum() == fewest)
    if fewest:
        return Dates(readings[first], short)
    doubts = []
    for other in others:
        if (at := first_true(readings[first] != readings[other])) is None:
            continue
        one, two = (str(readings[order][at].astype("datetime64[D]")) for order in (first, other))
        doubt = f'could be {one} or {two}, and no row decides it. Set tables.date_order to "{first}" or "{other}"'
        if other != "ymd" or match[2] == "-":
            raise BadLabel(at, doubt)
        if 2 * np.ptp(readings[other]) < np.ptp(readings[first]):
            if _steps(readings[other]) < 0.9 * _steps(readings[first]):
                raise BadLabel(at, doubt)
            doubts.append(f"{labels[at]!r} {doubt}. The first is taken.")
    return Dates(readings[first], short, tuple(doubts))


def _steps(values: Array) -> float:
    """How many of the shortest gap lie between the first and the last."""
    gaps = np.diff(np.unique(values))
    return float(gaps.sum() / gaps.min()) if len(gaps) else 0.0


def _run_together(labels: list[str]) -> Dates | None:
    """As in 240131, 240201, where numbers would leave 69 steps out."""
    if len(labels[0]) not in _RUN_TOGETHER or not all(label.isascii() and label.isdecimal() for label in labels):
        return None
    as_numbers = _steps(np.array(labels, np.int64))
    if as_numbers < len(set(labels)):
        return None
    found = {form: formatted_dates(labels, form) for form in _RUN_TOGETHER[len(labels[0])]}
    steps = {form: _steps(dates.values) for form, dates in found.items() if not np.isnat(dates.values).any()}
    form = min(steps, key=steps.__getitem__, default=None)
    if form is None or steps[form] >= 0.9 * as_numbers or steps[form] > 3 * len(labels):
        return None
    doubt = f'labels such as {labels[0]!r} are read as dates. Set tables.date_format = "{form}" to keep this.'
    return found[form]._replace(doubts=(doubt,))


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
    if (parts := _COMPACT.fullmatch(label)) is None:
        return ""
    return "{}-{}-{}T{}:{}:{}".format(parts[1], parts[2], parts[3] or "01", *parts.groups("00")[3:])


def _at_any_hour(labels: list[str], form: str) -> Array:
    """With 24:00 as the end of its day."""
    ends = np.array([bool(_END_OF_DAY.search(label)) for label in labels])
    return _to_dates([_END_OF_DAY.sub("00", label) for label in labels], form) + ends * _DAY


def _in_order(labels: list[str], order: str) -> Array:
    spelt = [_year_first(label, order) for label in labels]
    dates = _at_any_hour(spelt, "ISO8601")
    # What is left has a month's name, or a time of day such as 3:00 PM.
    rest = [at for at in np.flatnonzero(np.isnat(dates)) if _NAMED_MONTH.match(labels[at]) or ":" in spelt[at]]
    if rest:
        dates[rest] = _at_any_hour([spelt[at] or labels[at] for at in rest], "mixed")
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
    clock = re.sub(r"^[,\s_T]*", "", label[parts.end() :])
    return " ".join([f"{year}-{month:0>2}-{day:0>2}", *re.split(r"[,\s_]+", clock)]).strip()


def _to_dates(labels: list[str], form: str = "ISO8601") -> Array:
    if not any(labels):
        return np.full(len(labels), np.datetime64("NaT", "us"))
    import pandas as pd

    try:
        dates = pd.to_datetime(labels, format=form, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise BadLabel(0, f"cannot be read by tables.date_format ({error})") from None
    return np.array(dates.tz_localize(None), "datetime64[us]")
