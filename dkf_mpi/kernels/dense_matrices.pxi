# The small matrices of the compiled filter and smoother.

from libc.math cimport INFINITY, NAN, fabs, isnan, log, sqrt
from libc.string cimport memcmp, memcpy, memset

cdef extern from "dense_products.h":
    const idx MOST_LANES
    ctypedef struct View:
        double *at
        idx ld
    void dense_product(View A, bint transposed, View B, idx rows, idx inner, idx columns, double sign,
                       const double *start, View out, bint lower)
    void vector_product(const double *x, idx count, View B, idx columns, const double *start, double *out)
    void sparse_product(const int64_t *starts, const int64_t *indices, const double *values, View B, idx rows,
                        idx columns, const double *start, View out, bint lower)
    bint whiten_rows(View A, idx count, idx at)
    void column_products(View A, View B, idx rows, idx columns, double *out)

cdef double SPARSE_SHARE = 0.2  # of the entries, below which compressed rows are quicker


cdef inline idx padded(idx size) noexcept:
    return (size + MOST_LANES - 1) // MOST_LANES * MOST_LANES


cdef class Arrays:
    """Keeps alive the arrays that a subclass knows by their addresses."""

    cdef list kept

    def __cinit__(self):
        self.kept = []

    cdef View matrix(self, idx rows, idx columns, values=None) except *:
        # An odd number of cache lines a row spreads a column over the cache.
        cdef idx ld = padded(columns) | MOST_LANES
        cdef double[::1] block = np.zeros(padded(rows) * ld + MOST_LANES)
        cdef idx skipped = (-<size_t>&block[0]) % (8 * MOST_LANES) // 8
        self.kept.append(block)
        if values is not None:
            block.base[skipped : skipped + rows * ld].reshape(rows, ld)[:, :columns] = values
        return View(&block[skipped], ld)

    cdef double *vector(self, idx size, values=None) except NULL:
        return self.matrix(1, size, values).at


cdef class Operator(Arrays):
    """A matrix that multiplies from the left, by whichever of its forms is quicker."""

    cdef idx rows, columns
    cdef bint sparse
    cdef View whole, transposed
    cdef const int64_t[::1] starts, indices
    cdef const double[::1] values

    def __init__(self, matrix):
        self.rows, self.columns = matrix.shape
        self.whole = self.matrix(self.rows, self.columns, matrix)
        self.transposed = self.matrix(self.columns, self.rows, matrix.T)
        row, column = np.nonzero(matrix)
        self.sparse = len(row) < SPARSE_SHARE * matrix.size
        self.starts = np.searchsorted(row, np.arange(self.rows + 1)).astype(np.int64)
        self.indices = column.astype(np.int64)
        self.values = matrix[row, column]

    cdef void times(self, View B, idx columns, const double *start, View out, bint lower) noexcept:
        if self.sparse:
            sparse_product(&self.starts[0], &self.indices[0], &self.values[0], B, self.rows, columns, start, out, lower)
        else:
            dense_product(self.whole, False, B, self.rows, self.columns, columns, 1, start, out, lower)

    cdef void sandwich(self, View S, const double *start, View half, View spare, View out) noexcept:
        """out = start + A S Aᵀ, by way of half = A S."""
        self.times(S, self.columns, NULL, half, False)
        flip(half, self.rows, self.columns, spare)
        self.times(spare, self.rows, start, out, True)
        mirror(out, self.rows)

    cdef void apply(self, const double *x, double *out) noexcept:
        cdef idx i, e
        cdef double total
        if not self.sparse:
            vector_product(x, self.columns, self.transposed, self.rows, NULL, out)
            return
        for i in range(self.rows):
            total = 0
            for e in range(self.starts[i], self.starts[i + 1]):
                total += self.values[e] * x[self.indices[e]]
            out[i] = total


cdef inline double *row_of(View A, idx i) noexcept:
    return A.at + i * A.ld


cdef inline double variance_of(View A, idx i) noexcept:
    """NaN stays NaN."""
    cdef double entry = A.at[i * A.ld + i]
    return 0 if entry < 0 else entry


cdef void flip(View A, idx rows, idx columns, View out) noexcept:
    cdef idx i, j
    for j in range(columns):
        for i in range(rows):
            out.at[j * out.ld + i] = A.at[i * A.ld + j]


cdef void mirror(View A, idx size) noexcept:
    """From the lower triangle."""
    cdef idx i, j
    for i in range(size):
        for j in range(i + 1, size):
            A.at[i * A.ld + j] = A.at[j * A.ld + i]


cdef void symmetrise(View A, idx size) noexcept:
    cdef idx i, j
    for i in range(size):
        for j in range(i):
            A.at[i * A.ld + j] = A.at[j * A.ld + i] = (A.at[i * A.ld + j] + A.at[j * A.ld + i]) / 2


cdef void copy_square(View source, idx size, View target) noexcept:
    cdef idx i
    for i in range(size):
        memcpy(row_of(target, i), row_of(source, i), size * sizeof(double))


cdef inline View view_of(const double[:, ::1] array) noexcept:
    """Not padded, so only for copies."""
    return View(<double *>&array[0, 0], array.shape[1])
