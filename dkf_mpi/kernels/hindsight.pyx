"""What the later readings say about a step, as a term for each family of the next one.

On a family, let P and S be the next step's predicted and smoothed covariances, Q the noise in P, and δ the
smoothed mean less the predicted one. The later readings then add the information Ω about the forecast, and pull
on it with the force η:

    [ Q + S    −S   ]⁻¹   [ Ω   Γ ]
    [  −S     S − P ]   = [ Γᵀ  · ]        η = (Ω − Γ) δ

A tile's term is its family's less that of the members it is given. Their matrix is a part of the family's, so the
difference comes from the last rows of one inverse factor, as in the projection. With the given members first,
the four blocks of pivots alternate in sign. Neither Q nor P − S need be regular.

A window's edge may cut a family. The tile then just loses members. But on the given ones S differs from P by the
projection's error too, which cancels only while all are there. So a given member whose forecast lies outside stays,
and its forecast is regressed on the others', with the residual as more noise.
"""

import numpy as np

from libc.math cimport isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

include "fronts.pxi"
include "families.pxi"

cdef double LEAST_FORECAST = 1e-7  # of a member's variance; it keeps the covariance of the forecasts regular


cdef class Engine:
    """A rank's families. Their members stand end to end, and each has its *place* among them."""

    cdef const int64_t[::1] starts, packed_starts, noise_starts, tile_sizes
    cdef const int[::1] members, everyone, row_starts, row_columns, unknowns
    cdef const double[::1] row_values, prior, smoothed, noise
    cdef double[::1] pair, rows, regression, gram, vector, nugget_of
    cdef int[::1] slot_of, kept, order
    #: a family whose matrix rounding has spoilt, or -1
    cdef readonly int spoilt

    def __init__(self, families, packed_starts, unknowns):
        self.starts, self.packed_starts = families.family_starts, packed_starts
        self.tile_sizes = np.ascontiguousarray(families.tile_sizes, np.int64)
        largest = int(families.family_sizes.max(initial=1))
        self.everyone, self.kept = np.arange(largest, dtype=np.intc), np.empty(largest, np.intc)
        self.pair, self.rows, self.vector = np.empty(4 * largest**2), np.empty(4 * largest**2), np.empty(largest)
        self.regression, self.order = np.empty(largest**2), np.empty(largest, np.intc)
        self.slot_of, self.gram = np.zeros(unknowns + 1, np.intc), np.empty(0)

    def use(self, members, wanted, prior, smoothed, noise, noise_starts):
        """For each place, `members` has an unknown, or -1 to leave it out, and `wanted` a row with its forecast."""
        self.members = np.asarray(members, np.intc)
        self.row_starts, self.row_columns = np.asarray(wanted.indptr, np.intc), np.asarray(wanted.indices, np.intc)
        self.row_values, self.prior, self.smoothed, self.noise = wanted.data, prior, smoothed, noise
        self.noise_starts = self.packed_starts if noise_starts is None else noise_starts
        self.nugget_of, self.spoilt = np.full(self.tile_sizes.shape[0], np.nan), -1

    def enter(self, const int[::1] unknowns):
        cdef idx i
        self.unknowns = unknowns
        for i in range(unknowns.shape[0]):
            self.slot_of[unknowns[i]] = i

    def add(self, int family, double[:, ::1] front):
        """Adds a tile's information to the entered front.

        Returns its force in parts: slots of the front, places among all families' members, and U and Y with
        U Yᵀ δ. The information is U s Uᵀ, where s negates the later half. None if the tile has no term.
        """
        cdef int size = self.starts[family + 1] - self.starts[family], given = size - self.tile_sizes[family]
        cdef int n = 0, inside = 0, outside = 0, i
        for i in range(size):
            if self.within(self.starts[family] + i):
                self.order[inside] = n
                inside += 1
            elif i >= given:
                continue
            self.kept[n] = i
            n += 1
        if n == given:
            return None
        for i in range(given):
            if not self.within(self.starts[family] + i):
                self.order[inside + outside] = i
                outside += 1
        if isnan(self.nugget_of[family]):  # the projection's, which counts as noise
            self.nugget_of[family] = family_root(&self.prior[self.packed_starts[family]], &self.everyone[0], size,
                                                 &self.pair[0], &self.vector[0])
        self.fill(family, n, given)
        if not (self.regress(family, inside, outside, given) and last_rows(&self.pair[0], given, n - given, &self.rows[0])):
            self.spoilt = family if self.spoilt < 0 else self.spoilt
            return None
        places = np.add(self.kept[:n], self.starts[family], dtype=np.int64)
        Y = self.weights_of_shifts(n, given)
        slots, U = self.spread(places, inside, given, front)
        return (slots, places, U, Y) if len(slots) else None

    cdef inline double noise_at(self, int family, idx packed) noexcept:
        return self.noise[packed - self.packed_starts[family] + self.noise_starts[family]]

    cdef inline bint holds(self, int unknown) noexcept:
        return self.slot_of[unknown] < self.unknowns.shape[0] and self.unknowns[self.slot_of[unknown]] == unknown

    cdef bint within(self, idx place) noexcept:
        cdef idx e
        if self.members[place] < 0 or not self.holds(self.members[place]):
            return False
        for e in range(self.row_starts[place], self.row_starts[place + 1]):
            if not self.holds(self.row_columns[e]):
                return False
        return True

    cdef void fill(self, int family, idx n, idx given) noexcept:
        cdef idx i, j, row, upper_i, lower_i, upper_j, lower_j, ld = 2 * n
        cdef double* C = &self.pair[0]
        cdef double S, nugget
        for i in range(n):
            row = self.packed_starts[family] + <idx>self.kept[i] * (self.kept[i] + 1) // 2
            upper_i, lower_i = upper(i, given), lower(i, given, n)
            for j in range(i + 1):
                upper_j, lower_j, S = upper(j, given), lower(j, given, n), self.smoothed[row + self.kept[j]]
                C[upper_j * ld + upper_i] = S + self.noise_at(family, row + self.kept[j])
                C[lower_j * ld + lower_i] = S - self.prior[row + self.kept[j]]
                C[upper_j * ld + lower_i] = -S
                C[min(lower_j, upper_i) * ld + max(lower_j, upper_i)] = -S
            nugget = self.nugget_of[family] * self.prior[row + self.kept[i]]
            C[upper_i * (ld + 1)] += nugget
            C[lower_i * (ld + 1)] -= nugget

    cdef bint regress(self, int family, int inside, int outside, idx given) noexcept:
        """Leaves the coefficients below the factor in `regression`, and adds the residuals' covariance to the noise."""
        cdef idx n = inside + outside, i, j, row, column, at
        cdef double* M = &self.regression[0]
        if not outside:
            return True
        for j in range(n):
            for i in range(j, n):
                row, column = self.kept[max(self.order[i], self.order[j])], self.kept[min(self.order[i], self.order[j])]
                at = self.packed_starts[family] + row * (row + 1) // 2 + column
                M[j * n + i] = self.prior[at] * (1 + (i == j < inside) * LEAST_FORECAST) - self.noise_at(family, at)
        if not eliminate(M, n, inside, outside):
            return False
        trmm(b"R", b"N", outside, inside, 1, M, n, M + inside, n)
        for j in range(inside, n):
            for i in range(j, n):
                self.pair[self.order[j] * 2 * n + self.order[i]] += M[j * n + i]
        return True

    cdef object weights_of_shifts(self, idx n, idx given):
        cdef idx t = n - given, i, j
        cdef double[:, ::1] Y = np.empty((n, 2 * t))
        cdef double* first
        cdef double* second
        for j in range(n):
            first, second = &self.rows[upper(j, given) * 2 * t], &self.rows[lower(j, given, n) * 2 * t]
            for i in range(t):
                Y[j, i], Y[j, t + i] = first[i] - second[i], second[t + i] - first[t + i]
        return Y.base

    cdef tuple spread(self, const int64_t[::1] places, int inside, idx given, double[:, ::1] front):
        """Takes the factor's rows from the members to the unknowns of their forecasts."""
        cdef int n = places.shape[0], t = n - given
        cdef idx i, j, e, place
        cdef double* X = &self.pair[0]
        cdef double* target
        cdef double weight
        for j in range(n):
            memcpy(X + j * 2 * t, &self.rows[upper(self.order[j], given) * 2 * t], 2 * t * sizeof(double))
        if inside < n:
            gemm(b"N", b"N", 2 * t, inside, n - inside, 1, X + inside * 2 * t, 2 * t, &self.regression[inside], n, 1,
                 X, 2 * t)
        cdef int[::1] column_of = np.zeros(front.shape[0], np.intc)
        for j in range(inside):
            place = places[self.order[j]]
            for e in range(self.row_starts[place], self.row_starts[place + 1]):
                column_of[self.slot_of[self.row_columns[e]]] = 1
        cdef int[::1] slots = np.flatnonzero(column_of).astype(np.intc)
        cdef int count = slots.shape[0]
        if not count:
            return slots.base, None
        for i in range(count):
            column_of[slots[i]] = i
        cdef double[:, ::1] U = np.zeros((count, 2 * t))
        for j in range(inside):
            place = places[self.order[j]]
            for e in range(self.row_starts[place], self.row_starts[place + 1]):
                target, weight = &U[column_of[self.slot_of[self.row_columns[e]]], 0], self.row_values[e]
                for i in range(2 * t):
                    target[i] += weight * X[j * 2 * t + i]
        if self.gram.shape[0] < <idx>count * count:
            self.gram = np.empty(<idx>count * count)
        syrk(b"T", count, t, 1, &U[0, 0], 2 * t, 0, &self.gram[0], count)
        syrk(b"T", count, t, -1, &U[0, t], 2 * t, 1, &self.gram[0], count)
        extend_add(&self.gram[0], count, count, &slots[0], &front[0, 0], front.shape[0])
        return slots.base, U.base


