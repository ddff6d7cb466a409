"""Which axis of a variable is its time, and the times along it."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.formats.cf.packing import unpacked
from dkf_mpi.formats.labelled import as_text
from dkf_mpi.formats.names import TIME_NAMES
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.times import Times, parse_times
from dkf_mpi.formats.zones import BadLabel

_CLOCK_NAMES = (*TIME_NAMES, "times", "valid_time")
_OFFSET = re.compile(r"(?:(?<=:\d\d)|(?<=\.0)|\s)\s*(?:UTC|GMT)?\s*([+-])(\d\d?):?(\d\d)?\s*$", re.IGNORECASE)
_ZONE = re.compile(r"\d\s+(?!UTC|GMT|UT\b)([A-Z]{3,5})\s*$")


def is_clock_name(name: object) -> bool:
    return str(name).lower() in _CLOCK_NAMES


def clock_rank(name: str, variable: Any) -> int:
    """How sure it is that a variable tells the time of the readings; 0 if it tells no time at all."""
    declared = variable.attrs.get("axis") == "T" or variable.attrs.get("standard_name") == "time"
    dated = " since " in str(variable.attrs.get("units", "")) or variable.dtype.kind == "M" or _is_cftime(variable)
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
    clocks = sorted((name for name in ranks if ranks[name]), key=lambda name: -ranks[name])
    named = next((axis for axis in axes if is_clock_name(axis)), None)
    for name in clocks:
        axis = variables[name].dims[0]
        if named is None or is_clock_name(axis) or is_clock_name(name) or name == axis:
            return axis, name
    return named, None


def read_times(where: str, variable: Any) -> Times | None:
    stamps = variable.to_numpy()
    attributes = variable.attrs
    if _is_cftime(variable):
        import cftime

        attributes = {"units": "days since 1970-01-01", "calendar": stamps[0].calendar}
        stamps = cftime.date2num(stamps, **attributes)
    if stamps.dtype.kind in "OSUT":
        return _from_text(where, as_text(stamps))
    stamps = stamps / np.timedelta64(1, "s") if stamps.dtype.kind == "m" else unpacked(stamps, attributes)
    if (at := first_true(~np.isfinite(stamps))) is not None:
        raise InputError(f"{where}: the time at index {at} is missing. Fill it in.")
    if not len(stamps):
        return None
    if stamps.dtype.kind == "M":
        return Times.of_dates(stamps)
    if " since " not in str(attributes.get("units", "")):
        return _from_text(where, as_text(stamps)) if "%Y" in str(attributes.get("units")) else Times.of_numbers(stamps)
    return _from_counts(where, stamps, str(attributes["units"]), str(attributes.get("calendar", "standard")).lower())


def _is_cftime(variable: Any) -> bool:
    return variable.dtype == object and variable.size > 0 and hasattr(variable.to_numpy().flat[0], "calendar")


def _from_text(where: str, labels: list[str]) -> Times:
    try:
        return parse_times(labels, TableOptions())
    except BadLabel as error:
        raise InputError(f"{where}: the time {labels[error.args[0]]!r} is unclear. Write it as 2024-01-31.") from None


def _from_counts(where: str, counts: Array, units: str, calendar: str) -> Times:
    """In a model's calendar they stay counts, since its days are not the world's."""
    import xarray

    if start := re.match(r"(month|year)s? since (\d{4})-(\d+)", units):  # xarray refuses these, though files use them
        months = np.floor(counts * (12 if start[1] == "year" else 1) + 1e-3).astype(np.int64)
        return Times.of_dates(np.datetime64(f"{start[2]}-{start[3]:0>2}") + months)
    if zone := _ZONE.search(units):
        raise InputError(f"{where}: the time's units name the zone {zone[1]}. Give its offset instead, as in +01:00.")
    # pandas would take the sign in UTC+2 the wrong way round, and cftime would drop it.
    units = _OFFSET.sub(lambda offset: f" {offset[1]}{offset[2]:0>2}:{offset[3] or '00'}", units)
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
