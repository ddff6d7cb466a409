"""Observation matrices for sensors at given places."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dkf_mpi.arrays import Flags, Floats, Sparse
from dkf_mpi.models.fem.operators import Space
from dkf_mpi.models.geometry import Geometry, embedded, is_globe
from dkf_mpi.models.grid import Grid

_FAR = 3  # times the widest gap between neighbouring states


def readings_at(points: Floats, geometry: Geometry, states: int) -> tuple[Sparse, Flags]:
    """H, and which points lie outside the domain. Meshes and grids interpolate; otherwise the nearest state serves.

    The points are in the user's coordinates.
    """
    if isinstance(geometry, Space):
        weights, outside = geometry.mesh.interpolation(points)
        return geometry.on_field(0, weights), outside
    if isinstance(geometry, Grid):
        return _on_grid(points, geometry)
    places = geometry.points(np.arange(states))
    distance, nearest = KDTree(places).query(embedded(geometry, points))
    apart = np.unique(places, axis=0)
    spacing = KDTree(apart).query(apart, 2)[0][:, 1].max()  # infinite if there is one place
    parts = np.ones(len(points)), nearest, np.arange(len(points) + 1)
    return sp.csr_array(parts, shape=(len(points), states)), distance > _FAR * spacing


def _on_grid(points: Floats, grid: Grid) -> tuple[Sparse, Flags]:
    """Multilinear between the cells' centres; cells beyond an edge or under the mask drop out."""
    at, shape = (points - (grid.origin or 0.0)) / grid.steps, np.array(grid.shape)
    if is_globe(grid):
        at[:, 0] = (at[:, 0] + 0.5) % (360 / grid.steps[0]) - 0.5
    ring = np.isfinite(grid.periods[: len(shape)])
    at = np.where(ring, at % shape, at)
    inside = np.all(ring | ((at >= -0.5) & (at <= shape - 0.5)), axis=1)
    below = np.floor(np.where(inside[:, None], at, 0)).astype(np.int64)
    H = sp.csr_array((len(points), grid.size))
    for corner in itertools.product((0, 1), repeat=len(shape)):
        subscripts = below + corner
        exists = inside & np.all(ring | ((subscripts >= 0) & (subscripts < shape)), axis=1)
        states = grid.states(np.ravel_multi_index(tuple(subscripts.T), grid.shape, mode="wrap"))
        weight = np.prod(1 - np.abs(at - subscripts), axis=1)
        rows = np.flatnonzero(exists & (states >= 0) & (weight > 1e-12))
        H = H + sp.csr_array((weight[rows], (rows, states[rows])), shape=H.shape)
    total = H.sum(axis=1)
    return sp.csr_array(sp.diags_array(1 / np.where(total > 0, total, 1)) @ H), total == 0
