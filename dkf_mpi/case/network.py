"""From [observations] to the observation matrix and the sensors' places."""

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Sparse, compress_columns
from dkf_mpi.case.covariances import read_covariance
from dkf_mpi.case.schema import Observations
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.draws import Purpose, key_for
from dkf_mpi.models.geometry import Geometry, Points
from dkf_mpi.models.grid import Grid, Rings
from dkf_mpi.models.operators import RandomSites, Readout, StoredMatrix, whole


def read_network(
    sources: Sources, section: Observations, states: int, geometry: Geometry | None, seed: int
) -> tuple[Readout, Covariance]:
    H: Readout
    if section.fraction is not None:
        H = RandomSites(max(1, round(section.fraction * states)), states, key_for(seed, Purpose.SITES))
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
    R = read_covariance(sources, "observations", section, H.shape[0], "sensors", lambda: sensor_places(H, geometry))
    return StoredMatrix(_anchored(H.matrix, R)) if isinstance(H, StoredMatrix) else H, R


def sensor_places(H: Readout, geometry: Geometry | None) -> Points | None:
    """Each sensor stands at the weighted centre of the states that it reads."""
    if geometry is None:
        return None
    weights, states = compress_columns(abs(whole(H)))
    total = weights.sum(axis=1)
    return Points(weights @ geometry.points(states) / np.where(total > 0, total, 1)[:, None])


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
