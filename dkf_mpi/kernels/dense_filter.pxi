# Many steps of filters/exact/covariance_form.py in one call, for a small model that does not change.
# It stops before a step that filters/exact/digits.py would give to the square-root form, or that overflows.

cdef double LARGEST_MEAN = 1e100


cdef class Gain(Arrays):
    """From a prior covariance P, for the sensors that have a value: Σ = L Lᵀ and W = L⁻¹ H P."""

    cdef idx n, m, count, triangle_at
    cdef Operator H
    cdef View R, P, HP, PHt, Sigma
    cdef View rows  # [W | Lᵀ], or [W | L⁻¹ H | Lᵀ]
    cdef int64_t[::1] seen
    cdef double log_determinant, limit, direct_limit
    cdef double *before  # the states' variances
    cdef double *after
    cdef double *deviations
    cdef double *predicted  # H x
    cdef double *white  # L⁻¹ (y − H x)

    def __init__(self, H, R, double limit, double direct_limit, bint whitens_H):
        m, n = self.m, self.n = H.shape
        self.limit = limit
        self.direct_limit = direct_limit
        self.H = Operator(H)
        self.R = self.matrix(m, m, R)
        self.P = self.matrix(n, n)
        self.HP = self.matrix(m, n)
        self.PHt = self.matrix(n, m)
        self.Sigma = self.matrix(m, m)
        self.triangle_at = padded(n) * (1 + whitens_H)
        self.rows = self.matrix(m, self.triangle_at + m)
        self.seen = np.zeros(m, np.int64)
        self.before = self.vector(n)
        self.after = self.vector(n)
        self.deviations = self.vector(n)
        self.predicted = self.vector(m)
        self.white = self.vector(m)

    cdef void read_prior(self) noexcept:
        """Once P has changed."""
        cdef idx i
        for i in range(self.n):
            self.before[i] = variance_of(self.P, i)
            self.deviations[i] = sqrt(self.before[i])
        self.H.sandwich(self.P, self.R.at, self.HP, self.PHt, self.Sigma)

    cdef bint see_network(self, const double *values) noexcept:
        """Says whether the same sensors have values as last time."""
        cdef idx sensor, count = 0
        cdef bint same = True
        for sensor in range(self.m):
            if not isnan(values[sensor]):
                same &= self.seen[count] == sensor
                self.seen[count] = sensor
                count += 1
        same &= count == self.count
        self.count = count
        return same

    cdef bint factor(self) noexcept:
        """Says whether the update keeps its digits."""
        cdef idx i, j, width = padded(self.n)
        cdef double *row
        for i in range(self.count):
            row = row_of(self.rows, i)
            memcpy(row, row_of(self.HP, self.seen[i]), width * sizeof(double))
            if self.triangle_at > width:
                memcpy(row + width, row_of(self.H.whole, self.seen[i]), width * sizeof(double))
            for j in range(padded(self.count)):
                row[self.triangle_at + j] = row_of(self.Sigma, self.seen[i])[self.seen[j]] if j < self.count else 0
        if not whiten_rows(self.rows, self.count, self.triangle_at):
            return False
        self.log_determinant = 0
        for i in range(self.count):
            self.log_determinant += 2 * log(self.triangle(i)[i])
        column_products(self.rows, self.rows, self.count, self.n, self.after)
        for i in range(self.n):
            self.after[i] = self.before[i] - self.after[i]
        return not self.too_sharp()

    cdef double whiten(self, const double *values) noexcept:
        """The innovations, given `predicted`. Returns their sum of squares."""
        cdef idx i, j
        cdef double total = 0, white
        cdef double *row
        for i in range(self.count):
            self.white[i] = values[self.seen[i]] - self.predicted[self.seen[i]]
        for i in range(self.count):
            row = self.triangle(i)
            white = self.white[i] = self.white[i] / row[i]
            total += white * white
            for j in range(i + 1, self.count):
                self.white[j] -= white * row[j]
        return total

    cdef inline double *triangle(self, idx i) noexcept:
        """A row of Lᵀ."""
        return row_of(self.rows, i) + self.triangle_at

    cdef bint too_sharp(self) noexcept:
        cdef idx i, e, sensor
        cdef double reach
        for i in range(self.count):
            sensor = self.seen[i]
            reach = 0
            for e in range(self.H.starts[sensor], self.H.starts[sensor + 1]):
                reach += fabs(self.H.values[e]) * self.deviations[self.H.indices[e]]
            if self.limit * self.triangle(i)[i] * self.triangle(i)[i] <= reach * reach + variance_of(self.R, sensor):
                return True
        for i in range(self.n):
            if self.limit * self.after[i] < self.before[i] and not self.read_sharply(i):
                return True
        return False

    cdef bint read_sharply(self, idx state) noexcept:
        """Whether its fall is the work of a sensor of its own."""
        cdef idx i, e
        cdef double signal, noise
        for i in range(self.count):
            e = self.H.starts[self.seen[i]]
            if self.H.starts[self.seen[i] + 1] == e + 1 and self.H.indices[e] == state:
                signal = self.H.values[e] * self.H.values[e] * self.before[state]
                noise = variance_of(self.R, self.seen[i])
                if noise == 0 or self.limit / 100 * noise < signal < self.direct_limit * noise:
                    return True
        return False


