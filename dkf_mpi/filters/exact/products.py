"""Products of a dense matrix's owned rows, without temporary copies."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from dkf_mpi.arrays import Floats, Sparse
from dkf_mpi.kernels import dense
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team

_DENSE_SHARE = 0.1  # from this share of entries on, BLAS beats a sparse product


def times_transpose(A: Floats, B: Sparse, out: Floats | None = None) -> Floats:
    result = np.empty((len(A), B.shape[0])) if out is None else out
    if _is_dense(B):
        return np.matmul(A, _as_array(B).T, out=result)
    dense.times_sparse_transpose(A, B.indptr.astype(np.int64), B.indices.astype(np.int64), B.data, result)
    return result


def times(A: Sparse, B: Floats) -> Floats:
    return _as_array(A) @ B if _is_dense(A) else A @ B


def subtract_product(S: Floats, left: Floats, right: Floats) -> None:
    """S −= leftᵀ right, in place."""
    if S.size and len(left):
        blas.dgemm(-1.0, right, left, 1.0, S.T, trans_a=True, overwrite_c=True)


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
