"""A part of a system as a system of its own, without inputs and with a zero mean."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from dkf_mpi.arrays import Ints, Sparse, compress_columns, distinct, restricted
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.models.covariance import Covariance, Diagonal, Explicit, Factored
from dkf_mpi.models.geometry import Geometry, Points, Unplaced
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.layers import ByField, Layers, Part, by_field
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator, StoredMatrix
from dkf_mpi.models.scaled import Scaled, scaled
from dkf_mpi.models.system import Initial, System, typical_steps

_MANY = 16_384  # components


def excerpt(system: System, states: Ints, box: Grid | None, steps: int = 1) -> tuple[System, Ints]:
    """The system on these states, in their order, and the sensors that read no others.

    With named fields, the states are those of some nodes, field by field. A model that changes is taken at so
    many typical steps, and a function by its Jacobian at the initial mean.
    """
    nodes = states[: len(states) // system.geometry.layers]
    order = np.argsort(states)

    def within(rows: Sparse) -> Sparse:
        return restricted(rows, states[order])[:, np.argsort(order)]

    def matrix(operator: Operator) -> StoredMatrix:
        return StoredMatrix(within(operator.rows(states)))

    @cache
    def unscaled(covariance: Covariance) -> Covariance:
        return part(covariance, states)

    def part(covariance: Covariance, index: Ints) -> Covariance:
        if isinstance(covariance, Diagonal):
            return Diagonal(covariance.variance[index])
        if isinstance(covariance, Scaled):
            return scaled(unscaled(covariance.inner), covariance.factor)
        if isinstance(covariance, ByField):
            return by_field([part(each, nodes) for each in covariance.parts])
        if covariance.size > _MANY and (alone := _cut_out(covariance, index)) is not None:
            return alone
        return Part(covariance, index, linked=index is not states or system.geometry.elements is None)

    structure = system.structure
    sensors = structure.readout.readers(states)
    rows = structure.readout.rows(sensors)
    sensors = sensors[np.diff(within(rows).indptr) == np.diff(rows.indptr)]
    noise = Derived(lambda model: part(model.Q, states), "Q")
    taken = typical_steps(system.steps, steps)

    @cache
    def at(step: int) -> Model:
        model = system.model_at(step)
        return Model(
            F=matrix(model.F),
            E=None if model.E is None else matrix(model.E),
            Q=noise(model),
            H=StoredMatrix(within(model.H.rows(sensors))),
            R=part(model.R, sensors),
            revision=model.revision,
        )

    initial = Initial(np.zeros(len(states)), part(system.initial.covariance, states))
    small = System.constant(_geometry(system.geometry, nodes, box), at(0), initial)
    if structure.linear and not structure.changes:
        return small, sensors
    groups = structure.sensor_groups
    covering = replace(
        small.structure,
        F=matrix(structure.F),
        E=None if structure.E is None else matrix(structure.E),
        readout=StoredMatrix(within(structure.readout.rows(sensors))),
        sensor_groups=None if groups is None else np.unique(groups[sensors], return_inverse=True)[1],
    )
    return replace(small, structure=covering, models=lambda step: at(int(taken[step % steps]))), sensors


def _cut_out(covariance: Covariance, index: Ints) -> Covariance | None:
    """Where a mere view would read all of a large matrix, for its pattern or to draw from it."""
    if isinstance(covariance, Explicit):
        order = np.argsort(index)
        return Explicit(restricted(covariance.matrix[index], index[order])[:, np.argsort(order)])
    if type(covariance) is Factored and isinstance(covariance.inner, Diagonal):
        factor, sources = compress_columns(covariance.factor.rows(index))
        return Factored(StoredMatrix(factor), Diagonal(covariance.inner.variance[sources]))
    return None


def _geometry(whole: Geometry, nodes: Ints, box: Grid | None) -> Geometry:
    base = box or (Points(whole.points(nodes)) if whole.placed else Unplaced(len(nodes)))
    return replace(whole, base=base) if isinstance(whole, Layers) else base


def surroundings(near: Neighborhood, centre: int, size: int) -> tuple[Ints, Grid | None]:
    """About so many states around one, sorted; on a grid they fill a box, which comes with them."""
    geometry = near.structure.geometry
    if near.of_nodes is not near:
        nodes, of_nodes = surroundings(near.of_nodes, centre % geometry.nodes, size // geometry.layers)
        return geometry.states_at(nodes), of_nodes
    grid = geometry.lattice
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
    if any(ring and side == count > 1 for ring, side, count in zip(grid.rings, sides, grid.shape, strict=True)):
        return found[found >= 0], None  # it wraps along some axes only, which a grid cannot
    return found[found >= 0], Grid(tuple(sides), grid.spacing, False, None if grid.mask is None else found >= 0)
