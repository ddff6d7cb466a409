"""One window in covariance form. It gives what the fronts of windows.pyx give, for less where the readings are few.

The prior is a chain: each tile is x = B c + e given its collar c, with Cov e = D. So its covariance C needs no factor.

    up       g = Hᵀ, and from the last tile back, g(c) += Bᵀ g(x)
    down     K = C Hᵀ, by K(x) = B K(c) + D g(x)
    whiten   H K + I = L Lᵀ, and K̃ = K L⁻ᵀ
    across   C(x, ·) = B C(c, ·) and C(x, x) = B C(c, x) + D, against the variables that are still needed
    emit     S = C − K̃ K̃ᵀ, on a family and what its forecast reads

Knots z lead the chain with their posterior covariance Σ, which the window's readings must not change. With x = A z + e,
K is that of e alone. With V = A Σ Aᵀ Hᵀ, S = C − K̃ Uᵀ − U K̃ᵀ, where U = Ṽ + K̃ (I − L⁻¹ H Ṽ) / 2.
"""

import numpy as np

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyr2k

include "fronts.pxi"
include "families.pxi"
include "forecasts.pxi"

cdef extern from "sweep_loops.h" nogil:
    enum: CHUNK, MOST_ROWS, SET, ADD
    ctypedef struct Offsets:
        const idx* at
        idx count
    ctypedef struct Weights:
        const double* values
        idx across, along
        const idx* picked
    idx padded(idx)
    idx family_stride(idx, idx)
    void combine_rows(double*, Offsets, int, Weights, Offsets, Offsets)
    void mirror_chunk(const double*, idx, double*)
    void gather_triangle(const double*, const idx*, const idx*, idx, double*)
    double regress_family(const double*, const int*, idx, idx, int, double*, idx*, double*)

include "schedule.pxi"

cdef double SHARPEST = 1e5  # of a reading's variance over its noise's; the subtraction from C loses as many digits