cdef inline idx upper(idx member, idx given) noexcept:
    """A member's place in the order of elimination, for the matrix's upper half."""
    return member if member < given else given + member


cdef inline idx lower(idx member, idx given, idx n) noexcept:
    return given + member if member < given else n + member


cdef bint last_rows(double* C, int given, int t, double* X) noexcept:
    """With C = L s Lᵀ, puts the tile's 2 t rows of L⁻¹ in X. Fails if a pivot has the wrong sign."""
    cdef int ld = 2 * (given + t), block, part, first, p, i, j
    cdef int[5] edges = [0, given, 2 * given, 2 * given + t, ld]
    cdef double* panel
    cdef double* rows
    for block in range(4):
        first, p = edges[block], edges[block + 1] - edges[block]
        if not eliminate_signed(C + first * (<idx>ld + 1), ld, p, ld - first - p, -1 if block % 2 else 1):
            return False
    memset(X, 0, 2 * <idx>t * ld * sizeof(double))
    for part in range(2, 4):
        rows, first = X + (part - 2) * t, edges[part]
        for j in range(t):
            memcpy(rows + <idx>(first + j) * 2 * t + j, C + (first + j) * (<idx>ld + 1), (t - j) * sizeof(double))
        for block in range(part - 1, -1, -1):
            first, p = edges[block], edges[block + 1] - edges[block]
            panel = C + first * (<idx>ld + 1)
            gemm(b"N", b"N", t, p, edges[part + 1] - first - p, 1 if block % 2 else -1,
                 rows + <idx>(first + p) * 2 * t, 2 * t, panel + p, ld, 0, rows + <idx>first * 2 * t, 2 * t)
            trmm(b"R", b"N", t, p, 1, panel, ld, rows + <idx>first * 2 * t, 2 * t)
    return True
