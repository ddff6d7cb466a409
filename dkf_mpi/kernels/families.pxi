# The factor of a family's covariance, which is its lower triangle, packed row by row.

#: A nearly singular family gets the first of these shares of its variances that mends it.
NUGGETS = (0.0, 1e-7, 1e-5)
cdef double[3] nuggets = NUGGETS
cdef double CONDITION_LIMIT = 1e8  # of a state's variance over its variance given the rest of its family


cdef double family_root(const double* packed, const int* kept, int n, double* A, double* variance) noexcept:
    """Puts in A the inverse Cholesky factor of the kept part of a family. Returns its nugget; -1 if none will do."""
    cdef const double* row
    cdef double precision
    cdef idx i, j, level
    cdef bint sound
    for level in range(3):
        for i in range(n):
            row = packed + <idx>kept[i] * (kept[i] + 1) // 2
            for j in range(i + 1):
                A[j * n + i] = row[kept[j]]
            variance[i] = A[i * n + i]
            A[i * n + i] *= 1 + nuggets[level]
        sound = inverse_root(A, n, n)
        for j in range(n if sound else 0):
            precision = 0
            for i in range(j, n):
                precision += A[j * n + i] * A[j * n + i]
            sound &= precision * variance[j] < CONDITION_LIMIT
        if sound:
            return nuggets[level]
    return -1
