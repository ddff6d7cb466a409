"""The families of all levels in the fronts that hold them: their priors go in, and their posteriors come out.

A node's number is also that of its unknown. Two sparse maps, with a row for each node, say in terms of the
unknowns what the prior is of and what is to be forecast.
"""

import numpy as np

from libc.math cimport log
from libc.stdint cimport int64_t
from libc.string cimport memset

include "fronts.pxi"
include "families.pxi"
include "rows.pxi"

#: The least noise of a knot, as a share of its variance. Without any, a tile and its own knots would be singular.
KNOT_NOISE = 1e-7
cdef double least_noise = KNOT_NOISE
#: As a share of its variance given the knots around it: too little to blur it, and enough to save digits.
cdef double usual_noise = 1e-4


cdef class Engine:
    """A rank's families. Each lists its knots, its collar and its tile; `own_knots` are those of the tile."""

    cdef const int64_t[::1] starts, packed_starts, tile_sizes, knot_counts, field_of
    cdef const int64_t[:, ::1] own_knots
    cdef const int[::1] nodes, everyone
    cdef Rows given, wanted, ties
    cdef const double[::1] noise, prior
    cdef double[::1] posterior, forecast, root, W, gram, vector, scratch, row_values
    cdef int[::1] slot_of, column_of, slots, row_starts, row_slots
    cdef idx largest, states
    cdef readonly double nugget  # the largest used so far
    cdef readonly int singular  # the family that no nugget mended, or -1

    def __init__(self, families, packed_starts, unknowns, largest_front):
        self.starts, self.nodes = families.family_starts, families.family_states.astype(np.intc)
        self.tile_sizes, self.knot_counts, self.own_knots = families.tile_sizes, families.knot_counts, families.own_knots
        self.states, self.field_of = families.layout.size, families.field_of
        self.packed_starts, self.largest = packed_starts, families.family_sizes.max(initial=1)
        self.everyone, self.row_starts = np.arange(self.largest, dtype=np.intc), np.empty(self.largest + 1, np.intc)
        self.slot_of, self.vector = np.zeros(unknowns, np.intc), np.empty(largest_front + 1)
        self.column_of, self.slots = np.empty(largest_front + 1, np.intc), np.empty(largest_front + 1, np.intc)
        self.scratch = np.empty((largest_front + 1) * (self.largest + 2 * STRIP))
        self.root, self.W, self.gram = np.empty(self.largest**2), np.empty(0), np.empty(0)

    def use_maps(self, Rows given, Rows wanted, Rows ties):
        """A row of `ties` is a knot's forecast less its block's."""
        self.given, self.wanted, self.ties = given, wanted, ties
        self.row_slots = np.empty(self.largest * wanted.widest, np.intc)
        self.row_values = np.empty(self.largest * wanted.widest)

    def use_noise(self, noise):
        self.noise = noise

    def use_covariances(self, prior, posterior, forecast):
        self.prior, self.posterior, self.forecast, self.singular = prior, posterior, forecast, -1

    def assemble(self, int first, int last, const int[::1] unknowns, double[:, ::1] front):
        """Adds these families' information to a front, and returns their share of its log determinant."""
        cdef double total = 0
        self.enter(unknowns)
        for family in range(first, last):
            total += self.project(family, front) + self.tie(family, front)
        return total

    def emit(self, int first, int last, const int[::1] unknowns, const double[:, ::1] S):
        """From a front's inverse, writes these families' posterior and forecast."""
        cdef idx n, at, r, c, e, count
        cdef int node
        cdef double* out
        self.enter(unknowns)
        for family in range(first, last):
            n, at, count = self.starts[family + 1] - self.starts[family], self.packed_starts[family], 0
            out = &self.posterior[at]
            for r in range(n):
                node = self.nodes[self.starts[family] + r]
                self.slots[r], self.row_starts[r] = self.slot_of[node], count
                for c in range(r + 1):
                    out[c] = S[self.slots[r], self.slots[c]]
                out += r + 1
                for e in range(self.wanted.starts[node], self.wanted.starts[node + 1]):
                    self.row_slots[count] = self.slot_of[self.wanted.columns[e]]
                    self.row_values[count] = self.wanted.values[e]
                    count += 1
            self.row_starts[n] = count
            predict_family(&S[0, 0], S.shape[0], n, &self.row_starts[0], &self.row_slots[0], &self.row_values[0],
                           &self.noise[at], &self.forecast[at], &self.scratch[0])

    cdef void enter(self, const int[::1] unknowns) noexcept:
        cdef idx i
        for i in range(unknowns.shape[0]):
            self.slot_of[unknowns[i]] = i

    cdef double project(self, idx family, double[:, ::1] front) except? -1:
        """Adds Wᵀ W, where W is the tile's rows of the family's inverse Cholesky factor, times the given map."""
        cdef int n = self.starts[family + 1] - self.starts[family], rows = self.tile_sizes[family]
        cdef int size = front.shape[0], count = 0, slot, i, j, e
        cdef const int* nodes = &self.nodes[self.starts[family]]
        cdef double* source
        cdef double* target
        cdef double weight, total = 0
        cdef double nugget = family_root(&self.prior[self.packed_starts[family]], &self.everyone[0], n,
                                         &self.root[0], &self.vector[0])
        if nugget < 0:
            self.singular = family if self.singular < 0 else self.singular
            return 0
        self.nugget = max(self.nugget, nugget)
        # W's columns go in the front's order, so that its Gram matrix adds triangle to triangle.
        memset(&self.column_of[0], -1, size * sizeof(int))
        for j in range(n):
            for e in range(self.given.starts[nodes[j]], self.given.starts[nodes[j] + 1]):
                self.column_of[self.slot_of[self.given.columns[e]]] = 0
        for slot in range(size):
            if self.column_of[slot] == 0:
                self.column_of[slot], self.slots[count] = count, slot
                count += 1
        if self.gram.shape[0] < <idx>count * count:
            self.W, self.gram = np.empty(count * self.largest), np.empty(<idx>count * count)
        memset(&self.W[0], 0, <idx>count * rows * sizeof(double))
        for j in range(n):
            source = &self.root[<idx>j * n + n - rows]
            for e in range(self.given.starts[nodes[j]], self.given.starts[nodes[j] + 1]):
                target = &self.W[<idx>self.column_of[self.slot_of[self.given.columns[e]]] * rows]
                weight = self.given.values[e]
                for i in range(max(j - n + rows, 0), rows):
                    target[i] += weight * source[i]
        syrk(b"T", count, rows, 1, &self.W[0], rows, 0, &self.gram[0], count)
        extend_add(&self.gram[0], count, count, &self.slots[0], &front[0, 0], size)
        for j in range(n - rows, n):
            total += 2 * log(self.root[j * (<idx>n + 1)])
        return total

    cdef double tie(self, idx family, double[:, ::1] front) noexcept:
        """Ties the forecast of each of the tile's knots to its block's, like a sharp sensor that reads zero.

        It follows `project`, whose factor it reads.
        """
        cdef idx n = self.starts[family + 1] - self.starts[family], knots = self.knot_counts[family]
        cdef idx i, j, at, knot, a, b, row, column
        cdef double variance, given_others, precision, total = 0
        for j in range(knots):
            knot = self.nodes[self.starts[family] + j] - self.states
            if not self.own_knots[family, 0] <= knot < self.own_knots[family, 1]:
                continue
            variance = given_others = 0
            for i in range(knots):
                if self.field_of[self.nodes[self.starts[family] + i]] == self.field_of[knot + self.states]:
                    at = self.packed_starts[family] + i * (i + 3) // 2
                    variance = max(variance, self.prior[at] + self.noise[at])
            for i in range(j, knots):
                given_others += self.root[j * n + i] ** 2
            precision = 1 / max(least_noise * variance, usual_noise / given_others)
            total += log(precision)
            for a in range(self.ties.starts[knot], self.ties.starts[knot + 1]):
                column = self.slot_of[self.ties.columns[a]]
                for b in range(self.ties.starts[knot], self.ties.starts[knot + 1]):
                    row = self.slot_of[self.ties.columns[b]]
                    if row >= column:
                        front[column, row] += precision * self.ties.values[a] * self.ties.values[b]
        return total
