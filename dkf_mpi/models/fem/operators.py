"""A mesh's states, and the matrices of a time step on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, compress_columns, entry_rows
from dkf_mpi.models.fem.assembly import Assembler
from dkf_mpi.models.fem.mesh import Mesh
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.parallel.indexed import KeptRows, computed
from dkf_mpi.parallel.team import Team

#: For each field of equations and each of unknowns, the multiples of "identity", "mass" and "transport".
Blocks = list[list[dict[str, float]]]


@dataclass(frozen=True, kw_only=True)
class Space(Geometry):
    """The states are the nodes, once for each field: the wave has displacement, then velocity."""

    mesh: Mesh
    fields: tuple[str, ...]
    fixed: Flags  # the states that a Dirichlet condition sets
    fixed_values: Floats

    @property
    def size(self) -> int:
        return len(self.fixed)

    def points(self, index: Ints) -> Floats:
        return self.mesh.nodes[index % len(self.mesh.nodes)]

    @property
    def elements(self) -> "Space":
        return self

    @property
    def solid(self) -> bool:
        return self.mesh.dimension == 3

    def for_kernel(self, wrap: bool) -> Geometry:
        return FieldsApart(self) if len(self.fields) > 1 else self

    def interpolation(self, places: Floats) -> tuple[Sparse, Flags]:
        """Linear within each element. Sensors read the first field."""
        return self.interpolation_together(Team.alone(), places)

    def interpolation_together(self, team: Team, places: Floats) -> tuple[Sparse, Flags]:
        weights, outside = self.mesh.interpolation(places, team)
        return self.on_field(0, weights), outside

    def description(self) -> dict[str, Array]:
        return {"mesh/nodes": self.mesh.nodes, "mesh/cells": self.mesh.cells}

    def adjacency(self, states: Ints) -> Sparse:
        rows = self.mesh.adjacency[states % len(self.mesh.nodes)]
        return rows if len(self.fields) == 1 else sp.hstack([rows] * len(self.fields), format="csr")

    def with_fixed_values(self, values: Floats) -> Floats:
        return computed(self.size, lambda at: np.where(self.fixed[at], self.fixed_values[at], values[at]))

    def on_field(self, field: int, matrix: Sparse) -> Sparse:
        """A matrix with a column for each node, as one with a column for each state."""
        return sp.kron(np.eye(len(self.fields))[[field]], matrix, format="csr")


@dataclass(frozen=True)
class FieldsApart(Geometry):
    """Places for a kernel under which a space's fields are independent."""

    space: Space

    @property
    def size(self) -> int:
        return self.space.size

    def points(self, index: Ints) -> Floats:
        mesh = self.space.mesh
        return np.column_stack([self.space.points(index), index // len(mesh.nodes) * 1e6 * mesh.span])


@dataclass(frozen=True)
class Adjacency:
    """The pattern of any matrix on a space."""

    space: Space

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.size, self.space.size

    def rows(self, index: Ints) -> Sparse:
        return self.space.adjacency(index).astype(float)


@dataclass(frozen=True)
class ElementMatrix:
    """The rows and columns of fixed states are cleared, but for `on_fixed` times a typical diagonal entry."""

    space: Space
    assembler: Assembler
    blocks: Blocks
    on_fixed: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.size, self.space.size

    def rows(self, index: Ints) -> Sparse:
        return self._kept[index]

    @cached_property
    def _kept(self) -> KeptRows:
        return KeptRows(self.shape, replace(self)._constrained_rows)  # of a copy, since a cycle would be freed late

    def _constrained_rows(self, index: Ints) -> Sparse:
        rows = self.unconstrained_rows(index)
        fixed = self.space.fixed
        rows.data[fixed[rows.indices] | fixed[index][entry_rows(rows)]] = 0
        rows = rows + self._unit_rows(index, self.on_fixed * fixed[index] * self.fixed_scale)
        rows.eliminate_zeros()
        return rows

    def unconstrained_rows(self, index: Ints) -> Sparse:
        count = len(self.space.mesh.nodes)
        field, nodes = np.divmod(index, count)
        total = sp.csr_array((len(index), self.space.size))
        for column in range(len(self.blocks)):
            for name in sorted({name for row in self.blocks for name in row[column]}):
                weight = np.array([row[column].get(name, 0.0) for row in self.blocks])[field]
                term = (
                    self._unit_rows(nodes, np.ones(len(nodes)))
                    if name == "identity"
                    else self.assembler.rows(name, nodes)
                )
                parts = term.data * weight[entry_rows(term)], term.indices + column * count, term.indptr
                total = total + sp.csr_array(parts, shape=total.shape)
        return total

    @property
    def fixed_scale(self) -> float:
        """The size of a cell, which keeps these rows in scale with their neighbours."""
        return self.space.mesh.typical_cell

    def _unit_rows(self, columns: Ints, values: Floats) -> Sparse:
        return sp.csr_array((values, columns, np.arange(len(columns) + 1)), shape=(len(columns), self.space.size))


@dataclass(frozen=True)
class Forcing:
    """The constant term of a step: sources, fluxes, and the cleared columns times the fixed values."""

    E: ElementMatrix
    F: ElementMatrix
    dt: float
    load: Floats | None

    def __call__(self, index: Ints) -> Floats:
        space = self.E.space
        change, columns = compress_columns(self.F.unconstrained_rows(index) - self.E.unconstrained_rows(index))
        lift = change @ space.fixed_values[columns]
        load = 0 if self.load is None else self.dt * self.load[index]
        return np.where(space.fixed[index], self.E.fixed_scale * space.fixed_values[index], load + lift)
