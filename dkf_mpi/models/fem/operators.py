"""A mesh's states, and the matrices of a time step on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, entry_rows
from dkf_mpi.models.fem.assembly import Assembler
from dkf_mpi.models.fem.mesh import Mesh
from dkf_mpi.models.geometry import Geometry

#: For each field of equations and each of unknowns, the multiples of "identity", "mass" and "transport".
Blocks = list[list[dict[str, float]]]


@dataclass(frozen=True, kw_only=True)
class Space(Geometry):
    """The states are the nodes, once for each field: the wave has displacement, then velocity."""

    mesh: Mesh
    fields: tuple[str, ...]
    fixed: Flags  # the states that a Dirichlet condition sets
    fixed_values: Floats
    #: from the mesh before refinement, if it was refined
    prolongation: Sparse | None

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
        weights, outside = self.mesh.interpolation(places)
        return self.on_field(0, weights), outside

    def description(self) -> dict[str, Array]:
        return {"mesh/nodes": self.mesh.nodes, "mesh/cells": self.mesh.cells}

    @cached_property
    def adjacency(self) -> Sparse:
        return sp.kron(np.ones((len(self.fields),) * 2, bool), self.mesh.adjacency, format="csr").astype(bool)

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
        nodes = self.space.mesh.nodes
        return np.column_stack(
            [self.space.points(index), index // len(nodes) * 1e6 * np.ptp(nodes[:: 1 + len(nodes) // 99])]
        )


@dataclass(frozen=True)
class Adjacency:
    """The pattern of any matrix on a space."""

    space: Space

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.size, self.space.size

    def rows(self, index: Ints) -> Sparse:
        return self.space.adjacency[index].astype(float)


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

    @cached_property
    def fixed_scale(self) -> float:
        """The size of a cell, which keeps these rows in scale with their neighbours."""
        mesh = self.space.mesh
        return float(np.mean(mesh.measures(mesh.cells[:: max(1, len(mesh.cells) // 100)])))

    def _unit_rows(self, columns: Ints, values: Floats) -> Sparse:
        return sp.csr_array((values, columns, np.arange(len(columns) + 1)), shape=(len(columns), self.space.size))


@dataclass(frozen=True)
class Forcing:
    """The constant term of a step: sources, fluxes, and the cleared columns times the fixed values."""

    E: ElementMatrix
    F: ElementMatrix
    load: Floats

    def __call__(self, index: Ints) -> Floats:
        space = self.E.space
        lift = (self.F.unconstrained_rows(index) - self.E.unconstrained_rows(index)) @ space.fixed_values
        return np.where(space.fixed[index], self.E.fixed_scale * space.fixed_values[index], self.load[index] + lift)
