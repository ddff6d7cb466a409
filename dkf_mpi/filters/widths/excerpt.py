"""A part of a system as a system of its own, without inputs and with a zero mean."""

import math

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, restricted, with_columns
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.draws import Sampler
from dkf_mpi.models.geometry import Points, Unplaced
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.model import Model
from dkf_mpi.models.operators import Operator, StoredMatrix
from dkf_mpi.models.system import Initial, System


class _Part(Covariance):
    def __init__(self, whole: Covariance, index: Ints, linked: bool) -> None:
        self._whole = whole
        self._index = index
        self._linked = linked
        self.size = len(index)
        self.correlation = whole.correlation

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self._whole.block(self._index[rows], self._index[columns])

    def band(self, index: Ints, width: int) -> Floats:
        return self._whole.band(self._index[index], width)

    def of_sums(self, weights: Sparse) -> Floats:
        return self._whole.of_sums(with_columns(weights, self._index[weights.indices], self._whole.size))

    def sampler(self, index: Ints) -> Sampler:
        return self._whole.sampler(self._index[index])

    def links(self) -> Sparse | None:
        links = self._whole.links() if self._linked else None
        return None if links is None else links[self._index][:, self._index]


def excerpt(system: System, states: Ints, box: Grid | None) -> tuple[System, Ints]:
    """The system on these states, in their order, and the sensors that read no others."""
    order = np.argsort(states)

    def within(rows: Sparse) -> Sparse:
        return restricted(rows, states[order])[:, np.argsort(order)]

    def matrix(operator: Operator) -> StoredMatrix:
        return StoredMatrix(within(operator.rows(states)))

    def part(covariance: Covariance, index: Ints) -> Covariance:
        if isinstance(covariance, Diagonal):
            return Diagonal(covariance.variance[index])
        return _Part(covariance, index, linked=index is not states or system.geometry.elements is None)

    sensors = system.model.H.readers(states)
    rows = system.model.H.rows(sensors)
    sensors = sensors[np.diff(within(rows).indptr) == np.diff(rows.indptr)]
    geometry = box or (Points(system.geometry.points(states)) if system.geometry.placed else Unplaced(len(states)))
    model = system.model
    small = Model(
        F=matrix(model.F),
        E=None if model.E is None else matrix(model.E),
        Q=part(model.Q, states),
        H=StoredMatrix(within(model.H.rows(sensors))),
        R=part(model.R, sensors),
    )
    initial = Initial(np.zeros(len(states)), part(system.initial.covariance, states))
    return System.constant(geometry, small, initial), sensors


def surroundings(near: Neighborhood, centre: int, size: int) -> tuple[Ints, Grid | None]:
    """About so many states around one, sorted; on a grid they fill a box, which comes with them."""
    grid = near.structure.geometry.lattice
    if size >= near.structure.states:
        return np.arange(near.structure.states), grid
    if grid is None:
        states = np.array([centre])
        while len(states) < size and len(grown := near.grow(states, 1)) > len(states):
            states = distinct(np.concatenate([states, np.setdiff1d(grown, states)[: size - len(states)]]))
        return states, None
    sides = [1] * len(grid.shape)
    room = float(size)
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
