"""Passes over a dense covariance that NumPy and SciPy would make against the grain of memory."""

from libc.stdint cimport int64_t

ctypedef Py_ssize_t idx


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
