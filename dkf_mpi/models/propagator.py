"""The model's step on a vector that is spread over the ranks."""

import copy
from collections.abc import Callable, Hashable
from typing import Literal

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns, listing, restricted
from dkf_mpi.errors import NumericalError
from dkf_mpi.models.flows import Advance, member_name
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.solving import checked_solver
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.petsc import Solver
from dkf_mpi.parallel.team import Team


class Product:
    """Some rows of a matrix, ready to multiply a distributed vector. Collective."""

    def __init__(self, team: Team, layout: Layout, rows: Sparse) -> None:
        self.matrix, self._columns = compress_columns(rows)
        self.halo = Halo(team, layout, self._columns)

    def __call__(self, owned: Floats) -> Floats:
        return self.matrix @ self.halo.gather(owned)

    def refilled(self, rows: Sparse) -> "Product":
        """With other rows, which read no other columns. Not collective."""
        other = copy.copy(self)
        other.matrix = restricted(rows, self._columns)
        assert other.matrix.nnz == rows.nnz, "the structure does not cover this model"
        return other


class Products(Derived[Product]):
    """Gives some rows of each step's F, or of its H, on a halo that is planned once. Making it is collective."""

    def __init__(self, team: Team, layout: Layout, structure: Structure, name: Literal["F", "H"], rows: Ints) -> None:
        covering = structure.F if name == "F" else structure.readout
        planned = Product(team, layout, covering.rows(rows))
        self.neighbors = planned.halo.neighbors

        def refill(model: Model) -> Product:
            operator = getattr(model, name)
            return planned if operator is covering else planned.refilled(operator.rows(rows))

        super().__init__(refill, "dynamics" if name == "F" else "sensors")


class Propagator:
    """The owned rows of Khan and Moura's equation 37; the halo brings the internal inputs. Collective."""

    def __init__(self, team: Team, layout: Layout, structure: Structure, model: Model) -> None:
        self._team = team
        self._layout = layout
        self._structure = structure
        self._owned = layout.owned
        self._advance: Advance | None = None
        self.neighbors: set[int] = set()
        if structure.linear or structure.differentiable:
            self._products = Products(team, layout, structure, "F", layout.owned)
            self.neighbors = self._products.neighbors
        self._solver: Solver | None = None
        self._solvers = Derived(self._solver_for, "E")
        self.refill(model)

    def refill(self, model: Model) -> "Propagator":
        """Takes another model's numbers, and plans nothing again."""
        owned = self._owned
        #: applies F, unless the model has a flow
        self.F = self._products(model) if model.flow is None else None
        if model.flow is not None and self._advance is None:
            self._advance, self.neighbors = model.flow.distribute(self._team, self._layout)
        self._B = None if model.B is None else model.B.rows(owned)
        self._forcing = None if model.forcing is None else model.forcing(owned)
        #: applies E⁻¹ to a vector or a block of columns
        self.solve = self._solvers(model)
        return self

    def _solver_for(self, model: Model) -> Callable[[Floats], Floats]:
        if model.E is None:
            return lambda block: block
        self._solver = checked_solver(self._team, self._layout, self._structure, model.E, self._solver)
        return self._solver

    def __call__(self, owned: Floats, inputs: Floats | None, noise: Floats | None = None, step: int = 0) -> Floats:
        """Takes a vector, or a column for each member, from `step` to the next."""
        return self.completed(self._flow(owned, step) if self.F is None else self.F(owned), inputs, noise)

    def completed(self, result: Floats, inputs: Floats | None, noise: Floats | None = None) -> Floats:
        """The rest of the step, given F x, which it uses up."""
        for term in (None if self._B is None else self._B @ inputs, self._forcing, noise):
            if term is not None:
                result += term[:, None] if term.ndim < result.ndim else term
        return self.solve(result)

    def _flow(self, owned: Floats, step: int) -> Floats:
        assert self._advance is not None
        result = self._advance(owned if owned.ndim == 2 else owned[:, None], step)
        faulty = np.sum(~np.isfinite(result), axis=0) > 0
        if self._team.any(faulty.any()):
            member = int(np.argmax(self._team.max(*faulty)))
            states = self._team.allgatherv(self._owned[~np.isfinite(result[:, member])])
            raise NumericalError(
                f"the model's step returned NaN or infinity for {member_name(member, len(faulty))}, at states "
                f"{listing(states)}. Check the model; a shorter step or a smaller variance may keep it stable."
            )
        return result.reshape(owned.shape)


class Propagators:
    """Gives the propagator of each step's model, on one layout. Each takes the place of the last."""

    def __init__(self, team: Team, layout: Layout, structure: Structure) -> None:
        self.team = team
        self.layout = layout
        self._structure = structure
        self._latest: tuple[Hashable, Propagator] | None = None

    def __call__(self, model: Model) -> Propagator:
        """Collective."""
        revision = model.revision.dynamics
        if self._latest is None:
            self._latest = revision, Propagator(self.team, self.layout, self._structure, model)
        elif self._latest[0] != revision:
            self._latest = revision, self._latest[1].refill(model)
        return self._latest[1]
