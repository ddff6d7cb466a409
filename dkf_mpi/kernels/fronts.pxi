# Dense operations on column-major fronts, by SciPy's BLAS.

from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrmm

ctypedef Py_ssize_t idx

cdef extern from "front_loops.h" nogil:
    int SMALL
    int small_inverse_root(double*, idx, idx)
    void extend_add(const double*, idx, idx, const int*, double*, idx)
    void extract(const double*, idx, const int*, idx, double*, idx)
    void mirror(double*, idx, idx, idx)
    void predict_family(const double*, idx, idx, const int*, const int*, const double*, const double*, double*,
                        double*)

cdef double PIVOT_LIMIT = 1e12  # of a diagonal entry of the information matrix over its pivot


cdef inline void gemm(char* ta, char* tb, int m, int n, int k, double alpha, double* A, int lda, double* B,
                      int ldb, double beta, double* C, int ldc) noexcept nogil:
    if m and n:
        dgemm(ta, tb, &m, &n, &k, &alpha, A, &lda, B, &ldb, &beta, C, &ldc)


cdef inline void syrk(char* trans, int n, int k, double alpha, double* A, int lda, double beta, double* C,
                      int ldc) noexcept nogil:
    if n:
        dsyrk(b"L", trans, &n, &k, &alpha, A, &lda, &beta, C, &ldc)


cdef inline void trmm(char* side, char* trans, int m, int n, double alpha, double* A, int lda, double* B,
                      int ldb) noexcept nogil:
    if m and n:
        dtrmm(side, b"L", trans, b"N", &m, &n, &alpha, A, &lda, B, &ldb)


cdef bint eliminate(double* A, int ld, int p, int b) noexcept nogil:
    """Leaves the panel in the first p columns and the Schur complement beside it."""
    if not p:
        return True
    if not inverse_root(A, ld, p):
        return False
    trmm(b"R", b"T", b, p, 1, A, ld, A + p, ld)
    syrk(b"N", b, p, -1, A + p, ld, 1, A + p * (<idx>ld + 1), ld)
    return True


cdef bint inverse_root(double* A, int ld, int n) noexcept nogil:
    """Replaces a lower triangle by the inverse of its Cholesky factor."""
    if n <= SMALL:
        return small_inverse_root(A, ld, n)
    cdef int p = (n // 2 + SMALL - 1) // SMALL * SMALL, b = n - p
    cdef double* rest = A + p * (<idx>ld + 1)
    if not (eliminate(A, ld, p, b) and inverse_root(rest, ld, b)):
        return False
    trmm(b"R", b"N", b, p, -1, A, ld, A + p, ld)
    trmm(b"L", b"N", b, p, 1, rest, ld, A + p, ld)
    return True
