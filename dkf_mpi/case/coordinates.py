"""Tables of places: an id, then x[,y[,z]] or lon,lat. Columns go by their names."""

import re
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, dense, first_true
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.formats.bulk import read_columns
from dkf_mpi.formats.names import AXIS_NAMES, LATITUDE, LONGITUDE, REMARK_NAMES, STATION_NAMES, plain
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.geometry import Points, on_globe

#: a unit in brackets, as in "lon (°W)"
_WEST_OR_SOUTH = re.compile(r"[(\[]\W*(deg(rees?)?[\W_]*)?(w|west|s|south)\W*$", re.IGNORECASE)


class Places(NamedTuple):
    points: Points
    ids: list[str] | None = None
    variance: Floats | None = None  # from a column of that name, with NaN where it is empty
    named_axes: int | None = None  # how many of the first coordinates are called x, y or z

    @property
    def in_named_axes(self) -> Points:
        """Without further columns, such as a height beside x and y."""
        return Points(self.points.coordinates[:, :2]) if self.named_axes == 2 and not self.points.globe else self.points


def read_places(sources: Sources, key: str, value: object) -> Places:
    """Arrays hold the coordinates alone."""
    loaded = sources.load(key, value)
    name = sources.name(key, value)
    if isinstance(loaded, Sheet):
        places = _from_table(loaded, name, sources.warnings)
    else:
        array = np.asarray(dense(loaded), float)
        if not array.size:
            raise InputError(f"{name}: it is empty. Give a row for each place.")
        places = Places(Points(array.reshape(len(np.atleast_1d(array)), -1)))
    if (bad := first_true(~np.isfinite(places.points.coordinates).all(axis=1))) is not None:
        raise InputError(f"{name}: the place in row {bad} is not finite. Correct it.")
    sources.digests[key] = digest(places.points.coordinates)
    return places


def read_coordinates(sources: Sources, key: str, value: object, count: int) -> Points:
    points = read_places(sources, key, value).points
    rows, axes = points.coordinates.shape
    if rows != count or not 1 <= axes <= 3:
        name = sources.name(key, value)
        raise InputError(f"{name}: {rows} rows of {axes} coordinates for {count} states. Give each state 1 to 3.")
    return points


def _from_table(sheet: Sheet, name: str, warnings: list[str]) -> Places:
    if sheet.header is None:
        raise InputError(f"{name}: the header is missing. Start with a line such as id,x,y or id,lon,lat.")
    names = [plain(column) for column in sheet.header]

    def called(spellings: tuple[str, ...]) -> list[int]:
        return [at for spelling in spellings for at, column in enumerate(names) if column == spelling]

    ids = called(STATION_NAMES[:-2])[:1] or [0][: names[0] not in AXIS_NAMES] or called(STATION_NAMES)[:1]
    lon = called(LONGITUDE)
    lat = called(LATITUDE)
    axes = called(("x", "y", "z"))
    variance = called(("variance",))[:1]
    if (lon or lat) and (len(lon), len(lat)) != (1, 1):
        raise InputError(f"{name}: the columns are {', '.join(sheet.header)}. On the globe they are id,lon,lat.")
    others = [
        at
        for at, column in enumerate(names)
        if at not in ids + axes + variance and column not in ("", *REMARK_NAMES) and sheet.holds_numbers(at)
    ]
    columns = lon + lat or (sorted(axes + others) if others and len(axes) < 2 else axes + others)
    if not columns:
        raise InputError(f"{name}: no column holds coordinates. Name them x, y and z, or lon and lat.")
    if others and not lon and len(axes) < 2:
        warnings.append(
            f"{name}: the columns {', '.join(sheet.header[at] for at in columns)} are taken, in that order, as plain "
            "coordinates, not as degrees. Name them x, y and z to keep this, or lon and lat."
        )
    table = read_columns(sheet, ids, columns + variance, ())
    values = table.numbers[:, : len(columns)]
    if lon:
        values = values * [-1 if _WEST_OR_SOUTH.search(sheet.header[at]) else 1 for at in columns]
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f"{sheet.place(table.lines[row], columns[column])}: a number is missing or NaN. Fill it in.")
    for row in np.flatnonzero(np.any(np.abs(values) > (720, 90), axis=1))[:1] if lon else ():
        raise InputError(
            f"{name}, line {table.lines[row]}: a latitude lies beyond ±90, or a longitude beyond any turn. "
            "Are lon and lat swapped?"
        )
    return Places(
        on_globe(*values.T) if lon else Points(values),
        [table.words[0].cells[code] for code in table.words[0].codes] if ids else None,
        table.numbers[:, -1] if variance else None,
        len(axes) if columns[: len(axes)] == axes else None,
    )
