"""Time labels as numbers, dates or text."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.formats.dates import (
    Dates,
    compact_dates,
    formatted_dates,
    in_their_century,
    period_starts,
    starts_with_year,
    written_dates,
)
from dkf_mpi.formats.numbers import parse_number
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.zones import BadLabel, find_zone, offsets_in, shifts_to_utc, split_zone

DATE_UNITS = "seconds since 1970-01-01 00:00:00"
_ZONE_IN_FORMAT = re.compile(r"\s*\(?(UTC|GMT)?(%:?z|%Z)\)?")


@dataclass(frozen=True)
class Times:
    values: Array
    attributes: dict[str, str]
    #: of dates in a zone: the seconds by which its clocks were ahead of UTC
    ahead: Floats | None = None
    #: for a time that the clocks showed twice, the seconds until the second; otherwise 0
    again: Floats | None = None
    doubts: tuple[str, ...] = ()  # about how the labels were understood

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
        return are_dates(self.attributes)

    @property
    def are_text(self) -> bool:
        return self.values.dtype == object

    def taken(self, index: Ints) -> "Times":
        return Times(self.values[index], self.attributes, None if self.ahead is None else self.ahead[index])

    def shown(self, value: float) -> str:
        if not self.are_dates and "calendar" in self.attributes:  # a model's, such as noleap
            import cftime

            date = cftime.num2date(value, self.attributes["units"], self.attributes["calendar"])
            return date.isoformat(timespec="seconds").removesuffix("T00:00:00")
        if not self.are_dates:
            return str(value) if self.are_text else f"{value:.12g}"
        return str(as_dates(np.array(value)).astype("datetime64[s]")).removesuffix("T00:00:00")


def are_dates(attributes: Mapping[str, object]) -> bool:
    """The same units in a model's calendar count other days."""
    return attributes.get("units") == DATE_UNITS and attributes.get("calendar") == "proleptic_gregorian"


def as_dates(seconds: Floats) -> Array:
    return np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")


def parse_times(
    labels: list[str],
    options: TableOptions,
    decimal: str = ".",
    stated: list[str] | None = None,
    short_years: bool = False,
) -> Times:
    """Numbers stay numbers, and dates follow the CF convention, in UTC. If few labels are either, all are text.

    `stated` are the zones that the table gives apart from the labels.
    `short_years` says that `full_year` has made their years.
    """
    numbers = _numbers(labels, decimal)
    numeric = np.isfinite(numbers)
    parts = [(label, "") for label in labels] if numeric.all() else list(map(split_zone, period_starts(labels)))
    clocks = [clock for clock, _ in parts]
    zones = [own or zone for (_, own), zone in zip(parts, stated or [""] * len(labels), strict=True)]
    dates: Dates | None
    what = "a date like the other rows' labels"
    if options.date_format == "serial":  # days, as spreadsheets count them
        seconds = np.where(np.abs(numbers) < 3e6, np.round(numbers * 86_400), np.nan).astype("timedelta64[s]")
        dates = Dates(np.datetime64("1899-12-30") + seconds)
        what = "a number of days"
    elif options.date_format is not None:
        dates = formatted_dates(clocks, _ZONE_IN_FORMAT.sub("", options.date_format))
        if np.isnat(dates.values).any():  # the form may spell out what was taken for a zone
            whole = formatted_dates(labels, options.date_format)
            if np.isnat(whole.values).sum() < np.isnat(dates.values).sum():
                dates = whole
                zones = ["UTC" if "%z" in options.date_format.lower() else each for each in zones]
        what = "a date in the form of tables.date_format"
    elif (dates := compact_dates(clocks)) is None:
        if numeric.all():
            return Times.of_numbers(numbers)
        dates = written_dates(clocks, options.date_order)
        if 2 * np.isnat(dates.values).sum() > len(labels):
            return _as_text(labels, numeric)
    if np.isnat(dates.values).any():
        raise BadLabel(int(np.isnat(dates.values).argmax()), f"is not {what}")
    dates = in_their_century(dates._replace(short_years=dates.short_years or short_years), options.first_year)
    timed = _have_hours(dates.values) or any(own or ":" in clock for clock, own in parts)
    times = in_utc(dates.values, zones if timed else [], options)
    return replace(times, doubts=dates.doubts + times.doubts)


def in_utc(clock: Array, zones: list[str], options: TableOptions) -> Times:
    """Dates as a clock showed them, each with the zone that it names or an empty one. No zones: calendar days."""
    times = Times.of_dates(clock)
    home = None if options.time_zone is None else find_zone(options.time_zone)
    if not zones or (home is None and not any(zones)):
        return times
    shifts = shifts_to_utc(clock, zones, home)
    values = times.values - shifts.ahead
    ahead = shifts.ahead if home is None else offsets_in(home, as_dates(values))
    return Times(values, times.attributes, ahead, shifts.again, tuple(shifts.doubts))


def _have_hours(dates: Array) -> bool:
    return bool((dates != dates.astype("datetime64[D]")).any())


def _numbers(labels: list[str], decimal: str) -> Floats:
    """NaN for a label that is none."""
    try:
        return np.array(labels, float)
    except ValueError:
        dated = starts_with_year(labels[0]) and parse_number(labels[0]) is None  # saves time on long tables
        return np.array([np.nan if dated else parse_number(label, decimal) for label in labels], float)


def _as_text(labels: list[str], numeric: Array) -> Times:
    """Unless most are times of one kind, and the rest spoilt."""
    timelike = numeric if 2 * numeric.sum() > len(labels) else np.array([any(map(str.isdigit, x)) for x in labels])
    if len(labels) / 2 < timelike.sum() < len(labels):
        raise BadLabel(int(timelike.argmin()), "is not a time like the other rows' labels")
    return Times(np.array(labels, object), {})
