"""One front of a multifrontal factorisation, its two solves, and its part of the selected inverse.

A front is a symmetric array, of which BLAS sees the lower triangle. Its pivots go in blocks between `edges`, so
that a large front costs no more than Cholesky's method. Those from `positive` on are negative, which a
quasi-definite matrix allows in any order (Vanderbei, 1995). With s the sign, a block is s A₁₁ = L Lᵀ, and its
panel is L⁻¹ above L₂₁ = A₂₁ L⁻ᵀ.
"""

import numpy as np

from libc.math cimport log
from libc.string cimport memcpy, memset

include "fronts.pxi"


def add_child(const double[:, ::1] child, idx pivots, const int[::1] slots, double[:, ::1] front):
    """Adds a child's Schur complement to its parent."""
    if slots.shape[0]:
        extend_add(&child[pivots, pivots], child.shape[0], slots.shape[0], &slots[0], &front[0, 0], front.shape[0])


def child_inverse(const double[:, ::1] front, idx pivots, const int[::1] slots):
    """A child's array, with the inverse in place among the unknowns that it passed on."""
    cdef idx size = pivots + slots.shape[0]
    made = np.empty((size, size))
    cdef double[:, ::1] child = made
    if slots.shape[0]:
        extract(&front[0, 0], front.shape[0], &slots[0], slots.shape[0], &child[pivots, pivots], size)
    return made


cdef class Factor:
    cdef int size, positive, blocks
    cdef const int[::1] edges
    cdef double[::1] panels
    #: the sum of the logarithms of the pivots' sizes
    cdef readonly double log_determinant

    def __init__(self, size, edges, positive):
        self.size, self.positive, self.blocks = size, positive, len(edges) - 1
        self.edges = np.asarray(edges, np.intc)
        self.panels = np.empty(sum((size - edges[k]) * (edges[k + 1] - edges[k]) for k in range(self.blocks)))

    def eliminate(self, double[:, ::1] front):
        """Leaves the Schur complement in the front. Returns the place of a pivot that rounding has lost, or -1."""
        cdef int size = self.size, block, first, p, b, j
        cdef double sign
        cdef double* A
        cdef double* panel = &self.panels[0]
        cdef const double[::1] diagonal = np.abs(front.base.diagonal())
        self.log_determinant = 0
        for block in range(self.blocks):
            first, p = self.edges[block], self.edges[block + 1] - self.edges[block]
            b, sign, A = size - first - p, self.sign(block), &front[first, first]
            if not eliminate_signed(A, size, p, b, sign):
                return first
            for j in range(p):
                if diagonal[first + j] * A[j * (<idx>size + 1)] ** 2 > PIVOT_LIMIT:
                    return first + j
                self.log_determinant -= 2 * log(A[j * (<idx>size + 1)])
                memset(panel, 0, j * sizeof(double))
                memcpy(panel + j, A + j * (<idx>size + 1), (p + b - j) * sizeof(double))
                panel += p + b
        return -1

    def forward(self, double[:, ::1] x):
        """y = L⁻¹ x₁ and x₂ −= s L₂₁ y, in place. Returns the first column's Σ s y², its share of xᵀ A⁻¹ x."""
        cdef int block, first, p, rows, i
        cdef double total = 0
        cdef double* panel = &self.panels[0]
        for block in range(self.blocks):
            first, p = self.edges[block], self.edges[block + 1] - self.edges[block]
            rows = self.size - first
            substitute_up(panel, p, rows - p, self.sign(block), &x[first, 0], x.shape[1])
            for i in range(first, first + p):
                total += self.sign(block) * x[i, 0] * x[i, 0]
            panel += <idx>rows * p
        return total

    def backward(self, double[:, ::1] x):
        """x₁ = s L⁻ᵀ (y − L₂₁ᵀ x₂), in place."""
        cdef int block, first, p, rows, i, j
        cdef double* panel = &self.panels[0] + self.panels.shape[0]
        for block in range(self.blocks - 1, -1, -1):
            first, p = self.edges[block], self.edges[block + 1] - self.edges[block]
            rows = self.size - first
            panel -= <idx>rows * p
            substitute_down(panel, p, rows - p, &x[first, 0], x.shape[1])
            for i in range(first, first + p):
                for j in range(x.shape[1]):
                    x[i, j] *= self.sign(block)

    def invert(self, double[:, ::1] front):
        """Takahashi's recursion, given S₂₂. With X = L₂₁ L⁻¹: S₂₁ = −s S₂₂ X and S₁₁ = s (L⁻ᵀ L⁻¹ − Xᵀ S₂₁)."""
        cdef int size = self.size, block, first, p, b, rows
        cdef double sign
        cdef double* S
        cdef double* X
        cdef double* panel = &self.panels[0] + self.panels.shape[0]
        cdef double[::1] scratch
        for block in range(self.blocks - 1, -1, -1):
            first, p = self.edges[block], self.edges[block + 1] - self.edges[block]
            rows, sign, S = size - first, self.sign(block), &front[first, first]
            b = rows - p
            panel -= <idx>rows * p
            scratch = np.empty(<idx>rows * p)
            X = <double*>memcpy(&scratch[0], panel, <idx>rows * p * sizeof(double))
            trmm(b"R", b"N", b, p, 1, panel, rows, X + p, rows)
            gemm(b"N", b"N", b, p, b, -sign, S + p * (<idx>size + 1), size, X + p, rows, 0, S + p, size)
            syrk(b"T", p, p, sign, X, rows, 0, S, size)
            if b:
                gemm(b"T", b"N", p, p, b, -sign, X + p, rows, S + p, size, 1, S, size)
            mirror(S, size, rows, p)

    cdef inline double sign(self, int block) noexcept:
        return 1 if self.edges[block] < self.positive else -1
