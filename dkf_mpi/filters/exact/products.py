"""Products of a dense matrix's owned rows, without temporary copies.

NumPy and SciPy each bring a BLAS, whose idle threads spin for a while and take the cores from the other's. So
products go to NumPy, and SciPy's factors and solves use threads only when they are long.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dkf_mpi.arrays import Floats, Sparse, pieces
from dkf_mpi.kernels import dense
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.resources import blas_threads
from dkf_mpi.parallel.team import Team
from dkf_mpi.parallel.transpose import transposed

_DENSE_SHARE = 0.1  # from this share of entries on, BLAS beats a sparse product
_STRIP = 192  # rows
_SHORT_CALLS = 1e3, 3e9  # flops; BLAS uses no threads below these, and above them the spinning matters little


def times_transpose(A: Floats, B: Sparse, out: Floats | None = None) -> Floats:
    result = np.empty((len(A), B.shape[0])) if out is None else out
    if _is_dense(B):
        return np.matmul(A, _as_array(B).T, out=result)
    dense.times_sparse_transpose(A, B.indptr.astype(np.int64), B.indices.astype(np.int64), B.data, result)
    return result


def half_of_product(A: Floats, B: Sparse, first: int, out: Floats) -> None:
    """For a symmetric A Bᵀ, of which A has the rows from `first` on: a matrix whose symmetric part that is."""
    if not _is_dense(B):
        times_transpose(A, B, out)
        return
    array = _as_array(B)
    for part in pieces(len(A), _STRIP):
        start, stop = first + part.start, first + part.stop
        np.matmul(A[part], array[:stop].T, out=out[part, :stop])
        out[part, :start] *= 2
        out[part, stop:] = 0


def times(A: Sparse, B: Floats) -> Floats:
    return _as_array(A) @ B if _is_dense(A) else A @ B


def less_product(A: Floats, left: Floats, right: Floats, out: Floats) -> Floats:
    """A − leftᵀ right, in another array than A."""
    np.matmul(-left.T, right, out=out)
    out += A
    return out


def symmetric_part(team: Team, A: Floats, out: Floats) -> None:
    """Collective. In another array than A."""
    transposed(team, A, out=out)
    out += A
    out *= 0.5


def cholesky(A: Floats) -> tuple[Floats, int]:
    """L, and whether that failed."""
    with _threads_for(len(A) ** 3 / 3):
        return lapack.dpotrf(A, lower=True)


def solve_lower(L: Floats, B: Floats, trans: str = "N") -> Floats:
    with _threads_for(len(L) * B.size):
        return solve_triangular(L, B, trans, lower=True, check_finite=False)


def passed_round(team: Team, own: Floats) -> Iterator[tuple[int, Floats]]:
    """Collective. Each rank's even run of a square matrix's rows in turn, with the number of its first."""
    bounds = even_bounds(own.shape[1], team.size)
    yield int(bounds[team.rank]), own
    for shift in range(1, team.size):
        source = (team.rank - shift) % team.size
        rows = np.empty((bounds[source + 1] - bounds[source], own.shape[1]))
        team.transfer({(team.rank + shift) % team.size: own}, {source: rows}).finish()
        yield int(bounds[source]), rows


def _is_dense(matrix: Sparse) -> bool:
    return bool(matrix.nnz > _DENSE_SHARE * matrix.shape[0] * matrix.shape[1])


def _as_array(matrix: Sparse) -> Floats:
    """A view, if every entry is stored."""
    is_full = matrix.nnz == matrix.shape[0] * matrix.shape[1] and matrix.has_canonical_format
    return matrix.data.reshape(matrix.shape) if is_full else matrix.toarray()


def _threads_for(flops: float) -> AbstractContextManager[object]:
    return blas_threads(1) if _SHORT_CALLS[0] < flops < _SHORT_CALLS[1] else nullcontext()
