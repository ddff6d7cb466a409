"""Which axis of a variable is its time, and the times along it."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.formats.cf.packing import unpacked
from dkf_mpi.formats.dates import formatted_dates
from dkf_mpi.formats.headings import words
from dkf_mpi.formats.labelled import as_text, direction_of
from dkf_mpi.formats.names import STATION_NAMES, TIME_NAMES
from dkf_mpi.formats.times import Times
from dkf_mpi.formats.zones import written_offset

_CLOCK_NAMES = (*TIME_NAMES, "times", "valid_time")
_COUNTED = re.compile(r"\s(since|after|from|ref)\s+[+-]?\d", re.IGNORECASE)
_UNITS = re.compile(
    r"\s*(\w+)\s+\w+\s+([+-]?\d{1,5}-\d\d?(?:-\d\d?)?|\d{4}(?:\d{4}|/\d\d?/\d\d?)?)(?![\d/]|-\d{4})"
    r"(?:(?:\s+|[T_])(\d\d?(?::\d\d?){0,2}(?:\.\d*)?))?\s*(.*?)\s*"
)
_OF_A_RECORD = {"start", "end", "begin", "first", "last"}


def is_clock_name(name: object) -> bool:
    return str(name).lower() in _CLOCK_NAMES


def clock_rank(name: str, variable: Any) -> int:
    """How sure it is that a variable tells the time of the readings; 0 if it tells no time at all."""
    declared = variable.attrs.get("axis") == "T" or variable.attrs.get("standard_name") == "time"
    dated = _is_counted(variable.attrs) or variable.dtype.kind == "M" or _is_cftime(variable)
    if not (declared or dated or is_clock_name(name)):
        return 0
    return 1 + 4 * dated + 4 * declared + 2 * is_clock_name(name) + 2 * (variable.dims == (name,))


def find_clock(variables: Mapping[str, Any], axes: tuple[str, ...]) -> tuple[str | None, str | None]:
    """The axis of time and its variable. A date that each station has, such as that of its opening, is not one."""
    ranks = {
        name: clock_rank(name, variable)
        for name, variable in variables.items()
        if variable.ndim == 1 and variable.dims[0] in axes
    }
    clocks = [name for name in ranks if ranks[name]]
    clocks.sort(key=lambda name: (-ranks[name], bool(_OF_A_RECORD & set(words(name)))))
    named = next((axis for axis in axes if is_clock_name(axis)), None)
    for name in clocks:
        axis = variables[name].dims[0]
        if len(axes) > 1 and _of_stations(variables, axis, name):
            continue
        if named is None or is_clock_name(axis) or is_clock_name(name) or name == axis:
            return axis, name
    return named, None


def _of_stations(variables: Mapping[str, Any], axis: str, clock: str) -> bool:
    """Whether an axis is named for stations, or has their ids or places beside a date that is not called the time."""
    if axis.lower().lstrip("n_").startswith(("station", "sensor", "site")):
        return True
    if is_clock_name(axis) or is_clock_name(clock) or clock == axis:
        return False
    along = [(name, variable) for name, variable in variables.items() if variable.dims == (axis,)]
    return any("cf_role" in v.attrs or name.lower() in STATION_NAMES or direction_of(name) for name, v in along)


def _is_counted(attributes: Mapping[str, Any]) -> bool:
    return bool(_COUNTED.search(str(attributes.get("units", ""))))


def read_times(where: str, variable: Any) -> Times | None:
    """What is written as text or as in 20240131 stays text, to be read as a table's labels are."""
    stamps = variable.to_numpy()
    attributes = variable.attrs
    if _is_cftime(variable):
        import cftime

        attributes = {"units": "days since 1970-01-01", "calendar": stamps[0].calendar}
        stamps = cftime.date2num(stamps, **attributes)
    if stamps.dtype.kind in "OSUT":
        return Times(np.array(as_text(stamps), object), {})
    stamps = stamps / np.timedelta64(1, "s") if stamps.dtype.kind == "m" else unpacked(stamps, attributes)
    if (at := first_true(~np.isfinite(stamps))) is not None:
        raise InputError(f"{where}: the time at index {at} is missing. Fill it in.")
    if not len(stamps):
        return None
    if stamps.dtype.kind == "M":
        return Times.of_dates(stamps)
    if not _is_counted(attributes):
        return _from_numbers(stamps, str(attributes.get("units", "")))
    return _from_counts(where, stamps, str(attributes["units"]), str(attributes.get("calendar", "standard")).lower())


def _is_cftime(variable: Any) -> bool:
    return variable.dtype == object and variable.size > 0 and hasattr(variable.to_numpy().flat[0], "calendar")


def _from_numbers(stamps: Array, units: str) -> Times:
    if "%Y%m%d.%f" in units and not np.isnat(days := formatted_dates(as_text(stamps // 1), "%Y%m%d").values).any():
        return Times.of_dates(days + np.round(stamps % 1 * 86_400).astype("timedelta64[s]"))
    compact = "%Y" in units or (stamps.min() > 1e5 and (not units or "yy" in units.lower()))
    return Times(np.array(as_text(stamps), object), {}) if compact else Times.of_numbers(stamps)


def _from_counts(where: str, counts: Array, units: str, calendar: str) -> Times:
    """In a model's calendar they stay counts, since its days are not the world's."""
    import xarray

    units = _plain_units(where, units)
    if start := re.match(r"(month|year)s? since (\d{4})-(\d+)", units):  # xarray refuses these, though files use them
        months = np.floor(counts * (12 if start[1] == "year" else 1) + 1e-3).astype(np.int64)
        return Times.of_dates(np.datetime64(f"{start[2]}-{start[3]:0>2}") + months)
    attributes = {"units": units, "calendar": calendar}
    counts = counts.astype(float) if counts.dtype.kind == "f" else counts
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = xarray.decode_cf(xarray.Dataset({"t": ("row", counts, attributes)}))["t"].to_numpy()
    except (ValueError, OverflowError):
        raise InputError(
            f"{where}: the time's units and calendar, {units!r} and {calendar!r}, are not those of CF. Correct them."
        ) from None
    return Times.of_dates(dates) if dates.dtype.kind == "M" else Times(counts.astype(float), attributes)


def _plain_units(where: str, units: str) -> str:
    """Left to themselves, pandas takes the sign in UTC+2 the wrong way round, and cftime drops what it cannot read."""
    if (parts := _UNITS.fullmatch(units)) is None:
        raise InputError(f"{where}: the time's units, {units!r}, are unclear. Write them as in days since 2024-01-31.")
    plain = f"{parts[1].lower()} since {parts[2]}" + (f" {parts[3]}" if parts[3] else "")
    zone = parts[4].upper()
    if zone in ("", "Z", "UT", "UTC", "GMT"):
        return plain
    if (seconds := written_offset("+" * zone[0].isdecimal() + zone.removesuffix("UTC").strip())) is None:
        raise InputError(f"{where}: the time's units name the zone {zone}. Give its offset instead, as in +01:00.")
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{plain}{' 00:00:00' * (not parts[3])} {'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"
