# When a covariance has stopped changing. filters/steady.py does the same for one that is spread over ranks.

cdef double REMAINING = 1e-12  # the relative change that may still be to come when the covariance is frozen
cdef double ROUNDING = 1e-14
cdef double JITTER = 1e-11  # a change this small that jumps up and falls again is an ill-conditioned case's rounding
cdef double NEAR = 1e-7
#: the change of the variances from which every entry is compared, which takes a copy
NEARLY_STEADY = NEAR


cdef class Settling:
    """Judges the largest relative changes of some steps in a row."""

    cdef double change
    cdef bint jumped

    def __init__(self):
        self.forget()

    cpdef void forget(self) noexcept:
        self.change = INFINITY
        self.jumped = False

    cpdef bint is_over(self, double change) noexcept:
        # The changes fall geometrically, so their ratio gives the sum of those to come.
        cdef double rate = change / self.change if 0 < self.change < INFINITY else 1
        # A change that only rises is an unstable mode, which comes out from beneath a larger variance.
        cdef bint jitters = self.jumped and rate < 1
        self.change = change
        self.jumped = change <= JITTER and (self.jumped or rate > 1.1)
        return change <= ROUNDING or change <= REMAINING * (1 - rate) or (jitters and self.jumped)


cdef class Pause(Arrays):
    cdef idx size
    cdef bint reached, has_variances, has_entries
    cdef double *variances
    cdef double *deviations
    cdef View entries
    cdef Settling settling

    def __init__(self, idx size):
        self.size = size
        self.variances = self.vector(size)
        self.deviations = self.vector(size)
        self.entries = self.matrix(size, size)
        self.settling = Settling()

    cdef void forget(self) noexcept:
        self.reached = self.has_variances = self.has_entries = False
        self.settling.forget()

    cdef void see(self, View S) noexcept:
        """After each step that had the same sensors as the last."""
        cdef bint near = self.has_variances
        cdef idx i
        for i in range(self.size):
            near &= fabs(variance_of(S, i) - self.variances[i]) <= NEAR * variance_of(S, i)
            self.variances[i] = variance_of(S, i)
        if not near:
            self.forget()
        else:
            self.reached = self.has_entries and self.settling.is_over(self.largest_change(S))
            copy_square(S, self.size, self.entries)
        self.has_variances = True
        self.has_entries = near

    cdef double largest_change(self, View S) noexcept:
        cdef double largest = 0, scale
        cdef idx i, j
        for i in range(self.size):
            self.deviations[i] = sqrt(self.variances[i])
            for j in range(i + 1):
                scale = max(self.deviations[i] * self.deviations[j], 1e-300)
                largest = max(largest, fabs(row_of(S, i)[j] - row_of(self.entries, i)[j]) / scale)
        return largest
