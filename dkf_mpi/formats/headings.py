"""What a column holds, as the words of its heading tell: SITE_LATITUDE, dec_lat_va and geoBreite are latitudes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dkf_mpi.formats.names import LATITUDE, LONGITUDE, STATION_NAMES, plain

_GLUED = "(stn|sta|site|station|geo|dec|dd|gps|x|y)?({})(dd|deg|dec|decdeg|degrees|n|s|e|w)?"
_AXES = {
    "lon": re.compile(_GLUED.format("long?|lng") + r"|\w*longt?itud\w*|lengtegraad"),
    "lat": re.compile(_GLUED.format("lat") + r"|\w*latt?itud\w*|breedtegraad"),
    "x": re.compile(r"(utm|coord|pos)?x(coord\w*|pos|utm|km)?|eastings?|rechtswert"),
    "y": re.compile(r"(utm|coord|pos)?y(coord\w*|pos|utm|km)?|northings?|hochwert"),
    "z": re.compile(r"(coord|pos)?z(coord\w*|pos|km)?"),
}
#: Breite and Länge alone are also a width and a length
_GERMAN = {"lon": re.compile(r"geo\w*l(ä|ae|a)nge|l(ä|ae)ngengrad"), "lat": re.compile(r"geo\w*breite|breitengrad")}
_EXACT = {"lon": LONGITUDE, "lat": LATITUDE, "x": ("x",), "y": ("y",), "z": ("z",)}
_FLAG = {"flag", "flags", "qc", "qa", "qn", "quality", "qualifier", "attributes", "validity", "verification", "cd"}
_ERROR = {"error", "err", "accuracy", "acy", "precision", "uncertainty", "sd", "std"}
_ABOUT = _ERROR | {"datum", "name", "term", "source"}
#: part of a northward heading, what the eastward one has in its place, and whether they are degrees
_PAIRS = (
    ("lat", ("lon", "long", "lng"), True),
    ("^breite$", ("länge", "laenge"), True),
    ("^north(?=_|$)", ("east",), False),
    ("^n$", ("e",), False),
)
_SIDE = {"hem", "hemi", "hemisphere", "dir", "direction", "ns", "ew"}
_DECIMAL = {"dec", "dd", "decimal", "wgs"}
_HEIGHT = {"height", "h", "elevation", "elev", "altitude", "alt", "depth", "level", "hoehe", "höhe"}
_STATION = {"station", "stations", "site", "stn", "sta", "sensor", "location", "gauge", "gage", "wmo", "icao", "staid"}
_IDENTIFIER = {"id", "no", "nr", "num", "number", "code", "index", "key"}
_INSTRUMENT = {"instrument", "poc", "sensor", "device", "monitor", "probe", "channel", "serial", "replicate", "sampler"}
_INSTRUMENT |= {"inst", "instr", "logger", "analyzer", "analyser"}
_QUANTITY = {"parameter", "variable", "element", "pollutant", "species", "unit", "units"}
#: ids that agencies spread over columns: each part's names, and the figures that it is padded to
_SPREAD_IDS = (
    ((("state_code",), 2), (("county_code",), 3), (("site_num", "site_number"), 4)),
    ((("usaf",), 6), (("wban",), 5)),
)


class IdColumn(NamedTuple):
    """One column of ids, or the several that make an id together."""

    heading: str
    parts: tuple[int, ...]
    widths: tuple[int, ...] = (0,)


def words(heading: str) -> list[str]:
    """In lower case, and without what stands in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", heading)
    return re.findall(r"[^\W\d_]+|\d+", plain(spaced))


def axis_columns(header: Sequence[str], axis: str) -> list[int]:
    """The columns that could be this coordinate. A bare name goes before others, and decimal degrees before others."""
    exact = [at for at, heading in enumerate(header) if plain(heading) in _EXACT[axis]]
    found = exact or [at for at, heading in enumerate(header) if axes_in(heading) == [axis]]
    beside = angle_parts(header, axis) if len(found) > 1 else []
    found = [at for at in found if at not in beside and not _SIDE & set(words(header[at]))] or found
    return [at for at in found if _DECIMAL & set(words(header[at]))] or found