cdef class Sweep(Schedule):
    cdef Space regression_space, gain_space, covariance_space, small_space, scratch_space, offset_space
    cdef double* regressions
    #: a row for each variable, with K, and given knots V and the mean; then the rows of g
    cdef double* gains
    #: a panel for each chunk, which has a row of CHUNK entries for each slot
    cdef double* C
    cdef double* scratch
    #: readings × readings: H K + I, its inverse root, and H V
    cdef double* innovations
    cdef double* root
    cdef double* of_knots
    cdef idx* targets
    cdef idx* sources
    cdef idx* columns
    cdef idx* picked
    cdef idx width, ld, panel
    cdef const int[::1] sensors, kinds
    cdef double[::1] increment
    #: how many times the cost of fronts a sweep may have
    cdef public double preference

    def __init__(self, subsystem, packed_starts):
        super().__init__(subsystem, packed_starts)
        self.regression_space, self.gain_space, self.covariance_space = Space(), Space(), Space()
        self.small_space, self.scratch_space, self.offset_space = Space(), Space(), Space()
        self.increment, self.preference = np.zeros(len(subsystem.local_nodes)), 1

    def takes(self, patch, const double[::1] knots=None, const double[:, ::1] covariance=None):
        """Works out the gain, unless fronts would cost less or keep more digits. The knots have their posterior."""
        if max([self.family_size(tile) for tile in patch.tiles] + [len(patch.knots)]) > MOST_ROWS:
            return False  # a turn's chunks are the bits of a word; and BLAS is the faster there
        if not self.plan(patch) or self.cost > self.preference * self.cost_of_fronts:
            return False
        self.sensors, self.kinds = patch.sensors, patch.sensor_kinds
        self.make_room()
        if not self.up(covariance):
            return False
        self.down(knots)
        return self.whiten()

    def solve(self, const double[::1] innovation, double[::1] misfit):
        """Returns the mean's increment, in an array over all local states that the next call reuses, and writes
        e − H δ for the patch's own sensors."""
        cdef idx m = self.reading_count, i, j, e, sensor, at_mean = 2 * self.width
        cdef double* white = self.scratch
        cdef double* row
        cdef double total
        memset(white, 0, m * sizeof(double))
        for j in range(m):
            total = innovation[self.sensors[self.readings[j]]] - (self.of_knots[m * m + j] if self.knot_count else 0)
            for i in range(j, m):
                white[i] += self.root[j * m + i] * total
        for j in range(m):
            if self.kinds[self.readings[j]] == OWN:
                misfit[self.sensors[self.readings[j]]] = dot(self.root + j * (m + 1), white + j, m - j)
        for i in range(self.variable_count):
            if self.variables[i].wanted:
                row = self.gains + self.variables[i].row * self.ld
                self.increment[self.variables[i].node] = dot(row, white, m) + (row[at_mean] if self.knot_count else 0)
        return self.increment.base

    def rise(self):
        """The log determinant of the own readings' covariance, given those of earlier patches."""
        cdef int i, j, kind, count = 0, earlier = 0, m = self.reading_count
        cdef int* chosen = self.spare
        cdef double* A = self.of_knots
        cdef double total = 0
        for kind in range(EARLIER, LATER):
            earlier = count
            for i in range(m):
                if self.kinds[self.readings[i]] == kind:
                    chosen[count] = i
                    count += 1
        for j in range(count):
            for i in range(j, count):
                A[j * count + i] = self.innovations[chosen[j] * m + chosen[i]]
        inverse_root(A, count, count)
        for i in range(earlier, count):
            total -= 2 * log(A[i * (count + 1)])
        return total

    def emit(self):
        """Writes the owned families' posterior and forecast."""
        cdef int now, turn
        self.panel = self.chunk_numbers * CHUNK * CHUNK
        self.C = <double*>self.covariance_space.take(self.chunk_numbers * self.panel * sizeof(double))
        for now in range(self.turn_count):
            if self.turns[now].chunks:
                self.across(now)
            for turn in range(now + 1):
                if self.turns[turn].due == now:
                    self.emit_family(self.turns[turn].tile, now)

    cdef make_room(self):
        cdef idx m = self.reading_count, family = 0, turn
        for turn in range(1, self.turn_count):
            family = max(family, self.family_size(self.turns[turn].tile))
        self.width = padded(m)
        self.ld = (2 * self.width + CHUNK if self.knot_count else self.width) | CHUNK
        cdef idx clique = self.largest_clique, longest = 4 * (self.variable_count + CHUNK) + self.ld
        cdef idx scratch = max((family + 1) * (family + 4 * CHUNK), clique * (2 * clique + 2 * STRIP + self.ld), m, self.chunk_count)
        self.regressions = <double*>self.regression_space.take(self.regression_size * sizeof(double))
        self.gains = <double*>self.gain_space.take((self.rows + self.force_rows) * self.ld * sizeof(double))
        self.scratch = <double*>self.scratch_space.take(scratch * sizeof(double))
        self.innovations = <double*>self.small_space.take((3 * m + 1) * m * sizeof(double))
        self.root, self.of_knots = self.innovations + m * m, self.innovations + 2 * m * m
        self.targets = <idx*>self.offset_space.take(4 * longest * sizeof(idx))
        self.sources, self.columns, self.picked = self.targets + longest, self.targets + 2 * longest, self.targets + 3 * longest

    cdef bint regress(self, Turn* turn) noexcept:
        """Fails for a family that needs a nugget."""
        cdef const double* packed = &self.prior[self.packed_starts[turn.tile]]
        cdef double condition = regress_family(packed, self.positions + turn.listed, turn.given, turn.size, turn.due >= 0,
                                               self.scratch, self.targets, self.regressions + turn.regression)
        if condition < CONDITION_LIMIT / 2 or not condition < INFINITY:
            return condition < INFINITY
        cdef int i, n = 0
        for i in range(self.family_size(turn.tile)):
            if self.place(self.members[self.family_starts[turn.tile] + i]) >= 0:
                self.clique[n] = i
                n += 1
        return family_root(packed, self.clique, n, self.scratch + n, self.scratch) == 0

    cdef bint up(self, const double[:, ::1] covariance) noexcept:
        cdef idx i, j, e, sensor, first
        cdef Turn* turn
        memset(self.gains + self.rows * self.ld, 0, self.force_rows * self.ld * sizeof(double))
        for j in range(self.reading_count):
            sensor = self.sensors[self.readings[j]]
            for e in range(self.H_starts[sensor], self.H_starts[sensor + 1]):
                self.gains[self.variables[self.place_of[self.H_columns[e]]].force_row * self.ld + j] += self.H_values[e]
        for j in range(self.ld // CHUNK):
            self.columns[j] = j * CHUNK
        for j in range(self.turn_count - 1, 0, -1):
            turn = &self.turns[j]
            if turn.size and not self.regress(turn):
                return False
            if not turn.driven:
                continue
            for i in range(turn.given + turn.driven):
                self.targets[i] = self.member(turn, i).force_row * self.ld
            first = turn.first_reading // CHUNK
            combine_rows(self.gains, Offsets(self.targets, turn.given), ADD,
                         Weights(self.regressions + turn.regression, padded(turn.size), 1, NULL),
                         Offsets(self.targets + turn.given, turn.driven),
                         Offsets(self.columns + first, self.width // CHUNK - first))
        turn = &self.turns[0]
        for i in range(turn.size):
            for j in range(turn.size):
                self.regressions[i * padded(turn.size) + j] = covariance[self.positions[i], self.positions[j]]
        return True

    cdef void down(self, const double[::1] knots) noexcept:
        cdef idx i, number, first, chunks = self.width // CHUNK
        cdef Turn* turn = &self.turns[0]
        cdef Offsets targets
        cdef Weights weights
        for i in range(turn.size):
            memset(self.gains + self.member(turn, i).row * self.ld, 0, self.ld * sizeof(double))
            self.gains[self.member(turn, i).row * self.ld + 2 * self.width] = knots[self.positions[i]]
        for number in range(self.turn_count):
            turn = &self.turns[number]
            for i in range(turn.size):  # the knots' rows take V in place of K
                self.targets[i] = self.member(turn, turn.given + i).row * self.ld + (0 if number else self.width)
            for i in range(turn.given + turn.driven):
                self.sources[i] = (self.member(turn, i).row if i < turn.given else self.member(turn, i).force_row) * self.ld
            targets = Offsets(self.targets, turn.size)
            weights = Weights(self.regressions + turn.regression, 1, padded(turn.size), NULL)
            first = turn.first_reading // CHUNK
            combine_rows(self.gains, targets, SET, weights, Offsets(self.sources, turn.given), Offsets(self.columns, first))
            combine_rows(self.gains, targets, SET, weights, Offsets(self.sources, turn.given + turn.driven),
                         Offsets(self.columns + first, chunks - first))
            if number and self.knot_count:
                combine_rows(self.gains, targets, SET, weights, Offsets(self.sources, turn.given),
                             Offsets(self.columns + chunks, chunks + 1))

    cdef bint whiten(self) noexcept:
        """Leaves K̃ and U in the wanted rows. The knots' share of each reading's mean follows H V."""
        cdef int m = self.reading_count, ld = self.ld, i, j, e, sensor
        cdef double* row
        cdef double* M = self.of_knots
        memset(self.innovations, 0, (3 * m + 1) * m * sizeof(double))
        for j in range(m):
            sensor = self.sensors[self.readings[j]]
            for e in range(self.H_starts[sensor], self.H_starts[sensor + 1]):
                row = self.gains + self.variables[self.place_of[self.H_columns[e]]].row * self.ld
                for i in range(m):
                    self.innovations[j * m + i] += self.H_values[e] * row[i]
                if self.knot_count:
                    for i in range(m):
                        M[j * m + i] += self.H_values[e] * row[self.width + i]
                    M[m * m + j] += self.H_values[e] * row[2 * self.width]
            self.innovations[j * (m + 1)] += 1
            if not self.innovations[j * (m + 1)] + M[j * (m + 1)] < SHARPEST:
                return False
        memcpy(self.root, self.innovations, m * m * sizeof(double))
        if not inverse_root(self.root, m, m):
            return False
        trmm(b"L", b"N", m, self.wanted_rows, 1, self.root, m, self.gains, ld)
        if self.knot_count:
            trmm(b"L", b"N", m, self.wanted_rows, 1, self.root, m, self.gains + self.width, ld)
            trmm(b"L", b"N", m, m, 1, self.root, m, M, m)
            trmm(b"R", b"T", m, m, -1, self.root, m, M, m)
            for j in range(m):
                M[j * (m + 1)] += 1
            gemm(b"N", b"N", m, self.wanted_rows, m, 0.5, M, m, self.gains, ld, 1, self.gains + self.width, ld)
        return True

    cdef void across(self, int now) noexcept:
        """The rows of a turn's variables. Only those that are still to be regressed on get the columns too."""
        cdef Turn* turn = &self.turns[now]
        cdef idx i, j, swept = turn.size - turn.unswept, wide = padded(turn.size)
        cdef double* regression = self.regressions + turn.regression + turn.unswept
        cdef Chunk* born = self.chunks + turn.first_chunk
        cdef Offsets sources = Offsets(self.sources, turn.given)
        for i in range(turn.given):
            self.sources[i] = self.member(turn, i).slot * CHUNK
        self.against_earlier(turn, regression, sources)

        for i in range(turn.chunks):
            for j in range(turn.first_chunk):
                if self.chunks[j].last_given >= now and self.pairs(turn.first_chunk + i)[j]:
                    mirror_chunk(self.block(&born[i], &self.chunks[j]), born[i].used, self.block(&self.chunks[j], &born[i]))
            for j in range(turn.chunks):
                memset(self.block(&born[j], &born[i]), 0, CHUNK * CHUNK * sizeof(double))
        for i in range(swept):
            self.targets[i] = self.swept(turn, i).slot * CHUNK
            self.columns[i] = self.column(self.swept(turn, i).slot)
        cdef double* D = regression + (turn.given + turn.unswept) * wide
        for i in range(swept):
            for j in range(swept):
                self.C[self.targets[i] + self.columns[j]] = D[i * wide + j]
        for j in range(turn.chunks):
            self.columns[j] = born[j].number * self.panel
        combine_rows(self.C, Offsets(self.targets, swept), ADD, Weights(regression, 1, wide, NULL), sources,
                     Offsets(self.columns, turn.chunks))

    cdef void against_earlier(self, Turn* turn, const double* regression, Offsets sources) noexcept:
        """The earlier chunks that need the same rows are taken together."""
        cdef uint64_t* wants = <uint64_t*>self.scratch  # for each, a bit for each of the turn's chunks
        cdef uint64_t these
        cdef idx i, j, first, rows, columns
        for j in range(turn.first_chunk):
            wants[j] = 0
            for i in range(turn.chunks):
                wants[j] |= <uint64_t>self.pairs(turn.first_chunk + i)[j] << i
        for first in range(turn.first_chunk):
            these, rows, columns = wants[first], 0, 0
            if not these:
                continue
            for j in range(first, turn.first_chunk):
                if wants[j] == these:
                    wants[j], self.columns[columns] = 0, self.chunks[j].number * self.panel
                    columns += 1
            for i in range(turn.size - turn.unswept):
                if these >> (self.swept(turn, i).chunk - turn.first_chunk) & 1:
                    self.targets[rows], self.picked[rows] = self.swept(turn, i).slot * CHUNK, i
                    rows += 1
            combine_rows(self.C, Offsets(self.targets, rows), SET, Weights(regression, 1, padded(turn.size), self.picked),
                         sources, Offsets(self.columns, columns))

    cdef inline double* block(self, Chunk* rows, Chunk* columns) noexcept:
        return self.C + columns.number * self.panel + rows.number * CHUNK * CHUNK

    cdef inline idx column(self, idx slot) noexcept:
        return slot // CHUNK * self.panel + slot % CHUNK

    cdef void emit_family(self, int tile, int now) noexcept:
        """The clique is listed from the latest turn back, since a row holds the covariances with earlier ones."""
        cdef int n = self.find_clique(tile), found = 0, m = self.reading_count, ld = self.ld, i
        cdef double minus = -1, plus = 1
        cdef double* S = self.scratch
        cdef double* gains = S + <idx>n * n
        cdef Turn* turn = &self.turns[now]
        cdef Variable* variable
        while found < n:
            for i in range(turn.given + turn.unswept, turn.given + turn.size):
                variable = self.member(turn, i)
                if variable.stamp == self.stamp:
                    self.slot_of[variable.node] = found
                    self.targets[found], self.columns[found] = variable.slot * CHUNK, self.column(variable.slot)
                    memcpy(gains + <idx>found * ld, self.gains + variable.row * self.ld, ld * sizeof(double))
                    found += 1
            turn -= 1
        gather_triangle(self.C, self.targets, self.columns, n, S)
        if m and self.knot_count:
            dsyr2k(b"L", b"T", &n, &m, &minus, gains, &ld, gains + self.width, &ld, &plus, S, &n)
        elif m:
            syrk(b"T", n, m, -1, gains, ld, 1, S, n)
        mirror(S, n, n, n)
        self.predict(tile, S, n, gains)


cdef inline double dot(const double* x, const double* y, idx count) noexcept:
    cdef double total = 0
    cdef idx i
    for i in range(count):
        total += x[i] * y[i]
    return total
