"""The filter and its adjoint for fields that fade, and are read in sum at the same stations.

The states are one field after another. F is diagonal and H a row of identities, so neither needs a product.
"""

import numpy as np

from libc.math cimport M_PI, NAN, isnan, log
from libc.string cimport memset
from scipy.linalg.cython_blas cimport ddot, dgemm, dgemv
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

ctypedef Py_ssize_t idx


cdef void product(char *turn_A, char *turn_B, int rows, int columns, int inner, double factor, const double *A,
                  const double *B, double keep, double *C) noexcept:
    """C = factor A B + keep C, of matrices that lie in rows, with those marked T transposed."""
    cdef int A_width = rows if turn_A[0] == b"T" else inner
    cdef int B_width = inner if turn_B[0] == b"T" else columns
    dgemm(turn_B, turn_A, &columns, &rows, &inner, &factor, <double *> B, &B_width, <double *> A, &A_width, &keep, C,
          &columns)


cdef void apply(bint turned, int rows, int columns, double factor, const double *A, const double *x, double keep,
                double *y) noexcept:
    """y = factor A x + keep y, or the same with Aᵀ."""
    cdef int one = 1
    cdef char turn = b"N" if turned else b"T"
    dgemv(&turn, &columns, &rows, &factor, <double *> A, &columns, <double *> x, &one, &keep, y, &one)


cdef double dot(int count, const double *x, const double *y) noexcept:
    cdef int one = 1
    return ddot(&count, <double *> x, &one, <double *> y, &one)


