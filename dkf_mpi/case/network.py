"""From [observations] to the observation matrix and the sensors' places."""

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Sparse, listing
from dkf_mpi.case.coordinates import read_places
from dkf_mpi.case.covariances import read_covariance
from dkf_mpi.case.formulas import evaluate
from dkf_mpi.case.schema import Observations
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.stations import readings_at
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.draws import Purpose, key_for
from dkf_mpi.models.fem.assembly import load_vector
from dkf_mpi.models.fem.operators import Space
from dkf_mpi.models.geometry import Geometry, Points, as_places
from dkf_mpi.models.grid import Grid, Rings
from dkf_mpi.models.operators import RandomSites, Readout, StoredMatrix, sensor_places, whole


def read_network(
    sources: Sources, section: Observations, states: int, geometry: Geometry | None, seed: int
) -> tuple[Readout, Covariance, list[str] | None]:
    """H, R, and the sensors' ids if a table of stations gives them."""
    H: Readout
    ids = None
    if section.fraction is not None:
        H = RandomSites(max(1, round(section.fraction * states)), states, key_for(seed, Purpose.SITES))
    elif section.H is None:
        matrix, ids = _placed(sources, section, states, geometry)
        H = StoredMatrix(matrix)
    else:
        H = StoredMatrix(sources.matrix("observations.H", section.H))
        if H.shape[1] != states:
            raise InputError(
                f"{sources.name('observations.H', section.H)}: it is {H.shape[0]} × {H.shape[1]}, but the "
                f"model has {states} states. It needs a row a sensor and a column a state."
            )
    if section.wrap:
        if not (isinstance(geometry, Grid) and geometry.periodic):
            raise InputError('observations.wrap: it needs a grid with boundary = "periodic". Leave it out.')
        geometry = Rings(geometry)
    R = read_covariance(sources, "observations", section, H.shape[0], "sensors", lambda: _as_points(H, geometry))
    return StoredMatrix(_anchored(H.matrix, R)) if isinstance(H, StoredMatrix) else H, R, ids


def _placed(
    sources: Sources, section: Observations, states: int, geometry: Geometry | None
) -> tuple[Sparse, list[str] | None]:
    """The stations' rows, then the integrals'."""
    rows, ids = [], None
    if section.stations is not None:
        name = sources.name("observations.stations", section.stations)
        if geometry is None:
            raise InputError(f"{name}: stations need the states' places. Give model.coordinates.")
        places, ids = read_places(sources, "observations.stations", section.stations)
        given, needed = places.coordinates.shape[1], geometry.points(np.arange(1)).shape[1]
        if given != needed:
            raise InputError(
                f"{name}: its coordinates are not of the model's kind. Give the same axes: x[,y[,z]], or lon,lat."
            )
        H, outside = readings_at(as_places(geometry, places.coordinates), geometry, states)
        if outside.any():
            lost, first = np.array(ids or range(len(outside)))[outside], places.coordinates[outside][0].tolist()
            raise InputError(
                f"{name}: stations {listing(lost)} lie outside the domain, the first at {first}. Move or remove them."
            )
        rows.append(H)
    if section.integrals is not None:
        if not isinstance(geometry, Space):
            raise InputError('observations.integrals: they need kind = "fem". Give H instead.')
        mesh = geometry.mesh
        weights = (evaluate("observations.integrals", formula, mesh.nodes) for formula in section.integrals)
        rows.append(geometry.on_field(0, sp.csr_array([load_vector(mesh, mesh.cells, weight) for weight in weights])))
        ids = ids and ids + [f"integral{number}" for number in range(len(section.integrals))]
    return sp.vstack(rows, format="csr"), ids


def _as_points(H: Readout, geometry: Geometry | None) -> Points | None:
    return None if geometry is None else Points(sensor_places(whole(H), geometry, around=False))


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
