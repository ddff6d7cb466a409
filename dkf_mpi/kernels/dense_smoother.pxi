# Many steps of filters/exact/adjoint.py in one call. It stops before a step that would lose digits.


cdef class SmallSmoother(Arrays):
    """Its gain must whiten H too."""

    cdef idx n
    cdef Operator Ft
    cdef Gain gain
    cdef Pause pause
    cdef View G  # L⁻¹ H
    cdef View adjoint, candidate, half, spare, seen, seen_transposed, inner
    cdef double *force  # λ
    cdef double *pulled
    cdef double *variances
    cdef double *vector_spare

    def __init__(self, F, Gain gain):
        n = self.n = gain.n
        m = gain.m
        self.Ft = Operator(F.T)
        self.gain = gain
        self.pause = Pause(n)
        self.G = View(gain.rows.at + padded(n), gain.rows.ld)
        self.adjoint = self.matrix(n, n)
        self.candidate = self.matrix(n, n)
        self.half = self.matrix(n, n)
        self.spare = self.matrix(n, n)
        self.seen = self.matrix(m, n)
        self.seen_transposed = self.matrix(n, m)
        self.inner = self.matrix(m, m)
        self.force = self.vector(n)
        self.pulled = self.vector(n)
        self.variances = self.vector(n)
        self.vector_spare = self.vector(n)

    def start(self, const double[::1] force, const double[:, ::1] adjoint):
        """From the next step's λ and Λ."""
        memcpy(self.force, &force[0], self.n * sizeof(double))
        copy_square(view_of(adjoint), self.n, self.adjoint)
        self.pause.forget()

    def hindsight(self):
        """λ and Λ."""
        adjoint = np.empty((self.n, self.n))
        copy_square(self.adjoint, self.n, view_of(adjoint))
        return np.array(<double[:self.n]>self.force), adjoint

    def run(self, const double[:, ::1] values, const double[:, ::1] prior_means, const double[:, :, ::1] priors,
            double[:, :, ::1] states):
        """Goes back from the last row, and returns how many steps it took. `states` gets the means and variances."""
        cdef idx step, i, rows = values.shape[0]
        cdef bint same
        cdef Gain gain = self.gain
        for step in reversed(range(rows)):
            same = gain.see_network(&values[step, 0])
            same &= self.take_prior(View(<double *>&priors[step, 0, 0], self.n))
            if not same:
                self.pause.forget()
            if not self.pause.reached:
                gain.read_prior()
                if not (gain.factor() and self.step_adjoint()):
                    return rows - 1 - step
                if same:
                    self.pause.see(self.adjoint)
            gain.H.apply(&prior_means[step, 0], gain.predicted)
            gain.whiten(&values[step, 0])
            self.step_force()
            vector_product(self.force, self.n, gain.P, self.n, NULL, self.vector_spare)
            for i in range(self.n):
                states[0, step, i] = prior_means[step, i] + self.vector_spare[i]
                states[1, step, i] = self.variances[i]
        return rows

    cdef bint take_prior(self, View P) noexcept:
        """Says whether it is the same as the last."""
        cdef idx i
        for i in range(self.n):
            if memcmp(row_of(P, i), row_of(self.gain.P, i), self.n * sizeof(double)):
                copy_square(P, self.n, self.gain.P)
                return False
        return True

    cdef void step_force(self) noexcept:
        """λ ← Fᵀ λ + Gᵀ (white − W Fᵀ λ)."""
        cdef idx i, j
        cdef double total
        self.Ft.apply(self.force, self.pulled)
        for i in range(self.gain.count):
            total = 0
            for j in range(self.n):
                total += row_of(self.gain.rows, i)[j] * self.pulled[j]
            self.gain.white[i] -= total
        vector_product(self.gain.white, self.gain.count, self.G, self.n, self.pulled, self.force)

    cdef bint step_adjoint(self) noexcept:
        """Finds Λ and the variances, and keeps Λ only if they are sound."""
        cdef idx i, j, n = self.n
        cdef View P = self.gain.P
        cdef double *sizes = self.vector_spare
        cdef double terms
        self.Ft.sandwich(self.adjoint, NULL, self.half, self.spare, self.candidate)
        for i in range(n):
            sizes[i] = variance_of(self.candidate, i)
        self.take_in_sensors(self.candidate)
        for i in range(n):
            sizes[i] += variance_of(self.candidate, i)
        dense_product(self.candidate, False, P, n, n, n, 1, NULL, self.half, False)
        column_products(P, self.half, n, n, self.variances)
        for i in range(n):
            self.variances[i] = self.gain.before[i] - self.variances[i]
            terms = self.gain.before[i]
            for j in range(n):
                terms += row_of(P, i)[j] * row_of(P, i)[j] * sizes[j]
            if not terms <= self.gain.limit * self.variances[i]:
                return False
        self.adjoint, self.candidate = self.candidate, self.adjoint
        return True

    cdef void take_in_sensors(self, View A) noexcept:
        """A ← the symmetric part of A − 2 Gᵀ (W A − (I + W A Wᵀ) G / 2)."""
        cdef idx i, n = self.n, count = self.gain.count
        cdef View W = self.gain.rows
        dense_product(W, False, A, count, n, n, 1, NULL, self.seen, False)
        flip(self.seen, count, n, self.seen_transposed)
        dense_product(W, False, self.seen_transposed, count, n, count, 1, NULL, self.inner, False)
        for i in range(count):
            row_of(self.inner, i)[i] += 1
        dense_product(self.inner, False, self.G, count, count, n, -0.5, self.seen.at, self.seen, False)
        dense_product(self.G, True, self.seen, n, count, n, -2, A.at, A, False)
        symmetrise(A, n)
