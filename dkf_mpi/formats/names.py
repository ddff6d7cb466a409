"""What people call their columns and arrays, and how two spellings of a name are matched."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from dkf_mpi.errors import InputError

LONGITUDE = ("lon", "long", "lng", "longitude")
LATITUDE = ("lat", "latitude")
AXIS_NAMES = ("x", "y", "z", *LONGITUDE, *LATITUDE)
TIME_NAMES = ("date", "datetime", "date_time", "timestamp", "time", "t", "step", "datum")
DATE_PARTS = (
    ("year", "yyyy", "yr", "yy"),
    ("month", "mm", "mo", "mon"),
    ("day", "dd", "dy"),
    ("hour", "hh", "hr"),
    ("minute", "min", "mn", "mm"),
    ("second", "sec", "ss"),
)
STATION_NAMES = (
    *("id", "station_id", "stationid", "sensor_id", "site_id", "stn_id"),
    *("station", "sensor", "site", "stn", "station_name", "name"),
)
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
REMARK_NAMES = ("remark", "remarks", "note", "notes", "comment", "comments")


def plain(name: str) -> str:
    """Without letter case, stray spaces, or a unit in brackets."""
    return re.sub(r"[\s-]+", "_", re.split(r"[(\[]", name.casefold())[0].strip())


def positions(wanted: Sequence[str], among: Sequence[str]) -> list[int]:
    """Where each id stands, or -1. An id that is a number also matches by value, as 0042 and 42.0 do."""
    exact = {folded(name): at for at, name in enumerate(among)}
    by_value: dict[str, int] = {}
    for name, at in exact.items():
        by_value[_as_number(name)] = -1 if _as_number(name) in by_value else at
    spelt = map(folded, wanted)
    return [exact.get(name, by_value.get(_as_number(name), -1)) for name in spelt]


def folded(name: str) -> str:
    """An apostrophe in front is a spreadsheet's mark of text, and macOS may write an accent apart from its letter."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split()).removeprefix("'")


def _as_number(name: str) -> str:
    return number[1] if (number := re.fullmatch(r"0*(\d+)(\.0*)?", name)) else name


def choose_name(path: Path, found: Iterable[str], wanted: Sequence[str]) -> str:
    """The first wanted name that is there. An empty name stands for the file's only array."""
    names = list(found)
    for name in wanted:
        if name.strip("/") in names or (not name and len(names) == 1):
            return name.strip("/") or names[0]
    raise InputError(f'{path}: it holds {", ".join(names[:20]) or "no array"}. Name one, as in "{path.name}:NAME".')
