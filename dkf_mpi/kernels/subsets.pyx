"""The exhaustive search for the most informative sites."""

import numpy as np

from libc.stdint cimport int64_t

ctypedef Py_ssize_t idx

cdef extern from "subset_loops.h":
    const double CLEARLY
    ctypedef struct Side:
        const double *covariance
        double *factor
        double *variance
    ctypedef struct Walk:
        idx size, count, region
        Side prior, given
        double *cross
        double *left
        int64_t *path
        int64_t *best
        double record
    void walk_backward(Walk *walk, idx depth, idx first, idx fixed, double ratio)
    void walk_forward(Walk *walk, idx depth, idx first, idx fixed)

MARGIN = CLEARLY


cdef class Subsets:
    """`covariance` is that of the candidates' readings, and `cross` theirs with the whitened region."""

    cdef Walk walk
    cdef list arrays  # keeps what the walk points to alive
    cdef int64_t[::1] path, best
    cdef bint forward

    def __init__(self, covariance, cross, idx count, bint forward):
        size, region = cross.shape
        self.arrays, self.forward = [], forward
        self.path, self.best = np.zeros(count, np.int64), np.arange(count, dtype=np.int64)
        self.walk.size, self.walk.count, self.walk.region, self.walk.record = size, count, region, 0
        self.walk.path, self.walk.best = &self.path[0], &self.best[0]
        self.walk.prior = self.side(covariance)
        if forward:
            self.walk.cross = self.held(np.tile(cross, (count, 1)))
            self.walk.left = self.held(np.tile(np.eye(region), (count + 1, 1)))
        else:
            self.walk.given = self.side(covariance - cross @ cross.T)

    cdef double *held(self, array):
        cdef double[::1] flat = np.ascontiguousarray(array, float).reshape(-1)
        self.arrays.append(flat)
        return &flat[0]

    cdef Side side(self, covariance):
        cdef Side side
        side.covariance = self.held(covariance)
        side.factor = self.held(np.zeros((self.walk.count, self.walk.size)))
        side.variance = self.held(np.tile(covariance.diagonal(), (self.walk.count, 1)))
        return side

    def visit(self, tuple start):
        """Tries every subset whose lowest sites are these, of which there must be fewer than `count`."""
        cdef idx k
        for k in range(len(start)):
            self.path[k] = start[k]
        if self.forward:
            walk_forward(&self.walk, 0, 0, len(start))
        else:
            walk_backward(&self.walk, 0, 0, len(start), 1)

    def outcome(self):
        """The best subset so far, and exp(2 × its information)."""
        return list(self.best), self.walk.record
