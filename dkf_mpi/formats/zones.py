"""Time zones as people write them, and the way from a local clock to UTC."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from dkf_mpi.arrays import Array, Floats, first_true
from dkf_mpi.errors import InputError

HOUR = 3600.0
#: hours ahead of UTC
_NAMED = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "NZST": 12, "NZDT": 13},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NST": -3.5, "NDT": -2.5, "ADT": -3},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
#: names that several countries use, each with the names beside which it has these hours
_SHARED = {
    "CST": (-6, {"CDT", "EST", "EDT", "MST", "MDT"}),
    "AST": (-4, {"ADT", "EST", "EDT"}),
    "BST": (1, {"GMT"}),
    "IST": (1, {"GMT"}),
}
#: after a point, as in UTC+5.5 and UTC+5.30, which are the same
_MINUTES = {"0": 0, "00": 0, "5": 30, "50": 30, "30": 30, "75": 45, "45": 45}
_OFFSET = r"[+\-−–]\s?\d\d?(?::?\d\d){0,2}"
_AFTER_UTC = rf"(?:UTC?|GMT)\s*(?:[+\-−–]\s?\d\d?[.,]\d\d?|{_OFFSET}|±00?(?::?00)?)"
_PLACE = r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
_NAMES = "|".join(sorted(_NAMED | _SHARED, key=len, reverse=True))
_CLOCK = r"(?:\d:\d\d(?:[.,]\d+)?|\dT\d+)(?:\s*[ap]\.?m\.?)?"
_IN_LABEL = re.compile(
    rf"(?:(?P<clock>{_CLOCK})\s*(?P<bare>{_OFFSET})(?![\d/.-])(?:\s*(?:{_NAMES})\b)?"
    rf"|[\s,]*[(\[]?(?<![a-z])(?P<named>{_PLACE}|{_AFTER_UTC}|{_NAMES})(?![a-z])[)\]]?)"
    r"(?:\s*[(\[].*[)\]])?",  # a gloss, as in (Central European Time)
    re.IGNORECASE,
)
_IN_HEADER = re.compile(rf"(?<![a-z])(?:{_PLACE}|{_AFTER_UTC}|(?!Z|WEST)(?:{_NAMES}))(?![a-z])", re.IGNORECASE)


class BadLabel(ValueError):
    """Carries the label's position and what is wrong with it."""


class Shifts(NamedTuple):
    ahead: Floats  # the seconds by which each label's clock is ahead of UTC
    #: for a label in an hour that summer time's end repeats, the seconds until it comes again; otherwise 0
    again: Floats
    doubts: list[str]


def split_zone(label: str) -> tuple[str, str]:
    """The label without its zone, and the zone, which may be empty."""
    if (found := _IN_LABEL.search(label)) is None:
        return label, ""
    rest = label[: found.start()] + (found["clock"] or "") + label[found.end() :]
    return rest.strip(), (found["bare"] or found["named"]).upper()


def zone_in_header(name: str) -> str:
    """As in "Time (UTC+2)" or "date_gmt"; empty if there is none."""
    return found[0].upper() if (found := _IN_HEADER.search(name)) else ""


def is_zone(text: str) -> bool:
    name = text.strip().upper()
    return name in _NAMED or name in _SHARED or _is_place(name) or written_offset(name) is not None


def find_zone(name: str) -> tzinfo:
    """A place's name in the IANA database, or a fixed offset. CET and the like are fixed only in labels."""
    if (seconds := written_offset(name.strip().upper())) is not None:
        return timezone(timedelta(seconds=seconds))
    if (place := _find_place(name)) is not None:
        return place
    if name.upper() in _NAMED:
        return timezone(timedelta(hours=_NAMED[name.upper()]))
    raise InputError(f'tables.time_zone: {name!r} is unknown. Give a name such as "Europe/Berlin", or "UTC+01:00".')


def shifts_to_utc(clock: Array, zones: list[str], home: tzinfo | None) -> Shifts:
    """`home` is the zone of the labels that name none, or that name one of several meanings."""
    names = set(zones)
    seconds = {name: _offset(name, names) for name in names}
    ahead = np.array([seconds[name] for name in zones], float)
    again = np.zeros(len(zones))
    unsettled = []
    for name in sorted(name for name in names if seconds[name] is None):
        zone = home
        if name and name not in _SHARED and (zone := _find_place(name)) is None:
            raise BadLabel(zones.index(name), f"is in the unknown time zone {name!r}")
        if zone is None:
            unsettled.append(name)
            continue
        rows = np.flatnonzero(np.array(zones) == name)
        first, second = _local_offsets(clock[rows], zone)
        if (at := first_true(np.isnan(first))) is not None:
            raise BadLabel(
                int(rows[at]),
                f"is skipped when summer time starts in {zone}. If the clock keeps one time all year, "
                'set tables.time_zone to its offset, as in "UTC+01:00"',
            )
        ahead[rows] = first
        again[rows] = first - second
    doubts = []
    if any(unsettled):
        doubts.append(f"{unsettled[-1]} stands for several zones, so it is read as UTC. Set tables.time_zone.")
    elif unsettled and np.nan_to_num(ahead).any():
        doubts.append("some times name a zone and others none; those are read as UTC. Set tables.time_zone.")
    return Shifts(np.nan_to_num(ahead), again, doubts)


def offsets_in(zone: tzinfo, instants: Array) -> Floats:
    """The seconds by which the zone's clocks are ahead at these times of UTC."""
    import pandas as pd

    local = pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None)
    return (local.to_numpy() - instants) / np.timedelta64(1, "s")


def _is_place(name: str) -> bool:
    return bool(re.fullmatch(_PLACE, name, re.IGNORECASE))


def _find_place(name: str) -> tzinfo | None:
    return next((ZoneInfo(key) for key in available_timezones() if key.casefold() == name.strip().casefold()), None)


def _local_offsets(clock: Array, zone: tzinfo) -> list[Floats]:
    """When the clock shows each time first, and last; NaN if it never does."""
    import pandas as pd

    index = pd.DatetimeIndex(clock)
    passes = (index.tz_localize(zone, np.full(len(clock), summer), "NaT") for summer in (True, False))
    one, other = ((clock - each.tz_convert(None).to_numpy()) / np.timedelta64(1, "s") for each in passes)
    return [np.maximum(one, other), np.minimum(one, other)]


def _offset(name: str, beside: set[str]) -> float | None:
    if name in _SHARED:
        hours, companions = _SHARED[name]
        return hours * HOUR if companions & beside else None
    return _NAMED[name] * HOUR if name in _NAMED else written_offset(name)


def written_offset(name: str) -> float | None:
    """UTC+2 is two hours ahead, as in ISO 8601. POSIX and dateutil read it the other way."""
    parts = re.fullmatch(r"(?:UTC?|GMT)?\s*([+\-−–±])\s?(\d\d?)(?::?([0-5]\d)(?::00)?|[.,](\d\d?))?", name)
    if parts is None or int(parts[2]) > 15 or (parts[4] and parts[4] not in _MINUTES):
        return None
    minutes = _MINUTES[parts[4]] if parts[4] else int(parts[3] or 0)
    return (1 if parts[1] == "+" else -1) * (int(parts[2]) * HOUR + minutes * 60)
