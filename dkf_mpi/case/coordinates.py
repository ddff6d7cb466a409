"""Tables of places: an id, then x[,y[,z]] or lon,lat."""

from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import dense
from dkf_mpi.case.sheets import Sheet
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Points, on_globe

_LONGITUDE = ("lon", "long", "lng", "longitude")
_LATITUDE = ("lat", "latitude")


class Places(NamedTuple):
    points: Points
    ids: list[str] | None


def read_places(sources: Sources, key: str, value: object) -> Places:
    """The places and their ids. Arrays hold the coordinates alone."""
    loaded, name, ids = sources.load(key, value), sources.name(key, value), None
    if isinstance(loaded, Sheet):
        points, ids = _from_table(loaded, name)
    else:
        array = np.asarray(dense(loaded), float)
        if not array.size:
            raise InputError(f"{name}: it is empty. Give a row for each place.")
        points = Points(array.reshape(len(np.atleast_1d(array)), -1))
    for bad in np.flatnonzero(~np.isfinite(points.coordinates).all(axis=1))[:1]:
        raise InputError(f"{name}: the place in row {bad} is not finite. Correct it.")
    sources.digests[key] = digest(points.coordinates)
    return Places(points, ids)


def read_coordinates(sources: Sources, key: str, value: object, count: int) -> Points:
    points = read_places(sources, key, value)[0]
    rows, axes = points.coordinates.shape
    if rows != count or not 1 <= axes <= 3:
        name = sources.name(key, value)
        raise InputError(f"{name}: {rows} rows of {axes} coordinates for {count} states. Give each state 1 to 3.")
    return points


def _from_table(sheet: Sheet, name: str) -> tuple[Points, list[str] | None]:
    if sheet.header is None:
        raise InputError(f"{name}: the header is missing. Start with a line such as id,x,y or id,lon,lat.")
    names = [column.lower().partition("(")[0].strip() for column in sheet.header]
    start = int(names[0] not in ("x", "y", "z", *_LONGITUDE, *_LATITUDE))
    values, names = sheet.complete_numbers(start), names[start:]
    ids = [cells[0].strip() for _, cells in sheet.rows()] if start else None
    lon, lat = ([i for i, column in enumerate(names) if column in known] for known in (_LONGITUDE, _LATITUDE))
    if not lon and not lat:
        return Points(values[:, np.argsort(names)] if set(names) <= {"x", "y", "z"} else values), ids
    if len(names) != 2 or len(lon) != 1 or len(lat) != 1:
        raise InputError(f"{name}: the columns are {', '.join(sheet.header)}. On the globe they are id,lon,lat.")
    if np.abs(values[:, lat[0]]).max() > 90:
        raise InputError(f"{name}: a latitude lies beyond ±90. Are lon and lat swapped?")
    return on_globe(values[:, lon[0]], values[:, lat[0]]), ids