def paired_columns(header: Sequence[str]) -> tuple[list[int], bool] | None:
    """Two headings that are coordinates only together, as monitorlat and monitorlon; and whether they are degrees."""
    names = [plain(heading) for heading in header]
    for north, easts, globe in _PAIRS:
        for at, name in enumerate(names):
            if (_ERROR | _FLAG) & set(words(name)) or not re.search(north, name):
                continue
            for partner in (re.sub(north, east, name) for east in easts):
                if partner in names:
                    return [names.index(partner), at], globe
    return None


def axes_in(heading: str) -> list[str]:
    parts = words(heading)
    if parts[1:] in (["wgs", "84"], ["4326"]) and parts[0] in ("x", "y"):
        return ["lon" if parts[0] == "x" else "lat"]
    if (_ABOUT | _FLAG) & set(parts):
        return []
    found = [axis for axis, form in _AXES.items() if any(map(form.fullmatch, parts))]
    found += [axis for axis, form in _GERMAN.items() if form.fullmatch("".join(parts))]
    return [axis for axis in found if axis in _GERMAN] or found  # as in "Y_LAT"


def counts_backwards(heading: str) -> bool:
    """Degrees west or south, as in "lon (°W)" and "LAT_S"."""
    return bool(re.search(r"(?<![a-z/])(deg(rees)?)?(w|west|s|south)\W*$", heading.casefold()))


def in_radians(heading: str) -> bool:
    return bool(re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", heading.casefold()))


def angle_parts(header: Sequence[str], axis: str) -> list[int]:
    """The columns with a coordinate's minutes and seconds, as far as there are such."""
    parts: list[int] = []
    if any(axes_in(each) == [axis] and "max" in words(each) for each in header):  # then lat_min is the least
        return parts
    for names in (("min", "mins", "minute", "minutes"), ("sec", "secs", "second", "seconds")):
        found = [at for at, each in enumerate(header) if axes_in(each) == [axis] and words(each)[-1] in names]
        parts += found[:1]
    return parts


def is_height(heading: str) -> bool:
    return bool(_HEIGHT & set(words(heading)))


def is_flag(heading: str) -> bool:
    return bool(_FLAG & set(words(heading)))


def is_identifier(heading: str) -> bool:
    return plain(heading) in STATION_NAMES or bool((_STATION | _IDENTIFIER) & set(words(heading)))


def is_instrument(heading: str) -> bool:
    parts = set(words(heading)) - _IDENTIFIER - {"name"}
    return bool(parts) and (parts <= _INSTRUMENT or parts in ({"sampling", "point"}, {"samplingpoint"}))


def is_quantity(heading: str) -> bool:
    """Such a column says what was measured, or in which unit."""
    return bool(_QUANTITY & set(words(heading)))


def station_columns(header: Sequence[str]) -> list[IdColumn]:
    """The columns whose names say that they hold stations, the likeliest first."""
    names = [plain(heading) for heading in header]
    found = [IdColumn(header[at], (at,)) for name in STATION_NAMES for at in range(len(names)) if names[at] == name]
    for spread in _SPREAD_IDS:
        parts = tuple(at for spellings, _ in spread for at, name in enumerate(names) if name in spellings)
        if len(parts) == len(spread):
            found.insert(0, IdColumn(" + ".join(header[at] for at in parts), parts, tuple(w for _, w in spread)))
    taken = {at for column in found for at in column.parts}
    for at, heading in enumerate(header):
        said = set(words(heading))
        if at not in taken and said & _STATION and said & _IDENTIFIER:
            found.append(IdColumn(heading, (at,)))
    return found
