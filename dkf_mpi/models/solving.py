"""Chooses how PETSc solves with E, by trying it on a known vector. Everything here is collective."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns, listing
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.models.draws import uniform
from dkf_mpi.models.operators import Operator
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.petsc import Solver, chooses_solver
from dkf_mpi.parallel.team import Team

_FACTORED_UP_TO = {False: 300_000, True: 20_000}  # states, by whether they fill three dimensions
_FACTORED_BY_EACH_UP_TO = 10_000
_WHOLE_FACTOR = {"pc_type": "redundant"}
_MULTIGRID = {"pc_type": "gamg"}
#: From the cheapest, each with the iterations in which it must do. In none does a rank hold more than its share.
_ITERATIVE = (
    ({"pc_type": "bjacobi"}, 60),
    (_MULTIGRID, 100),
    ({"pc_type": "asm", "pc_asm_overlap": 4, "sub_pc_type": "lu"}, 300),
)
_ACCURATE = 1e-10


def checked_solver(team: Team, layout: Layout, structure: Structure, E: Operator, earlier: Solver | None) -> Solver:
    """A singular E need not make PETSc fail."""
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
    compact, columns = compress_columns(rows)
    known = 1 + uniform(0, owned)
    given = compact @ (1 + uniform(0, columns))
    if earlier is not None:
        earlier.refill(rows)
        return _tried(team, layout, earlier, given, known)
    affordable = layout.size <= _FACTORED_UP_TO[structure.geometry.solid]
    if affordable and (team.size == 1 or layout.size <= _FACTORED_BY_EACH_UP_TO):
        return _tried(team, layout, Solver(team, layout, rows, options, _WHOLE_FACTOR), given, known)
    if chooses_solver(team, options):
        return _tried(team, layout, Solver(team, layout, rows, options, _MULTIGRID), given, known)
    for usual, iterations in _ITERATIVE:
        with suppress(InputError, NumericalError):
            solver = Solver(team, layout, rows, options, usual)
            if not team.any(not np.all(np.abs(solver.within(iterations, given) - known) < _ACCURATE)):
                return solver
    if affordable:
        team.warn(
            "no iterative solver suits model.E, so every rank factors all of it. To share the factor, name a "
            "parallel direct solver in model.petsc, as in -pc_type lu -pc_factor_mat_solver_type mumps."
        )
    last_resort = Solver(team, layout, rows, options, _WHOLE_FACTOR if affordable else _MULTIGRID)
    return _tried(team, layout, last_resort, given, known)


def _tried(team: Team, layout: Layout, solver: Solver, given: Floats, known: Floats) -> Solver:
    try:
        found = solver(given)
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
