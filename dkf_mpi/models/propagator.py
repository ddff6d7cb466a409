"""The model's step on a vector that is spread over the ranks."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Sparse, compress_columns, listing
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.models.draws import uniform
from dkf_mpi.models.flows import Advance, member_name
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.petsc import Solver
from dkf_mpi.parallel.team import Team

_FACTORED_UP_TO = {False: 300_000, True: 20_000}  # states, by whether they fill three dimensions


class Product:
    """Some rows of a matrix, ready to multiply a distributed vector. Collective."""

    def __init__(self, team: Team, layout: Layout, rows: Sparse) -> None:
        self.matrix, columns = compress_columns(rows)
        self.halo = Halo(team, layout, columns)

    def __call__(self, owned: Floats) -> Floats:
        return self.matrix @ self.halo.gather(owned)


class Propagator:
    """The owned rows of Khan and Moura's equation 37; the halo brings the internal inputs. Collective."""

    def __init__(self, team: Team, layout: Layout, structure: Structure, model: Model) -> None:
        self._team = team
        self._owned = layout.owned
        self._linear = model.flow is None
        self._advance: Advance
        if model.flow is None:
            F = Product(team, layout, model.F.rows(layout.owned))
            self._advance = lambda owned, _step: F(owned)
            self.neighbors = F.halo.neighbors
        else:
            self._advance, self.neighbors = model.flow.distribute(team, layout)
        self._B = None if model.B is None else model.B.rows(layout.owned)
        self._forcing = None if model.forcing is None else model.forcing(layout.owned)
        #: applies E⁻¹ to a vector or a block of columns
        self.solve: Callable[[Floats], Floats] = lambda block: block
        if model.E is not None:
            self.solve = _checked_solver(team, layout, structure, model.E.rows(layout.owned))

    def __call__(self, owned: Floats, inputs: Floats | None, noise: Floats | None = None, step: int = 0) -> Floats:
        """Takes a vector, or a column for each member, from `step` to the next."""
        result = self._advance(owned, step) if self._linear else self._flow(owned, step)
        for term in (None if self._B is None else self._B @ inputs, self._forcing, noise):
            if term is not None:
                result += term[:, None] if term.ndim < result.ndim else term
        return self.solve(result)

    def _flow(self, owned: Floats, step: int) -> Floats:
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


class Propagators(Derived[Propagator]):
    """Gives the propagator of each step's model, on one layout."""

    def __init__(self, team: Team, layout: Layout, structure: Structure) -> None:
        super().__init__(partial(Propagator, team, layout, structure), "dynamics")
        self.team = team
        self.layout = layout


def _checked_solver(team: Team, layout: Layout, structure: Structure, rows: Sparse) -> Solver:
    """Solves for a known vector first: a singular E need not make PETSc fail."""
    options = structure.solver_options
    entries = rows.tocoo()
    if team.any(np.sum(layout.owned[entries.row] == entries.col) < len(layout.owned)):
        # PETSc's factorisation needs a stored diagonal, and must be told to move entries onto it.
        places = np.append(entries.row, np.arange(len(layout.owned))), np.append(entries.col, layout.owned)
        rows = sp.csr_array((np.pad(entries.data, (0, len(layout.owned))), places), shape=rows.shape)
        options = f"-redundant_pc_factor_nonzeros_along_diagonal {options}"
    solver = Solver(team, layout, rows, options, layout.size <= _FACTORED_UP_TO[structure.geometry.solid])
    known = 1 + uniform(0, layout.owned)
    try:
        found = solver(Product(team, layout, rows)(known))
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
