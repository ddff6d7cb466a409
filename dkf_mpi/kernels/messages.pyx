"""What each tile of states tells the knots: its readings, and how its own knots move on.

Both come from the family's prior alone. A tile's *record* is the covariance of its *regressors*, which are the states
on its rim and its family's knots, and of its own knots' forecasts. It is a lower triangle, packed row by row,
and takes in the readings in the family.
"""

import numpy as np

from libc.math cimport log
from libc.stdint cimport int64_t

include "fronts.pxi"
include "families.pxi"
include "rows.pxi"


cdef class Sender:
    """A rank's families. Everything is in its local numbers."""

    cdef const int[::1] members
    cdef const int64_t[::1] starts, packed_starts, knot_counts, own_sensors, first_own_knot
    cdef Rows sensors, regressors
    #: the variables at hand, each a weighted sum of the family's members
    cdef int[::1] place_of, term_starts, term_places, everyone, reporting
    cdef double[::1] weights, joint, A, vector
    cdef int variables
    cdef readonly double nugget  # the largest used so far
    cdef readonly int singular  # the family that no nugget mended, or -1

    def __init__(self, subsystem, packed_starts, Rows sensors, own_sensors, Rows regressors, first_own_knot):
        """For each family, `sensors` lists those that read no other states, and the tile's own come last."""
        self.starts, self.members = subsystem.family_starts, subsystem.family_members
        self.packed_starts, self.knot_counts = packed_starts, subsystem.knot_counts
        self.sensors, self.own_sensors = sensors, own_sensors
        self.regressors, self.first_own_knot = regressors, first_own_knot
        most = 2 * subsystem.family_sizes.max(initial=0) + np.diff(sensors.starts).max(initial=0) + 1
        self.place_of = np.zeros(len(subsystem.local_nodes) + 1, np.intc)
        self.term_starts, self.reporting = np.zeros(most + 1, np.intc), np.empty(most, np.intc)
        self.everyone, self.vector = np.arange(most, dtype=np.intc), np.empty(most)
        self.joint, self.A = np.empty(most * most), np.empty(most * most)
        terms = most * subsystem.family_sizes.max(initial=1)
        self.term_places, self.weights = np.empty(terms, np.intc), np.empty(terms)

    def send(self, const double[::1] prior, Rows H, Rows forecasts, double[:, ::1] records):
        """H is whitened. Given the knots z and the collar's readings, the tile's own readings y have

            T y − M z ~ N(0, I).

        Returns the compressed rows of T and of M, each tile's first row, and log det of the readings' covariance.
        """
        own, listed = np.asarray(self.own_sensors, np.int64), np.diff(self.sensors.starts)
        cdef int64_t[::1] T_starts = np.zeros(own.sum() + 1, np.int64), M_starts = np.zeros(own.sum() + 1, np.int64)
        cdef int[::1] T_columns = np.empty(own @ listed, np.intc)
        cdef int[::1] M_columns = np.empty(own @ np.asarray(self.knot_counts), np.intc)
        cdef double[::1] T_values = np.empty(T_columns.shape[0]), M_values = np.empty(M_columns.shape[0])
        cdef idx tile, e, j, n, at, knots, seen, earlier, row = 0, t = 0, m = 0
        cdef int64_t[::1] first_rows = np.zeros(len(own) + 1, np.int64)
        cdef double total = 0
        cdef const double* P
        self.singular = -1
        for tile in range(self.own_sensors.shape[0]):
            P, knots, seen, earlier = &prior[self.packed_starts[tile]], self.knot_counts[tile], 0, 0
            for j in range(self.starts[tile + 1] - self.starts[tile]):
                self.place_of[self.members[self.starts[tile] + j]] = j
            for e in range(self.sensors.starts[tile], self.sensors.starts[tile + 1]):
                if H.count(self.sensors.columns[e]):
                    self.reporting[seen] = self.sensors.columns[e]
                    seen += 1
                    earlier += e < self.sensors.starts[tile + 1] - self.own_sensors[tile]
            self.record(tile, P, H, seen, forecasts, &records[tile, 0])
            n, at = knots + seen, knots + earlier
            if seen > earlier:
                self.regress_readings(tile, P, H, seen)
            for e in range(self.sensors.starts[tile + 1] - self.own_sensors[tile], self.sensors.starts[tile + 1]):
                if H.count(self.sensors.columns[e]):
                    for j in range(knots):
                        M_columns[m], M_values[m] = self.members[self.starts[tile] + j], -self.A[j * n + at]
                        m += 1
                    for j in range(knots, at + 1):
                        T_columns[t], T_values[t] = self.reporting[j - knots], self.A[j * n + at]
                        t += 1
                    total -= 2 * log(self.A[at * (n + 1)])
                    at += 1
                    row += 1
                    T_starts[row], M_starts[row] = t, m
            first_rows[tile + 1] = row
        T = T_values.base[:t], T_columns.base[:t], T_starts.base[: row + 1]
        return T, (M_values.base[:m], M_columns.base[:m], M_starts.base[: row + 1]), first_rows.base, total

    cdef void regress_readings(self, idx tile, const double* P, Rows H, idx seen) noexcept:
        """Leaves in A the inverse Cholesky factor of the covariance of the knots and the readings."""
        cdef idx i, j, at = 0, knots = self.knot_counts[tile]
        self.variables = 0
        for i in range(knots):
            self.add_member(i)
        for i in range(seen):
            self.add_row(H, self.reporting[i])
        for i in range(self.variables):
            for j in range(i + 1):
                self.joint[at] = self.covariance(P, i, j) + (i == j >= knots)
                at += 1
        cdef double nugget = family_root(&self.joint[0], &self.everyone[0], self.variables, &self.A[0], &self.vector[0])
        self.nugget = max(self.nugget, nugget)
        if nugget < 0 and self.singular < 0:
            self.singular = tile

    cdef void record(self, idx tile, const double* P, Rows H, idx seen, Rows forecasts, double* out) noexcept:
        cdef idx i, j, n
        self.variables = 0
        for i in range(seen):
            self.add_row(H, self.reporting[i])
        for i in range(self.regressors.starts[tile], self.regressors.starts[tile + 1]):
            self.add_member(self.place_of[self.regressors.columns[i]])
        for i in range(self.first_own_knot[tile], self.first_own_knot[tile + 1]):
            self.add_row(forecasts, i)
        n = self.variables
        for j in range(n):
            for i in range(j, n):
                self.A[j * n + i] = self.covariance(P, i, j) + (i == j < seen)
        if not eliminate(&self.A[0], n, seen, n - seen) and self.singular < 0:
            self.singular = tile
        for i in range(seen, n):
            for j in range(seen, i + 1):
                out[0] = self.A[j * n + i]
                out += 1

    cdef inline void add_member(self, int place) noexcept:
        cdef int at = self.term_starts[self.variables]
        self.term_places[at], self.weights[at] = place, 1
        self.variables += 1
        self.term_starts[self.variables] = at + 1

    cdef inline void add_row(self, Rows rows, idx row) noexcept:
        cdef idx e, at = self.term_starts[self.variables]
        for e in range(rows.starts[row], rows.starts[row + 1]):
            self.term_places[at], self.weights[at] = self.place_of[rows.columns[e]], rows.values[e]
            at += 1
        self.variables += 1
        self.term_starts[self.variables] = at

    cdef inline double covariance(self, const double* P, idx first, idx second) noexcept:
        cdef idx a, b, row, column
        cdef double total = 0
        for a in range(self.term_starts[first], self.term_starts[first + 1]):
            for b in range(self.term_starts[second], self.term_starts[second + 1]):
                row, column = max(self.term_places[a], self.term_places[b]), min(self.term_places[a], self.term_places[b])
                total += self.weights[a] * self.weights[b] * P[row * (row + 1) // 2 + column]
        return total


cdef class Regression:
    """Forecasts some knots for each of several groups, from those of their tiles' regressors that the group holds."""

    cdef Rows wanted, held, regressors
    cdef const int64_t[::1] first_knot, record_of_knot
    cdef const int[::1] column_of  # of each node, among the coefficients
    cdef int[::1] group_of, kept
    cdef double[::1] root, vector
    cdef double[:, ::1] whitened
    cdef int64_t[::1] starts
    cdef int[::1] columns
    cdef double[::1] coefficients, noise
    cdef int64_t[:, ::1] pairs
    cdef idx pair_count

    def __init__(self, Rows wanted, Rows held, Rows regressors, first_knot, record_of_knot, column_of):
        """An entry of `wanted` that is zero is skipped. The knots of record r start at first_knot[r]."""
        self.column_of = column_of
        self.wanted, self.held, self.regressors = wanted, held, regressors
        self.first_knot, self.record_of_knot = first_knot, record_of_knot
        most = np.diff(regressors.starts).max(initial=1)
        self.group_of = np.empty(max(np.max(held.columns, initial=0), np.max(regressors.columns, initial=0)) + 1, np.intc)
        self.kept, self.vector = np.empty(most, np.intc), np.empty(most)
        self.root, self.whitened = np.empty(most * most), np.empty((most, most))
        self.starts = np.zeros(wanted.columns.shape[0] + 1, np.int64)
        self.pair_count = self.sweep(None)

    def __call__(self, const double[:, ::1] records):
        """Returns the compressed rows of coefficients, with a row for each entry of `wanted`; the pairs of its entries
        from one tile, the later first; and the covariance of each pair's residuals."""
        entries = self.starts[self.wanted.columns.shape[0]]
        self.coefficients, self.columns = rows = np.empty(entries), np.empty(entries, np.intc)
        self.pairs, self.noise = residuals = np.empty((self.pair_count, 2), np.int64), np.empty(self.pair_count)
        self.sweep(records)
        self.coefficients = self.noise = None
        self.columns, self.pairs = None, None
        return (*rows, np.asarray(self.starts, np.intc)), *residuals

    cdef idx sweep(self, const double[:, ::1] records) noexcept:
        """Without records it only counts the coefficients and the pairs."""
        cdef idx group, e, other, record, latest, own, second, kept = 0, pair = 0
        self.group_of[:] = -1
        for group in range(self.wanted.starts.shape[0] - 1):
            for e in range(self.held.starts[group], self.held.starts[group + 1]):
                self.group_of[self.held.columns[e]] = group
            latest = -1
            for e in range(self.wanted.starts[group], self.wanted.starts[group + 1]):
                self.starts[e + 1] = self.starts[e]
                if not self.wanted.values[e]:
                    continue
                record = self.record_of_knot[self.wanted.columns[e]]
                own = self.wanted.columns[e] - self.first_knot[record]
                if record != latest:
                    latest, kept = record, self.choose(record, group)
                    if records is not None and family_root(&records[record, 0], &self.kept[0], kept, &self.root[0],
                                                           &self.vector[0]) < 0:
                        self.root[:] = 0
                self.starts[e + 1] += kept
                if records is not None:
                    self.regress(e, record, own, kept, &records[record, 0])
                for other in range(max(self.wanted.starts[group], e - own), e + 1):
                    second = self.wanted.columns[other] - self.first_knot[record]
                    if self.wanted.values[other] and second >= 0:
                        if records is not None:
                            self.pairs[pair, 0], self.pairs[pair, 1] = e, other
                            self.noise[pair] = self.residual(record, own, second, kept, &records[record, 0])
                        pair += 1
        return pair

    cdef idx choose(self, idx record, idx group) noexcept:
        cdef idx j, kept = 0
        for j in range(self.regressors.count(record)):
            if self.group_of[self.regressors.columns[self.regressors.starts[record] + j]] == group:
                self.kept[kept] = j
                kept += 1
        return kept

    cdef void regress(self, idx entry, idx record, idx own, idx kept, const double* packed) noexcept:
        cdef idx i, j, node, row = self.regressors.count(record) + own
        cdef double* whitened = &self.whitened[own, 0]
        cdef double total
        packed += row * (row + 1) // 2
        self.whitened[own, :] = 0
        for j in range(kept):
            for i in range(j, kept):
                whitened[i] += self.root[j * kept + i] * packed[self.kept[j]]
        for j in range(kept):
            total = 0
            for i in range(j, kept):
                total += self.root[j * kept + i] * whitened[i]
            node = self.regressors.columns[self.regressors.starts[record] + self.kept[j]]
            self.columns[self.starts[entry] + j] = self.column_of[node]
            self.coefficients[self.starts[entry] + j] = total

    cdef double residual(self, idx record, idx own, idx second, idx kept, const double* packed) noexcept:
        cdef idx i, first = self.regressors.count(record)
        cdef double total = packed[(first + own) * (first + own + 1) // 2 + first + second]
        for i in range(kept):
            total -= self.whitened[own, i] * self.whitened[second, i]
        return total
