cdef class Rows:
    """A sparse matrix, as the kernels read it."""

    cdef const int[::1] starts, columns
    cdef const double[::1] values
    cdef readonly idx widest

    def __init__(self, matrix, with_values=True):
        self.starts, self.columns = np.asarray(matrix.indptr, np.intc), np.asarray(matrix.indices, np.intc)
        self.values = np.asarray(matrix.data, float) if with_values else None
        self.widest = np.diff(matrix.indptr).max(initial=1)

    cdef inline idx count(self, idx row) noexcept:
        return self.starts[row + 1] - self.starts[row]
