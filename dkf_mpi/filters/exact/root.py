"""The Kalman filter in square-root form, on one rank.

    x = offset + Uᵀ ξ          ξ ~ N(weights, I)

Each row of U is an independent source of error, and keeps the digits of its own size. A step rotates the sources:

    predict   [U Fᵀ; √Q] E⁻ᵀ → [U; 0]          update   [U Hᵀ, U; √R, 0] → [Lᵀ, W; 0, U]

What the mean has along a vague source is held in that source's weight, so that it is not cancelled either.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.filters.exact.reflections import DOUBTFUL, ROUNDING, eliminate, lengths
from dkf_mpi.models.covariance import PINNED_VARIANCE, Covariance, Diagonal, Factored, Pinned
from dkf_mpi.models.operators import whole

_DEPENDENT = 1e-14  # of a variance; what is left of it below this, given the others, is rounding
_LARGEST_WEIGHT = 1e10


class Innovations(NamedTuple):
    used: Ints  # the sensors that say something new
    deviations: Floats  # of their innovations, each given those before it
    white: Floats
    contradicting: Ints  # noise-free sensors whose values differ from what the others imply


@dataclass(frozen=True)
class Root:
    offset: Floats
    U: Floats  # sources × states
    weights: Floats

    @classmethod
    def centred(cls, mean: Floats, U: Floats) -> Self:
        return cls(mean, U, np.zeros(len(U)))

    @classmethod
    def from_rows(cls, rows: Floats) -> Self:
        """The reverse of `rows`, given those of all states."""
        sources = rows[:, 2:].any(axis=0)
        return cls(rows[:, 0].copy(), np.ascontiguousarray(rows[:, 2:].T[sources]), rows[sources, 1])

    def rows(self, states: slice) -> Floats:
        """A row for each of these states: its offset, the weight of the source of its number, and its column of U."""
        count, size = self.U.shape
        weights = np.pad(self.weights, (0, size - count))
        columns = np.pad(self.U[:, states].T, ((0, 0), (0, size - count)))
        return np.column_stack([self.offset[states], weights[states], columns])

    @property
    def mean(self) -> Floats:
        return self.offset + self.weights @ self.U

    def compressed(self, rounding: Floats, floors: Floats) -> Self:
        """With no more sources than states. `floors` has the least deviation of each state that matters."""
        array = np.column_stack([self.U, self.weights])
        array, pivots, graded = eliminate(array, len(self.offset), np.pad(rounding, ((0, 0), (0, 1))), floors)
        U = array[: len(pivots), :-1].copy()
        weights = array[: len(pivots), -1].copy()
        offset = self.offset.copy()
        for source, state in enumerate(pivots[:graded]):
            size = U[source, state]
            if abs(size) > max(floors[state], abs(offset[state]) / _LARGEST_WEIGHT):
                shift = offset[state] / size
                weights[source] += shift
                offset -= shift * U[source]
        return type(self)(offset, U, weights)

    def updated(self, H: Sparse, R: Floats, values: Floats, floors: Floats) -> tuple[Self, Innovations]:
        """By sensors that all have a value."""
        count = len(values)
        sources, states = self.U.shape
        noise = matrix_root(R)
        noisy = R.diagonal() > 0
        noisy &= len(noise) == noisy.sum()
        array = np.zeros((sources + len(noise), count + states + 1))
        array[:sources] = np.column_stack([(H @ self.U.T).T, self.U, self.weights])
        array[sources:, :count] = noise
        rounding = np.zeros_like(array)
        terms = np.vstack([(abs(H) @ np.abs(self.U).T).T, np.abs(noise)])
        rounding[:, :count] = ROUNDING * terms
        array, used, _ = eliminate(array, count, rounding, np.append(np.sqrt(R.diagonal()) * noisy, floors))
        read, left = array[: len(used)], array[len(used) :]

        # The readings give the first sources their values, and say nothing of the others.
        innovation = values - H @ self.offset
        found = scipy.linalg.solve_triangular(read[:, used], innovation[used], trans="T", check_finite=False)
        size = abs(H) @ np.abs(self.offset) + np.abs(values) + np.abs(found) @ np.abs(read[:, :count])
        clash = np.abs(innovation - found @ read[:, :count]) > 1e-8 * size + 10 * DOUBTFUL * lengths(terms)
        clash[used] = False
        deviations = np.abs(read[np.arange(len(used)), used])
        left = left[left[:, count:-1].any(axis=1)]
        root = type(self)(self.offset + found @ read[:, count:-1], left[:, count:-1].copy(), left[:, -1].copy())
        if len(left) > states:
            root = root.compressed(np.zeros_like(root.U), floors)
        return root, Innovations(used, deviations, found - read[:, -1], np.flatnonzero(clash))


def matrix_root(covariance: Floats) -> Floats:
    """U with Uᵀ U equal to the matrix, and as many rows as that has rank."""
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 0))
    if not deviation.any():
        return np.zeros((0, len(covariance)))
    unit = np.where(deviation > 0, deviation, np.inf)
    factor, order, rank, _ = lapack.dpstrf(covariance / unit / unit[:, None], tol=_DEPENDENT)
    return np.triu(factor)[:rank, np.argsort(order)] * deviation


def covariance_root(covariance: Covariance) -> Floats:
    """From the covariance's own parts where it has any, since their product has lost digits already."""
    everything = np.arange(covariance.size)
    if isinstance(covariance, Diagonal):
        return np.diag(np.sqrt(covariance.variance))[covariance.variance > 0]
    if isinstance(covariance, Factored):
        return (whole(covariance.factor) @ covariance_root(covariance.inner).T).T
    if isinstance(covariance, Pinned):
        pins = covariance_root(Diagonal(PINNED_VARIANCE * covariance.fixed))
        return np.vstack([covariance_root(covariance.inner) * ~covariance.fixed, pins])
    return matrix_root(covariance.block(everything, everything))
