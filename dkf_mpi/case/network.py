"""From [observations] to the observation matrix and the sensors' places."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Ints, Sparse, listing
from dkf_mpi.case.coordinates import Places
from dkf_mpi.case.covariances import read_covariance
from dkf_mpi.case.formulas import evaluate
from dkf_mpi.case.keys.schema import Observations
from dkf_mpi.case.sources import Sources, is_path
from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import positions
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.draws import Purpose, key_for
from dkf_mpi.models.fem.assembly import load_vector
from dkf_mpi.models.geometry import Geometry, Points, Unplaced
from dkf_mpi.models.operators import RandomSites, Readout, StoredMatrix, sensor_places, whole


class Network(NamedTuple):
    H: Readout
    R: Covariance
    ids: list[str] | None
    outside: Ints  # the stations beyond the domain, which read nothing
    sites: list[str] | None = None  # each sensor's station, if some station has several


def read_network(
    sources: Sources, section: Observations, stations: Places | None, states: int, geometry: Geometry, seed: int
) -> Network:
    H: Readout
    ids = None
    outside = np.zeros(0, np.int64)
    if section.fraction is not None:
        H = RandomSites(max(1, round(section.fraction * states)), states, key_for(seed, Purpose.SITES))
    elif section.H is None:
        matrix, ids, outside = _placed(sources, section, stations, geometry)
        H = StoredMatrix(matrix)
    else:
        H = StoredMatrix(sources.matrix("observations.H", section.H))
        if H.shape[1] != states:
            raise InputError(
                f"{sources.name('observations.H', section.H)}: it is {H.shape[0]} × {H.shape[1]}, but the "
                f"model has {states} states. It needs a row a sensor and a column a state."
            )
    if section.wrap:
        if not geometry.periodic:
            raise InputError('observations.wrap: it needs a grid with boundary = "periodic". Leave it out.')
        geometry = geometry.for_kernel(wrap=True)
    if stations is not None and section.matrix is None:
        section = section.model_copy(update={"variance": _by_station(sources, section, stations, ids, H.shape[0])})
    R = read_covariance(sources, "observations", section, H.shape[0], "sensors", lambda: _as_points(H, geometry))
    sites = stations.sites + ids[len(stations.sites) :] if stations and stations.sites and ids else None
    return Network(StoredMatrix(_anchored(H.matrix, R)) if isinstance(H, StoredMatrix) else H, R, ids, outside, sites)


def _by_station(sources: Sources, section: Observations, stations: Places, ids: list[str] | None, count: int) -> object:
    """The variance from the stations' own column, where that is filled, or from a table matched by id."""
    key = "observations.variance"
    variance = section.variance
    table = sources.load(key, variance) if ids and is_path(variance) else None
    if ids and isinstance(table, Sheet) and table.width == 2:
        names = [cells[0].strip() for _, cells in table.rows()]
        rows = np.array(positions(ids, names))
        if stations.sites:  # a station's row serves all its instruments
            rows = np.where(rows < 0, positions(stations.sites + ids[len(stations.sites) :], names), rows)
        if rows.min() >= 0:
            variance = table.complete_numbers(skipped=[0])[rows, 0]
        elif rows.max() >= 0 and names != [str(number) for number in range(count)]:
            raise InputError(f"{sources.name(key, variance)}: no row for {listing(np.array(ids)[rows < 0])}. Add them.")
    if stations.variance is None and variance is not None:
        return variance
    own = np.full(count, np.nan)
    own[: len(stations.points.coordinates)] = np.nan if stations.variance is None else stations.variance
    if variance is not None:
        return np.where(np.isnan(own), sources.vector(key, variance, count, "sensors"), own)
    if np.isnan(own).any():
        raise InputError(f"{key} is missing; add it, or give every station one in a column named variance.")
    return own


def _station_rows(name: str, stations: Places, geometry: Geometry) -> tuple[Sparse, Flags]:
    points = stations.points
    needed = geometry.points(np.arange(1)).shape[1]
    places = points.coordinates
    if geometry.globe and places.shape[1] in (2, 3):
        places = places if places.shape[1] == 2 else geometry.as_places(places)
    elif places.shape[1] != needed and (points.globe or stations.named_axes != needed):
        raise InputError(
            f"{name}: its coordinates are not of the model's kind. Give the same axes: x[,y[,z]], or lon,lat."
        )
    return geometry.interpolation(places[:, :needed])


def _placed(
    sources: Sources, section: Observations, stations: Places | None, geometry: Geometry
) -> tuple[Sparse, list[str] | None, Ints]:
    """The stations' rows, then the integrals'."""
    rows = []
    ids = None
    outside = np.zeros(0, bool)
    if stations is not None:
        name = sources.name("observations.stations", section.stations)
        ids = stations.ids
        if not geometry.placed:
            raise InputError(f"{name}: stations need the states' places. Give model.coordinates.")
        H, outside = _station_rows(name, stations, geometry)
        if outside.any():
            first = stations.points.as_places(stations.points.coordinates[outside])[0].tolist()
            lost = listing(np.array(ids or range(len(outside)))[outside])
            fact = f"{name}: stations {lost} lie outside the domain, the first at {first}"
            if outside.all():
                raise InputError(f"{fact}. That is all of them: check the units, and the order of the axes.")
            sources.warnings.append(f"{fact}; their values are not used")
            H = sp.csr_array(sp.diags_array(1.0 * ~outside) @ H)
            H.eliminate_zeros()
        rows.append(H)
    if section.integrals is not None:
        if (space := geometry.elements) is None:
            raise InputError('observations.integrals: they need kind = "fem". Give H instead.')
        mesh = space.mesh
        weights = (evaluate("observations.integrals", formula, mesh.nodes) for formula in section.integrals)
        rows.append(space.on_field(0, sp.csr_array([load_vector(mesh, mesh.cells, weight) for weight in weights])))
        ids = ids and ids + [f"integral{number}" for number in range(len(section.integrals))]
    return sp.vstack(rows, format="csr"), ids, np.flatnonzero(outside)


def _as_points(H: Readout, geometry: Geometry) -> Geometry:
    return Points(sensor_places(whole(H), geometry, around=False)) if geometry.placed else Unplaced(H.shape[0])


def _anchored(H: Sparse, R: Covariance) -> Sparse:
    """Gives each empty row a stored zero: a sensor is found, and its likelihood counted, through its states."""
    empty = np.diff(H.indptr) == 0
    if not empty.any():
        return H
    groups = np.arange(H.shape[0]) if R.groups is None else R.groups
    anchors = np.zeros(H.shape[0], np.int64)
    anchors[groups[~empty]] = H.indices[H.indptr[:-1][~empty]]
    at = H.indptr[:-1][empty]
    starts = H.indptr + np.concatenate([[0], np.cumsum(empty)])
    parts = np.insert(H.data, at, 0), np.insert(H.indices, at, anchors[groups[empty]]), starts
    return sp.csr_array(parts, shape=H.shape)