cdef class SmallFilter(Arrays):
    """x ← F x + drive, with noise Q. No prior variance may exceed `widest`."""

    cdef idx n, m
    cdef Operator F
    cdef Gain gain
    cdef Pause pause
    cdef bint updated
    cdef View Q, S, half, spare, Kt, residual
    cdef double *widest
    cdef double *mean
    cdef double *prior
    cdef double *corrected

    def __init__(self, F, Q, widest, Gain gain):
        n = self.n = gain.n
        m = self.m = gain.m
        self.F = Operator(F)
        self.gain = gain
        self.pause = Pause(n)
        self.Q = self.matrix(n, n, Q)
        self.S = self.matrix(n, n)
        self.half = self.matrix(n, n)
        self.spare = self.matrix(n, n)
        self.Kt = self.matrix(m, n)
        self.residual = self.matrix(m, n)
        self.widest = self.vector(n, widest)
        self.mean = self.vector(n)
        self.prior = self.vector(n)
        self.corrected = self.vector(n)

    def start(self, const double[::1] mean, const double[:, ::1] covariance, bint updated):
        """From a belief. Before its update, the first step has no prediction."""
        memcpy(self.mean if updated else self.prior, &mean[0], self.n * sizeof(double))
        copy_square(view_of(covariance), self.n, self.S if updated else self.gain.P)
        self.updated = updated
        self.pause.forget()

    def covariance(self):
        S = np.empty((self.n, self.n))
        copy_square(self.S, self.n, view_of(S))
        return S

    def run(self, double[:, ::1] values, const double[::1] gates, const double[:, ::1] drives,
            double[:, :, ::1] states, double[:, :, ::1] readings, double[:, ::1] evidence,
            double[:, ::1] prior_means, double[:, :, ::1] priors):
        """Takes a step for each row of values, and returns how many it took. It blanks the values beyond the gate.

        `states` gets the updated means and variances, and `readings` the predicted ones. `drives` and the last two
        arrays may have no rows.
        """
        cdef idx step, i
        cdef double chi_square
        cdef bint same
        cdef Gain gain = self.gain
        for step in range(values.shape[0]):
            if not self.predict(&drives[step, 0] if drives.shape[0] else NULL):
                return step
            for i in range(self.m):
                readings[0, step, i] = gain.predicted[i]
                readings[1, step, i] = max(variance_of(gain.Sigma, i), variance_of(gain.R, i))
            if gates[step] < INFINITY:
                self.apply_gate(gates[step], &readings[1, step, 0], &values[step, 0])
            same = gain.see_network(&values[step, 0])
            if not same:
                self.pause.forget()
            if not (self.pause.reached or gain.factor()):
                return step
            chi_square = gain.whiten(&values[step, 0])
            if not (chi_square < INFINITY and self.correct_mean()):
                return step
            if not self.pause.reached:
                self.correct_covariance()
                if same:
                    self.pause.see(self.S)
            for i in range(self.n):
                states[0, step, i] = self.mean[i]
                states[1, step, i] = variance_of(self.S, i)
            evidence[0, step] = gain.count
            evidence[1, step] = gain.log_determinant
            evidence[2, step] = chi_square
            if priors.shape[0]:
                memcpy(&prior_means[step, 0], self.prior, self.n * sizeof(double))
                copy_square(gain.P, self.n, View(&priors[step, 0, 0], self.n))
        return values.shape[0]

    cdef bint predict(self, const double *drive) noexcept:
        cdef idx i
        if self.updated:
            self.F.apply(self.mean, self.prior)
            for i in range(self.n if drive else 0):
                self.prior[i] += drive[i]
        self.gain.H.apply(self.prior, self.gain.predicted)
        if self.pause.reached:
            return True
        if self.updated:
            self.F.sandwich(self.S, self.Q.at, self.half, self.spare, self.gain.P)
        self.updated = True
        self.gain.read_prior()
        for i in range(self.n):
            if not self.gain.before[i] <= min(self.widest[i], LARGEST_MEAN * LARGEST_MEAN):
                return False
        return True

    cdef void apply_gate(self, double gate, const double *variances, double *values) noexcept:
        cdef idx i
        cdef double *predicted = self.gain.predicted
        for i in range(self.m):
            if fabs(values[i] - predicted[i]) > gate * sqrt(variances[i]) + 1e-9 * fabs(predicted[i]):
                values[i] = NAN

    cdef bint correct_mean(self) noexcept:
        cdef idx i
        vector_product(self.gain.white, self.gain.count, self.gain.rows, self.n, self.prior, self.corrected)
        for i in range(self.n):
            if not fabs(self.corrected[i]) < LARGEST_MEAN:
                return False
        self.mean, self.corrected = self.corrected, self.mean
        return True

    cdef void correct_covariance(self) noexcept:
        cdef idx i
        cdef View W = self.gain.rows
        dense_product(W, True, W, self.n, self.gain.count, self.n, -1, self.gain.P.at, self.S, True)
        mirror(self.S, self.n)
        for i in range(self.n):
            if self.gain.after[i] < 1e-4 * self.gain.before[i]:
                self.refine()
                return

    cdef void refine(self) noexcept:
        """Joseph's form: S −= (H S − R Kᵀ)ᵀ Kᵀ."""
        cdef idx i, j, n = self.n
        self.fill_gain()
        self.gain.H.times(self.S, n, NULL, self.residual, False)
        dense_product(self.gain.R, False, self.Kt, self.m, self.m, n, -1, self.residual.at, self.residual, False)
        dense_product(self.residual, True, self.Kt, n, self.m, n, -1, self.S.at, self.S, False)
        symmetrise(self.S, n)
        for i in range(n):
            if variance_of(self.S, i) < 1e-26 * self.gain.before[i]:  # known exactly, but for rounding
                for j in range(n):
                    row_of(self.S, i)[j] = row_of(self.S, j)[i] = 0

    cdef void fill_gain(self) noexcept:
        """Kᵀ = L⁻ᵀ W, with a row of zeros for a sensor in a gap."""
        cdef idx i, j, k
        cdef double *row
        cdef double *later
        memset(self.Kt.at, 0, self.m * self.Kt.ld * sizeof(double))
        for i in reversed(range(self.gain.count)):
            row = row_of(self.Kt, self.gain.seen[i])
            memcpy(row, row_of(self.gain.rows, i), self.n * sizeof(double))
            for k in range(i + 1, self.gain.count):
                later = row_of(self.Kt, self.gain.seen[k])
                for j in range(self.n):
                    row[j] -= self.gain.triangle(i)[k] * later[j]
            for j in range(self.n):
                row[j] /= self.gain.triangle(i)[i]
