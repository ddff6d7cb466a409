"""A part of a system as a system of its own, without inputs and with a zero mean."""

import math

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, restricted
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.draws import Sampler
from dkf_mpi.models.fem.operators import Space
from dkf_mpi.models.geometry import Geometry, Points
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.operators import Operator, StoredMatrix
from dkf_mpi.models.system import System


class _Part(Covariance):
    def __init__(self, whole: Covariance, index: Ints, linked: bool) -> None:
        self._whole, self._index, self._linked = whole, index, linked
        self.size, self.correlation = len(index), whole.correlation

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self._whole.block(self._index[rows], self._index[columns])

    def band(self, index: Ints, width: int) -> Floats:
        return self._whole.band(self._index[index], width)

    def sampler(self, index: Ints) -> Sampler:
        return self._whole.sampler(self._index[index])

    def links(self) -> Sparse | None:
        links = self._whole.links() if self._linked else None
        return None if links is None else links[self._index][:, self._index]


def excerpt(system: System, states: Ints, geometry: Geometry | None) -> tuple[System, Ints]:
    """The system on these states, in their order, and the sensors that read no others."""
    order = np.argsort(states)

    def within(rows: Sparse) -> Sparse:
        return restricted(rows, states[order])[:, np.argsort(order)]

    def matrix(operator: Operator) -> StoredMatrix:
        return StoredMatrix(within(operator.rows(states)))

    def part(covariance: Covariance, index: Ints) -> Covariance:
        if isinstance(covariance, Diagonal):
            return Diagonal(covariance.variance[index])
        return _Part(covariance, index, linked=index is not states or not isinstance(system.geometry, Space))

    sensors = system.H.readers(states)
    rows = system.H.rows(sensors)
    sensors = sensors[np.diff(within(rows).indptr) == np.diff(rows.indptr)]
    if geometry is None and system.geometry is not None:
        geometry = Points(system.geometry.points(states))
    small = System(
        F=matrix(system.F),
        E=None if system.E is None else matrix(system.E),
        geometry=geometry,
        B=None,
        Q=part(system.Q, states),
        H=StoredMatrix(within(system.H.rows(sensors))),
        R=part(system.R, sensors),
        initial_mean=np.zeros(len(states)),
        initial_covariance=part(system.initial_covariance, states),
        solver_options="",
    )
    return small, sensors


def surroundings(near: Neighborhood, system: System, centre: int, size: int) -> tuple[Ints, Grid | None]:
    """About so many states around one, sorted; on a grid they fill a box, which comes with them."""
    grid = system.geometry
    if size >= system.states:
        return np.arange(system.states), grid if isinstance(grid, Grid) else None
    if not isinstance(grid, Grid):
        states = np.array([centre])
        while len(states) < size and len(grown := near.grow(states, 1)) > len(states):
            states = distinct(np.concatenate([states, np.setdiff1d(grown, states)[: size - len(states)]]))
        return states, None
    sides, room = [1] * len(grid.shape), float(size)
    for done, axis in enumerate(np.argsort(grid.shape, kind="stable")):
        sides[axis] = min(grid.shape[axis], math.floor(room ** (1 / (len(sides) - done)) + 1e-9))
        room /= sides[axis]
    at = (int(along[0]) for along in grid.subscripts(np.array([centre])))
    starts = (min(max(a - side // 2, 0), count - side) for a, side, count in zip(at, sides, grid.shape, strict=True))
    box = np.ix_(*(start + np.arange(side) for start, side in zip(starts, sides, strict=True)))
    found = grid.states(np.ravel_multi_index(box, grid.shape))
    if grid.periodic and any(side == count > 1 for side, count in zip(sides, grid.shape, strict=True)):
        return found[found >= 0], None  # it wraps along some axes only, which a grid cannot
    return found[found >= 0], Grid(tuple(sides), grid.spacing, False, None if grid.mask is None else found >= 0)
