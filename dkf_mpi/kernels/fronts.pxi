# Dense operations on column-major fronts, by SciPy's BLAS.

from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrmm, dtrmv

ctypedef Py_ssize_t idx

cdef extern from "front_loops.h" nogil:
    int SMALL, STRIP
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


cdef inline bint eliminate(double* A, int ld, int p, int b) noexcept nogil:
    """Leaves the panel in the first p columns and the Schur complement beside it."""
    return eliminate_signed(A, ld, p, b, 1)


cdef bint eliminate_signed(double* A, int ld, int p, int b, double sign) noexcept nogil:
    """The same for pivots of either sign: with sign × A₁₁ = L Lᵀ, the panel is L⁻¹ above A₂₁ L⁻ᵀ."""
    cdef idx i, j
    if not p:
        return True
    for j in range(p if sign < 0 else 0):
        for i in range(j, p):
            A[j * ld + i] *= -1
    if not inverse_root(A, ld, p):
        return False
    trmm(b"R", b"T", b, p, 1, A, ld, A + p, ld)
    syrk(b"N", b, p, -sign, A + p, ld, 1, A + p * (<idx>ld + 1), ld)
    return True


cdef void substitute_up(double* panel, int p, int b, double sign, double* x, int columns) noexcept nogil:
    """x₁ ← L₁₁⁻¹ x₁ and x₂ −= sign × L₂₁ x₁. Each unknown's columns lie together."""
    cdef int ld = p + b, one = 1
    cdef double plus = 1, weight = -sign
    if columns == 1:
        dtrmv(b"L", b"N", b"N", &p, panel, &ld, x, &one)
        dgemv(b"N", &b, &p, &weight, panel + p, &ld, x, &one, &plus, x + p, &one)
    else:
        trmm(b"R", b"T", columns, p, 1, panel, ld, x, columns)
        gemm(b"N", b"T", columns, b, p, weight, x, columns, panel + p, ld, 1, x + <idx>p * columns, columns)


cdef void substitute_down(double* panel, int p, int b, double* x, int columns) noexcept nogil:
    """x₁ ← L₁₁⁻ᵀ (x₁ − L₂₁ᵀ x₂)."""
    cdef int ld = p + b, one = 1
    cdef double plus = 1, minus = -1
    if columns == 1:
        dgemv(b"T", &b, &p, &minus, panel + p, &ld, x + p, &one, &plus, x, &one)
        dtrmv(b"L", b"T", b"N", &p, panel, &ld, x, &one)
    else:
        gemm(b"N", b"N", columns, p, b, -1, x + <idx>p * columns, columns, panel + p, ld, 1, x, columns)
        trmm(b"R", b"N", columns, p, 1, panel, ld, x, columns)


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
