"""Sets of states, given by index, by coordinates or as a region."""

import numpy as np

from dkf_mpi.arrays import Ints, dense, listing
from dkf_mpi.case.coordinates import read_places
from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.targeting import Selection
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.geometry import Geometry


def read_selection(sources: Sources, key: str, value: object, size: int, geometry: Geometry) -> Ints:
    """Distinct indices below `size`, in the order given."""
    if isinstance(value, dict):
        if not geometry.placed:
            raise InputError(f"{key}: picking by place needs coordinates. Give them, or list indices.")
        index = _by_place(sources, key, Document({}, sources.folder, key).validated(Selection, value), size, geometry)
    else:
        loaded = sources.load(key, value)
        given = np.ravel(loaded.complete_numbers() if isinstance(loaded, Sheet) else dense(loaded))
        if given.dtype == bool or not np.all(given % 1 == 0):
            raise InputError(f"{key}: expected whole numbers. For coordinates, write {{ points = [[x, y], …] }}.")
        if len(strays := given[(given < 0) | (given >= size)]):
            raise InputError(f"{key}: {listing(strays)}: out of range. The indices run from 0 to {size - 1}.")
        index = given.astype(np.int64)
    if not len(index):
        raise InputError(f"{key}: it holds no state. Give at least one.")
    values, counts = np.unique(index, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{key}: {listing(values[counts > 1])}: repeated. Give each state once.")
    return index


def _by_place(sources: Sources, key: str, selection: Selection, size: int, geometry: Geometry) -> Ints:
    states = np.arange(size)
    axes = geometry.places(np.arange(1)).shape[1]

    def require_axes(count: int) -> None:
        if count != axes:
            raise InputError(f"{key}: {count} coordinates where the states have {axes}. Give one for each axis.")

    if selection.region is not None:
        require_axes(len(selection.region))
        low, high = np.transpose(selection.region)
        above = geometry.places(states) - low
        width = high - low
        slack = 1e-9 * (abs(low) + abs(high) + 1e-9)
        for axis, period in enumerate((360, np.inf) if geometry.globe else geometry.periods):
            if np.isfinite(period) and (geometry.globe or width[axis] < 0):
                above[:, axis] = (above[:, axis] + slack[axis]) % period - slack[axis]
                width[axis] += period * (width[axis] < 0)
        return states[np.all((above >= -slack) & (above <= width + slack), axis=1)]
    if selection.center is not None and selection.radius is not None:
        require_axes(len(selection.center))
        arms = geometry.apart(geometry.points(states), geometry.as_points(np.array([selection.center])))
        return states[np.linalg.norm(arms, axis=1) <= selection.radius * (1 + 1e-9)]
    given = read_places(sources, f"{key}.points", selection.points).points
    places = given.places(np.arange(len(given.coordinates)))
    require_axes(places.shape[1])
    H, outside = geometry.interpolation(places)
    if outside.any():
        raise InputError(f"{key}: the point {places[outside][0].tolist()} lies outside the domain. Move or remove it.")
    return np.asarray(H.argmax(axis=1), np.int64)
