"""The model's step on a vector that is spread over the ranks."""

import copy
from collections.abc import Callable, Hashable
from typing import Literal

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns, listing, restricted
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.models.draws import uniform
from dkf_mpi.models.flows import Advance, member_name
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.petsc import Solver
from dkf_mpi.parallel.team import Team

_FACTORED_UP_TO = {False: 300_000, True: 20_000}  # states, by whether they fill three dimensions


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
        self._solver = _checked_solver(self._team, self._layout, self._structure, model.E, self._solver)
        return self._solver

    def __call__(self, owned: Floats, inputs: Floats | None, noise: Floats | None = None, step: int = 0) -> Floats:
        """Takes a vector, or a column for each member, from `step` to the next."""
        result = self._flow(owned, step) if self.F is None else self.F(owned)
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


def _checked_solver(team: Team, layout: Layout, structure: Structure, E: Operator, earlier: Solver | None) -> Solver:
    """Solves for a known vector first: a singular E need not make PETSc fail."""
    assert structure.E is not None
    owned = layout.owned
    options = structure.solver_options
    rows = E.rows(owned)
    if structure.E is not E:
        rows = _with_zeros(rows, *structure.E.rows(owned).tocoo().coords)
    entries = rows.tocoo()
    if team.any(np.sum(owned[entries.row] == entries.col) < len(owned)):
        # PETSc's factorisation needs a stored diagonal, and must be told to move entries onto it.
        rows = _with_zeros(rows, np.arange(len(owned)), owned)
        options = f"-redundant_pc_factor_nonzeros_along_diagonal {options}"
    solver = earlier or Solver(team, layout, rows, options, layout.size <= _FACTORED_UP_TO[structure.geometry.solid])
    if earlier is not None:
        solver.refill(rows)
    compact, columns = compress_columns(rows)
    known = 1 + uniform(0, owned)
    try:
        found = solver(compact @ (1 + uniform(0, columns)))
    except NumericalError as error:
        if not solver.direct:
            raise
        raise InputError(f"model.E is singular, or needs pivoting. {error}") from None
    with team.together():
        if solver.direct and not np.all(sound := np.abs(found - known) < 1e-3):
            raise InputError(
                f"model.E is singular: it does not determine states {listing(layout.owned[~sound])}. Correct it."
            )
    return solver


def _with_zeros(matrix: Sparse, rows: Ints, columns: Ints) -> Sparse:
    """With a stored entry at each of these places too."""
    entries = matrix.tocoo()
    places = np.append(entries.row, rows), np.append(entries.col, columns)
    return sp.csr_array((np.pad(entries.data, (0, len(rows))), places), shape=matrix.shape)
