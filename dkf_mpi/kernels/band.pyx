"""Band kernels of the banded filter. band_loops.h has the storage scheme and the formulas.

Arrays that go into one call share their row numbers, and `first`, `last` select the rows to compute.
The caller provides enough ghost rows around them.
"""

from libc.stdint cimport int64_t

ctypedef Py_ssize_t idx

cdef extern from "band_loops.h" nogil:
    int band_predict(const double*, idx, const int64_t*, idx, const double*, idx, const double*, double*,
                     idx, idx, idx)
    int band_project(const double*, idx, double*, idx, idx, idx, int)
    int band_hindsight(const double*, const double*, const double*, idx, idx, double*, double*, double*)
    void band_add_hindsight(const double*, const double*, idx, idx, double*)
    void band_pull(const double*, const double*, idx, idx, const double*, double*)
    int band_assemble(const double*, idx, const double*, idx, double*, idx, double*, idx, idx)
    int band_factor(const double*, double*, idx, idx, idx, int)
    void band_forward(const double*, idx, const double*, double*, idx, idx, int)
    void band_backward(const double*, idx, const double*, double*, idx, idx, int)
    int band_invert(const double*, idx, double*, idx, idx, idx, int)
    double band_energy(const double*, idx, const double*, idx, idx)
    void band_collapse(const double*, idx, double*, idx, idx, idx)
    int band_iterate(const double*, idx, double*, idx, double, double*, idx, idx)


cdef int allocated(int status) except -1:
    if status:
        raise MemoryError("no memory for a band kernel's workspace")
    return 0


cdef inline idx width(const double[:, ::1] band) noexcept:
    return band.shape[1] - 1


def predict(const double[:, ::1] F, const int64_t[::1] shifts, const double[:, ::1] S,
            const double[:, ::1] Q, double[:, ::1] P, idx first, idx last):
    if first < last:
        allocated(band_predict(&F[0, 0], F.shape[1], &shifts[0], shifts.shape[0], &S[0, 0], width(S),
                               &Q[0, 0], &P[0, 0], width(P), first, last))


def project(const double[:, ::1] P, double[:, ::1] U, idx first, idx last):
    if first < last:
        allocated(band_project(&P[0, 0], P.shape[1], &U[0, 0], width(U), first, last, False))


def hindsight(const double[:, ::1] P, const double[:, ::1] S, const double[:, ::1] Q, double[:, ::1] V,
              double[:, ::1] Y, double[::1] weight):
    allocated(band_hindsight(&P[0, 0], &S[0, 0], &Q[0, 0], width(P), V.shape[0] // 2, &V[0, 0], &Y[0, 0], &weight[0]))


def add_hindsight(const double[:, ::1] V, const double[::1] weight, double[:, ::1] information):
    band_add_hindsight(&V[0, 0], &weight[0], width(V), V.shape[0] // 2, &information[0, 0])


def pull(const double[:, ::1] V, const double[:, ::1] Y, const double[::1] shift, double[::1] force):
    band_pull(&V[0, 0], &Y[0, 0], width(V), V.shape[0] // 2, &shift[0], &force[0])


def assemble(const double[:, ::1] U, const double[:, ::1] J, double[:, ::1] Z, double[::1] precision,
             idx first, idx last):
    if first < last:
        allocated(band_assemble(&U[0, 0], width(U), &J[0, 0], width(J), &Z[0, 0], width(Z), &precision[0],
                                first, last))


def factor(const double[:, ::1] Z, double[:, ::1] out, idx first, idx last, bint again):
    if first < last:
        allocated(band_factor(&Z[0, 0], &out[0, 0], width(Z), first, last, again))


def forward(const double[:, ::1] factor, const double[::1] b, double[::1] u, idx first, idx last, bint again):
    band_forward(&factor[0, 0], width(factor), &b[0], &u[0], first, last, again)


def backward(const double[:, ::1] factor, const double[::1] u, double[::1] x, idx first, idx last, bint again):
    band_backward(&factor[0, 0], width(factor), &u[0], &x[0], first, last, again)


def invert(const double[:, ::1] factor, double[:, ::1] S, idx first, idx last, bint again):
    if first < last:
        allocated(band_invert(&factor[0, 0], width(factor), &S[0, 0], width(S), first, last, again))


def energy(const double[:, ::1] U, const double[::1] x, idx first, idx last):
    return band_energy(&U[0, 0], width(U), &x[0], first, last)


def collapse(const double[:, ::1] U, double[:, ::1] S, idx first, idx last):
    band_collapse(&U[0, 0], width(U), &S[0, 0], width(S), first, last)


def iterate(const double[:, ::1] Z, double[:, ::1] S, double relaxation, double[::1] change, idx first, idx last):
    if first < last:
        allocated(band_iterate(&Z[0, 0], width(Z), &S[0, 0], width(S), relaxation, &change[0], first, last))


def add_gram(const int[::1] starts, const int[::1] columns, const double[::1] values, double[:, ::1] J):
    """J += Hᵀ H for a matrix H in compressed rows (Khan and Moura, equation 39)."""
    cdef idx row, a, b
    for row in range(starts.shape[0] - 1):
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                if columns[b] >= columns[a]:
                    J[columns[a], columns[b] - columns[a]] += values[a] * values[b]