cdef void fade(idx fields, idx m, const double *kept, const double *x, const double *X, double *y, double *Y) noexcept:
    """y = F x and Y = F X F."""
    cdef idx n = fields * m, i, j, at
    cdef double share
    for i in range(n):
        y[i] = kept[i // m] * x[i]
        for j in range(fields):
            share = kept[i // m] * kept[j]
            for at in range(i * n + j * m, i * n + j * m + m):
                Y[at] = share * X[at]


cdef void add(idx count, double factor, const double *x, double *y) noexcept:
    cdef idx i
    for i in range(count):
        y[i] += factor * x[i]


cdef class Stretch:
    """The filter over some rows. Entry 0 of `mean` and `covariance` is the belief before them."""

    cdef const double[:, ::1] kept
    cdef readonly object mean, covariance
    cdef readonly double loglikelihood  # NaN if the readings' covariance is singular
    cdef double[:, ::1] x, white
    #: The whitener of the innovations has zeros for the gaps, and the gain is that of the whitened ones.
    cdef double[:, :, ::1] P, whitener, gain

    def __init__(self, const double[:, ::1] kept, const double[:, :, ::1] lasting, const double[::1] noise,
                 const double[:, ::1] values, mean, covariance):
        cdef idx rows = values.shape[0], fields = lasting.shape[0], m = lasting.shape[1], n = fields * m, t, i
        cdef double[:, ::1] across = np.empty((m, n))
        cdef double[::1] innovation = np.empty(m)
        cdef double *P
        self.kept = kept
        self.x = self.mean = np.empty((rows + 1, n))
        self.P = self.covariance = np.empty((rows + 1, n, n))
        self.whitener = np.empty((rows, m, m))
        self.gain = np.empty((rows, m, n))
        self.white = np.empty((rows, m))
        self.mean[0] = mean
        self.covariance[0] = covariance
        for t in range(rows):
            P = &self.P[t + 1, 0, 0]
            fade(fields, m, &kept[t, 0], &self.x[t, 0], &self.P[t, 0, 0], &self.x[t + 1, 0], P)
            memset(&across[0, 0], 0, m * n * sizeof(double))
            for i in range(m):
                innovation[i] = values[t, i]
            for i in range(n):
                add(m, 1 - kept[t, i // m] ** 2, &lasting[i // m, i % m, 0], P + i * n + i - i % m)
                add(n, 1, P + i * n, &across[i % m, 0])
                innovation[i % m] -= self.x[t + 1, i]
            self.loglikelihood += whiten(m, fields, &across[0, 0], &noise[0], &innovation[0], &self.whitener[t, 0, 0])
            apply(False, m, m, 1, &self.whitener[t, 0, 0], &innovation[0], 0, &self.white[t, 0])
            self.loglikelihood -= dot(m, &self.white[t, 0], &self.white[t, 0]) / 2
            product("N", "N", m, n, m, 1, &self.whitener[t, 0, 0], &across[0, 0], 0, &self.gain[t, 0, 0])
            apply(True, m, n, 1, &self.gain[t, 0, 0], &self.white[t, 0], 1, &self.x[t + 1, 0])
            product("T", "N", n, n, m, -1, &self.gain[t, 0, 0], &self.gain[t, 0, 0], 1, P)


cdef double whiten(int m, idx fields, const double *across, const double *noise, double *innovation,
                   double *W) noexcept:
    """Makes the whitener from H P, and the gaps' innovations zero. Returns the log of the density's peak."""
    cdef idx a, b, j
    cdef int failed
    cdef double peak = 0
    memset(W, 0, m * m * sizeof(double))
    for a in range(m):
        if isnan(innovation[a]):
            W[a * m + a] = 1
            continue
        for j in range(fields):
            add(a + 1, 1, across + (a * fields + j) * m, W + a * m)
        for b in range(a):
            if isnan(innovation[b]):
                W[a * m + b] = 0
        W[a * m + a] += noise[a]
    dpotrf("U", &m, W, &m, &failed)
    if failed:
        return NAN
    dtrtri("U", "N", &m, W, &m, &failed)
    for a in range(m):
        if isnan(innovation[a]):
            innovation[a] = W[a * m + a] = 0
        else:
            peak += log(W[a * m + a]) - log(2 * M_PI) / 2
    return peak


cdef class Adjoint:
    """Bryson and Frazier's backward pass, which also sums the log-likelihood's derivatives.

    Given all rows, the belief that it has reached has its mean moved by P pull, and its P less by P grip P.
    """

    cdef readonly object pull, grip, by_log_persistence, by_covariances, by_noise
    cdef const double[:, :, ::1] lasting
    cdef double[::1] u, fading, of_noise, white, surprise, moved
    cdef double[:, ::1] G, spread, inner, gripped, change
    cdef double[:, :, ::1] of_lasting
    cdef idx fields, m, n
    cdef double gap  # the steps from the belief that it has reached to the next row
    cdef bint blank

    def __init__(self, const double[:, :, ::1] lasting):
        self.lasting = lasting
        self.fields = fields = lasting.shape[0]
        self.m = m = lasting.shape[1]
        self.n = n = fields * m
        self.u = self.pull = np.zeros(n)
        self.G = self.grip = np.zeros((n, n))
        self.fading = self.by_log_persistence = np.zeros(fields)
        self.of_lasting = self.by_covariances = np.zeros((fields, m, m))
        self.of_noise = self.by_noise = np.zeros(m)
        self.white, self.surprise, self.moved = np.empty(m), np.empty(m), np.empty(n)
        self.spread, self.inner = np.empty((2, m, m))
        self.gripped, self.change = np.empty((2, m, n))
        self.blank = True

    def retreat(self, Stretch stretch, idx row, double gap):
        """From the belief after this row to that after the one before, which was `gap` steps earlier."""
        cdef const double *kept = &stretch.kept[row, 0]
        if not self.blank:
            self._note_carrying(&stretch.x[row + 1, 0], &stretch.P[row + 1, 0, 0])
        self._undo_update(&stretch.whitener[row, 0, 0], &stretch.gain[row, 0, 0], &stretch.white[row, 0])
        self.gap = gap
        self._note_renewal(kept)
        fade(self.fields, self.m, kept, &self.u[0], &self.G[0, 0], &self.u[0], &self.G[0, 0])
        self.blank = dot(self.fields, kept, kept) == 0

    cdef void _note_carrying(self, const double *mean, const double *P) noexcept:
        """What the persistence does by carrying this belief on."""
        cdef idx m = self.m, n = self.n, j
        apply(False, n, n, 1, P, &self.u[0], 0, &self.moved[0])
        add(n, 1, mean, &self.moved[0])
        for j in range(self.fields):
            self.fading[j] += self.gap * dot(m, &self.u[j * m], &self.moved[j * m])
            self.fading[j] -= self.gap * dot(m * n, &self.G[j * m, 0], P + j * m * n)

    cdef void _undo_update(self, const double *W, const double *gain, const double *white) noexcept:
        cdef idx m = self.m, n = self.n, i, j, a, b
        cdef const double *spread = W  # Wᵀ times this is the surprise's covariance
        cdef double *column = &self.white[0]
        for a in range(m):
            self.white[a] = white[a]
        if self.blank:
            memset(&self.gripped[0, 0], 0, m * n * sizeof(double))
        else:
            apply(False, m, n, -1, gain, &self.u[0], 1, &self.white[0])
            product("N", "N", m, n, n, 1, gain, &self.G[0, 0], 0, &self.gripped[0, 0])
            product("N", "T", m, m, n, 1, &self.gripped[0, 0], gain, 0, &self.inner[0, 0])
            for a in range(m):
                self.inner[a, a] += 1
            product("N", "N", m, m, m, 1, &self.inner[0, 0], W, 0, &self.spread[0, 0])
            spread = &self.spread[0, 0]
        apply(True, m, m, 1, W, &self.white[0], 0, &self.surprise[0])
        for a in range(m):
            self.of_noise[a] += self.surprise[a] ** 2 / 2
            for b in range(a + 1):
                self.of_noise[b] -= W[a * m + b] * spread[a * m + b] / 2
            for j in range(self.fields):
                add(m, -0.5, spread + a * m, &self.gripped[a, j * m])
        product("T", "N", m, n, m, 1, W, &self.gripped[0, 0], 0, &self.change[0, 0])
        for i in range(n):
            self.u[i] += self.surprise[i % m]
            add(n, -1, &self.change[i % m, 0], &self.G[i, 0])
            for a in range(m):
                column[a] = self.change[a, i]
            for j in range(self.fields):
                add(m, -1, column, &self.G[i, j * m])

    cdef void _note_renewal(self, const double *kept) noexcept:
        """What the covariances and the persistence do through the process noise."""
        cdef idx m = self.m, j, a, b
        cdef double *own = &self.inner[0, 0]
        cdef const double *pull
        cdef const double *grip
        for j in range(self.fields):
            pull = &self.u[j * m]
            for a in range(m):
                grip = &self.G[j * m + a, j * m]
                for b in range(m):
                    own[a * m + b] = pull[a] * pull[b] - grip[b]
            add(m * m, (1 - kept[j] ** 2) / 2, own, &self.of_lasting[j, 0, 0])
            self.fading[j] -= self.gap * kept[j] ** 2 * dot(m * m, own, &self.lasting[j, 0, 0])
