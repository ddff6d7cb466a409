"""Fields that each fade at their own rate, seen in sum at some stations.

The backward pass gives the smoothed fields, and every derivative of the likelihood for the price of one more run.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from dkf_mpi.arrays import Floats, Ints, pieces
from dkf_mpi.errors import NumericalError
from dkf_mpi.kernels.chain import Adjoint, Stretch

_HELD = 2**24  # numbers of the forward pass that are kept; a longer record is run again, in short stretches


class Changes(NamedTuple):
    """The derivatives of a chain's numbers, with a first axis for what they are taken by."""

    log_persistence: Floats
    covariances: Floats
    noise: Floats  # the same at all stations


@dataclass(frozen=True)
class Chain:
    """Each method takes the numbers of some steps, in order, and a row of values for each, with NaN in the gaps."""

    persistence: Floats  # of each field, over one step
    covariances: Floats  # fields × stations × stations, the same at every step
    noise: Floats  # of each station

    def smoothed(
        self, steps: Ints, values: Floats, weights: Floats, tick: Callable[[], None] = lambda: None
    ) -> tuple[Floats, Floats]:
        """The mean and variance of weighted sums of the states, one field after another; a column for each sum."""
        mean = np.empty((len(steps), len(weights)))
        variance = np.empty_like(mean)
        adjoint = Adjoint(self.covariances)
        for row, stretch, own in self._backward(steps, values, adjoint):
            P = stretch.covariance[own + 1]
            mean[row] = weights @ (stretch.mean[own + 1] + P @ adjoint.pull)
            variance[row] = _variances(weights, P, adjoint.grip)
            tick()
        return mean, np.maximum(variance, 0)

    def slopes(self, steps: Ints, values: Floats, changes: Changes) -> tuple[float, Floats]:
        """The log-likelihood, and its derivative along each of the changes."""
        adjoint = Adjoint(self.covariances)
        total = sum(stretch.loglikelihood for _, stretch, own in self._backward(steps, values, adjoint) if not own)
        gradient = changes.log_persistence @ adjoint.by_log_persistence + changes.noise * adjoint.by_noise.sum()
        return total, gradient + np.tensordot(changes.covariances, adjoint.by_covariances, 3)

    def _backward(self, steps: Ints, values: Floats, adjoint: Adjoint) -> Iterator[tuple[int, Stretch, int]]:
        """Each row from the last, its stretch, and its number in that. The adjoint is then that of the later rows."""
        gaps = np.diff(steps, prepend=steps[0])
        kept = self.persistence ** gaps[:, None]
        kept[0] = 0
        for rows, stretch in self._reversed(kept, np.ascontiguousarray(values)):
            for own in reversed(range(rows.stop - rows.start)):
                yield rows.start + own, stretch, own
                adjoint.retreat(stretch, own, gaps[rows.start + own])

    def _reversed(self, kept: Floats, values: Floats) -> Iterator[tuple[slice, Stretch]]:
        starts: list[tuple[Floats | float, Floats | float]] = [(0.0, 0.0)]

        def filtered(rows: slice) -> Stretch:
            stretch = Stretch(kept[rows], self.covariances, self.noise, values[rows], *starts[-1])
            if math.isnan(stretch.loglikelihood):
                raise NumericalError("the stations' covariance is singular to working precision.")
            return stretch

        whole = 2 * len(values) * len(self.covariances) * self.covariances.size <= _HELD
        parts = list(pieces(len(values), len(values) if whole else math.isqrt(len(values))))
        for stretch in map(filtered, parts[:-1]):
            starts.append((stretch.mean[-1].copy(), stretch.covariance[-1].copy()))
        for rows in reversed(parts):
            yield rows, filtered(rows)
            starts.pop()


def _variances(weights: Floats, P: Floats, grip: Floats) -> Floats:
    """The diagonal of W (P − P grip P) Wᵀ, in the cheaper order."""
    if len(weights) < 4 * len(P) / 3:
        reach = weights @ P
        return np.einsum("ij,ij->i", reach, weights - reach @ grip)
    half = P - P @ grip @ P
    half.flat[:: len(half) + 1] /= 2
    return np.einsum("ij,ij->i", dtrmm(2.0, half.T, weights.T).T, weights)
