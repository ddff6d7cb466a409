"""Fields that each fade at their own rate, seen in sum at some stations: the filter and its adjoint.

F is diagonal and H a row of identities, so a step needs no product with either. The backward pass is Bryson and
Frazier's. It gives the smoothed fields, and every derivative of the likelihood for the price of one more run.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from dkf_mpi.arrays import Floats, Ints, pieces
from dkf_mpi.errors import NumericalError

_HELD = 2**25  # numbers of the forward pass that are kept; a longer record is run again, stretch by stretch


class _Update(NamedTuple):
    row: int
    mean: Floats
    covariance: Floats
    whitener: Floats  # of the innovations, with zeros for the gaps
    gain: Floats  # of the whitened innovations
    white: Floats
    loglikelihood: float


class _Adjoint(NamedTuple):
    """Given all rows, a belief of covariance P has its mean moved by P pull, and P less by P grip P."""

    pull: Floats
    grip: Floats


class Slopes(NamedTuple):
    """A log-likelihood, and its derivatives by the numbers of a chain."""

    loglikelihood: float
    log_persistence: Floats
    covariances: Floats
    noise: Floats

    def gain(self, chain: "Chain", nearby: "Chain") -> float:
        """To first order, on going from the chain of these slopes to another."""
        faded = (nearby.persistence - chain.persistence) / np.maximum(chain.persistence, 1e-300)
        spread = np.vdot(self.covariances, nearby.covariances - chain.covariances)
        return float(self.log_persistence @ faded + spread + self.noise @ (nearby.noise - chain.noise))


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
        for update, (pull, grip), _, _ in self._backward(self._kept(steps), values):
            P = update.covariance
            mean[update.row] = weights @ (update.mean + P @ pull)
            if len(weights) < 2 * len(P):
                reach = weights @ P
                variance[update.row] = np.einsum("ij,ij->i", reach, weights - reach @ grip)
            else:
                variance[update.row] = np.einsum("ij,ij->i", weights @ (P - P @ grip @ P), weights)
            tick()
        return mean, np.maximum(variance, 0)

    def slopes(self, steps: Ints, values: Floats) -> Slopes:
        fields, stations, _ = self.covariances.shape
        kept = self._kept(steps)
        gaps = np.diff(steps, prepend=0)
        total = 0.0
        by_kept = np.zeros((len(steps) + 1, fields))
        by_covariances = np.zeros_like(self.covariances)
        by_noise = np.zeros(stations)
        for update, later, prior, noise_slope in self._backward(kept, values):
            row = update.row
            total += update.loglikelihood
            by_noise += noise_slope
            pull = prior.pull.reshape(fields, stations)
            own = pull[:, :, None] * pull[:, None, :] - self._own_blocks(prior.grip)
            by_covariances += own * ((1 - kept[row] ** 2) / 2)[:, None, None]
            by_kept[row] -= kept[row] ** 2 * np.einsum("jab,jab->j", own, self.covariances)
            P = update.covariance
            carried = later.pull * (update.mean + P @ later.pull) - np.einsum("ij,ij->i", later.grip, P)
            by_kept[row + 1] += carried.reshape(fields, stations).sum(axis=1)
        return Slopes(total, gaps @ by_kept[:-1], by_covariances, by_noise)

    def _kept(self, steps: Ints) -> Floats:
        """The share of each field that lasts from the row before."""
        return np.vstack([np.zeros(len(self.persistence)), self.persistence ** np.diff(steps)[:, None]])

    def _own_blocks(self, matrix: Floats) -> Floats:
        """A view of the diagonal blocks."""
        return np.einsum("jajb->jab", matrix.reshape(self.covariances.shape[:2] * 2))

    def _forward(self, kept: Floats, values: Floats, rows: range, last: _Update | None = None) -> Iterator[_Update]:
        fields, stations, _ = self.covariances.shape
        size = fields * stations
        mean, P = (np.zeros(size), np.zeros((size, size))) if last is None else (last.mean, last.covariance)
        for row in rows:
            share = np.repeat(kept[row], stations)
            mean = share * mean
            P = _faded(P, share)
            self._own_blocks(P)[:] += (1 - kept[row] ** 2)[:, None, None] * self.covariances
            seen = ~np.isnan(values[row])
            across = P.reshape(fields, stations, size).sum(axis=0)
            S = across.reshape(stations, fields, stations).sum(axis=1)
            S[~seen] = 0
            S[:, ~seen] = 0
            S.flat[:: stations + 1] += np.where(seen, self.noise, 1)
            root, failed = dpotrf(S, lower=True)
            if failed:
                raise NumericalError("the stations' covariance is singular to working precision.")
            whitener = dtrtri(root, lower=True)[0] * seen
            white = whitener @ np.where(seen, values[row] - mean.reshape(fields, stations).sum(axis=0), 0)
            gain = whitener @ across
            mean = mean + white @ gain
            P -= gain.T @ gain
            share_of_row = -np.log(root.diagonal()).sum() - (white @ white + seen.sum() * math.log(2 * math.pi)) / 2
            yield _Update(row, mean, P, whitener, gain, white, share_of_row)

    def _reversed(self, kept: Floats, values: Floats) -> Iterator[_Update]:
        length = max(_HELD // (2 * len(self.covariances) * self.covariances.size), math.isqrt(len(values)))
        stretches = [range(part.start, part.stop) for part in pieces(len(values), length)]
        starts: list[_Update | None] = [None]
        for update in self._forward(kept, values, range(stretches[-1].start)):
            if update.row + 1 == stretches[len(starts)].start:
                starts.append(update)
        for rows in reversed(stretches):
            yield from reversed(list(self._forward(kept, values, rows, starts.pop())))

    def _backward(self, kept: Floats, values: Floats) -> Iterator[tuple[_Update, _Adjoint, _Adjoint, Floats]]:
        """Each update from the last, the adjoints after and before it, and the derivative by its noise."""
        fields, stations, _ = self.covariances.shape
        size = fields * stations
        later = _Adjoint(np.zeros(size), np.zeros((size, size)))
        for update in self._reversed(kept, values):
            whitener = update.whitener
            gain = whitener.T @ update.gain
            surprise = update.white @ whitener - gain @ later.pull
            gripped = gain @ later.grip
            spread = whitener.T @ whitener + gripped @ gain.T
            gripped.reshape(stations, fields, stations)[:] -= spread[:, None, :] / 2
            grip = (later.grip.reshape(fields, stations, size) - gripped).reshape(size, fields, stations)
            grip -= np.ascontiguousarray(gripped.T)[:, None, :]
            prior = _Adjoint(later.pull + np.tile(surprise, fields), grip.reshape(size, size))
            yield update, later, prior, (surprise**2 - spread.diagonal()) / 2
            share = np.repeat(kept[update.row], stations)
            later = _Adjoint(share * prior.pull, _faded(prior.grip, share))


def _faded(matrix: Floats, share: Floats) -> Floats:
    result = matrix * share
    result *= share[:, None]
    return result
