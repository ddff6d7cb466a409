"""Distributed matrices and solves by PETSc. Nothing else imports petsc4py, and this only when a case needs it."""

import importlib
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
from mpi4py import MPI

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns, distinct, with_columns
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.launch import unlaunched_environment
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.petsc_build import require_suitable
from dkf_mpi.parallel.team import Team

_DIRECT = ("redundant", "lu", "cholesky")
#: by which a user takes the choice of the solver
_CHOICES = ("pc_type", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it")
_TOLERANCE = 1e-13
_MOST_ITERATIONS = 2000
_BACKWARD_ERROR = 1e-9  # of a direct solve, which PETSc does without pivoting


def require_petsc(team: Team) -> None:
    """Collective. Under launch/dkf, PETSc is built here on first need."""
    installer = os.environ.get("DKF_PETSC_INSTALLER")
    if installer and team.any(find_spec("petsc4py") is None):
        if team.leads:
            subprocess.run(
                [installer, "--petsc"], stdin=subprocess.DEVNULL, stdout=sys.stderr, env=unlaunched_environment()
            )
        team.idle_barrier()
        importlib.invalidate_caches()
    # Starting PETSc is collective on its own world, which must not include ranks that are elsewhere.
    alone = team.any("petsc4py.PETSc" in sys.modules) or team.size != MPI.COMM_WORLD.size
    with team.together(), _installed():
        require_suitable(importlib.import_module("petsc4py"))
    with team.together(), _installed():
        _start(MPI.COMM_SELF if alone else MPI.COMM_WORLD)
        _library()
        require_suitable(importlib.import_module("petsc4py"))


@contextmanager
def _installed() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(
            f'implicit models and method "reduced" need PETSc, which is not installed ({error}). In a checkout, '
            'run launch/setup --petsc; otherwise, pip install "dkf-mpi[petsc]". See docs/clusters.md.'
        ) from None


def _start(world: MPI.Intracomm) -> None:
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:  # or the caller's program has started it
        # PETSC_OPTIONS is read, but not our command line. PETSc's handler would make SIGTERM an abort.
        petsc4py.init(["dkf-mpi", "-no_signal_handler"], comm=world)


def require_countable(team: Team, size: int, what: str = "states") -> None:
    """Collective. That PETSc's integers can count so many, on any rank."""
    if team.any(size > np.iinfo(np.int32).max):
        require_petsc(team)
        if (most := int(team.max(size)[0])) > (limit := np.iinfo(_library().IntType).max):
            raise InputError(
                f"model: {most} {what} are past the {limit} that this PETSc's integers can count. Build PETSc with "
                "--with-64-bit-indices (see docs/clusters.md), or use an explicit model."
            )


def _library() -> Any:
    from petsc4py import PETSc

    return PETSc


class Matrix:
    """A square matrix whose rows are spread like the states. Making and using one is collective.

    It acts on arrays with a row for each owned state.
    """

    def __init__(self, team: Team, layout: Layout, rows: Sparse) -> None:
        require_petsc(team)
        require_countable(team, layout.size)
        require_countable(team, rows.nnz, "entries on one rank")
        _library().garbage_cleanup(team.communicator)  # frees the matrices of earlier runs
        self.team = team
        count = len(layout.owned)
        PETSc = _library()
        self._places = Halo(team, layout, distinct(rows.indices)).gather(team.exclusive_scan(count) + np.arange(count))
        self._sizes = count, layout.size
        self.handle = PETSc.Mat().createAIJ((self._sizes, self._sizes), csr=self._parts(rows), comm=team.communicator)

    def refill(self, rows: Sparse) -> None:
        """With other numbers in the same places."""
        self.handle.setValuesCSR(*self._parts(rows))
        self.handle.assemble()

    def _parts(self, rows: Sparse) -> tuple[Ints, Ints, Floats]:
        compact, _ = compress_columns(rows)
        local = with_columns(compact, self._places[compact.indices], self._sizes[1])
        local.sort_indices()
        integer = _library().IntType
        return local.indptr.astype(integer), local.indices.astype(integer), local.data

    def __matmul__(self, block: Floats) -> Floats:
        result = np.zeros(block.shape, order="F")
        if block.shape[1:] == (0,):
            return result
        with self.team.meter.phase("petsc"), self.wrapped(block) as given, self.wrapped(result) as product:
            if block.ndim == 1:
                self.handle.mult(given, product)
            else:
                made = self.handle.matMult(given)
                made.copy(product)
                made.destroy()
        return result

    @contextmanager
    def wrapped(self, block: Floats) -> Iterator[Any]:
        """A PETSc vector or dense matrix on the memory of a column-major array."""
        PETSc = _library()
        memory = np.asfortranarray(block)
        comm = self.team.communicator
        if block.ndim == 1:
            handle = PETSc.Vec().createWithArray(memory, self._sizes, comm=comm)
        else:
            handle = PETSc.Mat().createDense((self._sizes, (None, block.shape[1])), array=memory.ravel("F"), comm=comm)
            handle.assemble()
        try:
            yield handle
        finally:
            handle.destroy()


def chooses_solver(team: Team, options: str) -> bool:
    """Collective. Whether these options, or PETSC_OPTIONS, say how to solve."""
    require_petsc(team)
    with _explaining(InputError), _options(options) as database:
        return any(name in database for name in _CHOICES)


class Solver:
    """Solves with E. `usual` are options that give way to the user's."""

    def __init__(self, team: Team, layout: Layout, rows: Sparse, options: str, usual: Mapping[str, object]) -> None:
        self._team = team
        self._matrix = Matrix(team, layout, self._scaled(rows))
        with team.meter.phase("petsc"), _explaining(InputError), _options(options) as database:
            for name, value in usual.items():
                if name not in database:
                    database[name] = value
            self._ksp = ksp = _library().KSP().create(team.communicator)
            ksp.setOperators(self._matrix.handle)
            ksp.setTolerances(rtol=_TOLERANCE, max_it=_MOST_ITERATIONS)
            ksp.setType("preonly" if database.getString("pc_type") in _DIRECT else "gmres")
            if database.getString("pc_type") == "redundant":
                # PETSc's test for a zero pivot is absolute; the residual is checked instead.
                database["redundant_pc_factor_zeropivot"] = 1e-200
            ksp.setFromOptions()
            ksp.setUp()
            ksp.setUpOnBlocks()  # while the options for the blocks are there
        self.direct: bool = ksp.getType() == "preonly"

    def within(self, iterations: int, vector: Floats) -> Floats:
        """A solve that fails if it takes more."""
        self._ksp.setTolerances(max_it=iterations)
        try:
            return self(vector)
        finally:
            self._ksp.setTolerances(max_it=_MOST_ITERATIONS)

    def refill(self, rows: Sparse) -> None:
        """With other numbers in the same places. PETSc keeps its analysis of those."""
        with self._team.meter.phase("petsc"), _explaining(InputError):
            self._matrix.refill(self._scaled(rows))
            self._ksp.setUp()

    def _scaled(self, rows: Sparse) -> Sparse:
        """Some of PETSc's thresholds are absolute, and a mass matrix in SI units can be tiny."""
        self._scale = 1 / max(self._team.max(np.abs(rows.data).max(initial=0))[0], 1e-300)
        self._row_sizes = abs(rows).sum(axis=1) * self._scale
        return rows * self._scale

    def __call__(self, block: Floats) -> Floats:
        solution = np.zeros(block.shape, order="F")
        given = np.asfortranarray(block * self._scale)
        if block.shape[1:] == (0,):
            return solution
        matrix = self._matrix
        with (
            self._team.meter.phase("petsc"),
            _explaining(NumericalError),
            matrix.wrapped(given) as b,
            matrix.wrapped(solution) as x,
        ):
            (self._ksp.solve if block.ndim == 1 else self._ksp.matSolve)(b, x)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {number: name for name, number in vars(_library().KSP.ConvergedReason).items() if name.isupper()}
            raise self._failure(f"{names[reason]} after {self._ksp.getIterationNumber()} iterations")
        if self.direct:
            b, x = (given, solution) if block.ndim == 1 else (given.sum(axis=1), solution.sum(axis=1))
            misfit = np.abs(matrix @ x - b) / np.maximum(self._row_sizes, 1e-300)
            worst, size = self._team.max(misfit.max(initial=0), max(solution.max(initial=0), -solution.min(initial=0)))
            if worst > _BACKWARD_ERROR * size:
                raise self._failure("its result does not satisfy the equations")
        return solution

    def _failure(self, cause: str) -> NumericalError:
        return NumericalError(
            f"PETSc's solve with E ({self._ksp.getType()}, {self._ksp.getPC().getType()}) did not converge: {cause}. "
            "Choose another solver in model.petsc or PETSC_OPTIONS, such as -ksp_type gmres -pc_type asm."
        )


@contextmanager
def _explaining(kind: type[InputError | NumericalError]) -> Iterator[None]:
    try:
        yield
    except _library().Error as error:
        cause = " ".join(str(error).splitlines()[-1].split()[1:])
        raise kind(f"PETSc failed: {cause.rstrip('.')}. Check model.petsc and PETSC_OPTIONS.") from None


@contextmanager
def _options(text: str) -> Iterator[Any]:
    """PETSc's options, with the case's added for a while."""
    database = _library().Options()
    before = database.getAll()
    if text:
        database.insertString(text)
    try:
        yield database
    finally:
        for name in database.getAll().keys() - before.keys():
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value)
