"""The exact filter's kernels: passes that NumPy would make against the grain of memory, and whole small steps."""

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport int64_t

ctypedef Py_ssize_t idx

cdef extern from "dense_loops.h":
    const idx SIDES
    void substitute(double *X, idx size, const int64_t *starts, const int64_t *columns, const double *values,
                    const double *diagonal, int backward)

include "dense_matrices.pxi"
include "dense_pause.pxi"
include "dense_filter.pxi"
include "dense_smoother.pxi"


def transpose(const double[:, :] source, double[:, :] target):
    cdef idx rows = source.shape[0], columns = source.shape[1], block, i, j
    for block in range(0, rows, 16):
        for j in range(columns):
            for i in range(block, min(block + 16, rows)):
                target[j, i] = source[i, j]


def times_sparse_transpose(const double[:, ::1] A, const int64_t[::1] starts, const int64_t[::1] columns,
                           const double[::1] values, double[:, ::1] out):
    """out = A Bᵀ for B in compressed rows. Four rows of A share each pass over B."""
    cdef idx rows = A.shape[0], i, j, e, c, i1, i2, i3
    cdef double s0, s1, s2, s3, value
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for j in range(starts.shape[0] - 1):
            s0 = s1 = s2 = s3 = 0
            for e in range(starts[j], starts[j + 1]):
                c, value = columns[e], values[e]
                s0 += value * A[i, c]
                s1 += value * A[i1, c]
                s2 += value * A[i2, c]
                s3 += value * A[i3, c]
            out[i, j], out[i1, j], out[i2, j], out[i3, j] = s0, s1, s2, s3


cdef class _Triangle:
    cdef const int64_t[::1] starts, columns
    cdef const double[::1] values, diagonal
    cdef bint upper

    def __init__(self, matrix, bint upper):
        rest = sp.triu(matrix, 1, "csr") if upper else sp.tril(matrix, -1, "csr")
        self.starts, self.columns = rest.indptr.astype(np.int64), rest.indices.astype(np.int64)
        self.values, self.diagonal, self.upper = rest.data, matrix.diagonal(), upper

    cdef void solve(self, double[:, ::1] X):
        substitute(&X[0, 0], X.shape[0], &self.starts[0], &self.columns[0], &self.values[0], &self.diagonal[0],
                   self.upper)


cdef class RowSolver:
    """From the factors of E that scipy.sparse.linalg.splu gives."""

    cdef _Triangle lower, upper
    cdef const int64_t[::1] row_order, column_order

    def __init__(self, factors):
        self.lower, self.upper = _Triangle(factors.L, False), _Triangle(factors.U, True)
        self.row_order, self.column_order = factors.perm_r.astype(np.int64), factors.perm_c.astype(np.int64)

    def solve(self, double[:, ::1] A):
        """Applies E⁻¹ to each row of A, in place."""
        cdef idx size = A.shape[1], first = 0, count, j, k
        cdef double[:, ::1] X = np.zeros((size, SIDES))
        while first < A.shape[0]:
            count = min(SIDES, A.shape[0] - first)
            for j in range(size):
                for k in range(count):
                    X[self.row_order[j], k] = A[first + k, j]
            self.lower.solve(X)
            self.upper.solve(X)
            for j in range(size):
                for k in range(count):
                    A[first + k, j] = X[self.column_order[j], k]
            first += count
