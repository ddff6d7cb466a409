"""The five searches. Information is in nats."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkf_mpi.analysis.targeting.prior import Prior
from dkf_mpi.arrays import Floats, pieces
from dkf_mpi.kernels.subsets import MARGIN, Subsets
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

Progress = Callable[[int, int], None]


class Chosen(NamedTuple):
    sites: list[int]  # positions among the candidates
    information: float


class Backward:
    """Equation 18: the readings' variances with and without the region, given the sites taken so far."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._variances = [prior.variance.copy(), prior.variance - np.einsum("ij,ij->i", prior.cross, prior.cross)]
        self._factors: list[list[Floats]] = [[], []]

    def gains(self) -> Floats:
        """What each candidate would add."""
        without, given = (np.maximum(variance, self._prior.noise) for variance in self._variances)
        return np.maximum(0.5 * np.log(without / given), 0)

    def take(self, site: int) -> None:
        row = self._prior.readings(slice(site, site + 1))[0]
        cross = self._prior.cross
        rows = row, row - cross @ cross[site]
        for row, variance, factor in zip(rows, self._variances, self._factors, strict=True):
            factor.append(_eliminated(row, factor, site, variance))


class Forward:
    """Equation 17: the determinant of the region's covariance, given the sites taken and each candidate."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._variance = prior.variance.copy()
        self._cross = prior.cross.copy()
        self._region = np.eye(prior.cross.shape[1])
        self._factor: list[Floats] = []

    def gains(self) -> Floats:
        after = np.empty(self._prior.size)
        deviation = np.sqrt(np.maximum(self._variance, self._prior.noise))
        for part in pieces(len(after), 2**20 // self._region.size):
            learnt = self._cross[part] / deviation[part, None]
            after[part] = np.linalg.slogdet(self._region - learnt[:, :, None] * learnt[:, None, :])[1]
        return np.maximum(0.5 * (np.linalg.slogdet(self._region)[1] - after), 0)

    def take(self, site: int) -> None:
        learnt = self._cross[site] / math.sqrt(self._variance[site])
        row = _eliminated(self._prior.readings(slice(site, site + 1))[0], self._factor, site, self._variance)
        self._factor.append(row)
        self._cross -= np.outer(row, learnt)
        self._region -= np.outer(learnt, learnt)


def _eliminated(row: Floats, factor: list[Floats], site: int, variance: Floats) -> Floats:
    """The next row of a Cholesky factor. Lowers the variances by it."""
    for earlier in factor:
        row = row - earlier[site] * earlier
    row = row / math.sqrt(variance[site])
    variance -= row**2
    return row


def one_by_one(prior: Prior, count: int, forward: bool, naive: bool = False) -> Chosen:
    """Greedy; or naive, which ranks the sites by what each tells alone."""
    state = (Forward if forward else Backward)(prior)
    total = 0.0
    sites: list[int] = []
    for _ in range(count):
        if sites:
            state.take(sites[-1])
        gains = state.gains()
        if not (naive and sites):
            merit = gains.copy()
        merit[sites] = -np.inf
        sites.append(int(np.argmax(merit >= merit.max() - math.log(MARGIN) / 2)))
        total += float(gains[sites[-1]])
    return Chosen(sites, total)


def exhaustive(team: Team, prior: Prior, count: int, forward: bool, progress: Progress) -> Chosen:
    """Collective. The subsets are dealt to the ranks by their lowest sites."""
    if count == 1:
        return one_by_one(prior, 1, forward)
    size = prior.size
    depth = 1 if count < 4 else 2
    needed = 8.0 * size * (3 * size + forward * count * prior.cross.shape[1])
    require_memory(team, needed, f"targeting.search: an exhaustive search of {size} candidates", 'Use "greedy".')
    walk = Subsets(prior.readings(slice(None)), prior.cross, count, forward)
    done = 0
    total = math.comb(size, count)
    progress(0, total)
    for number, start in enumerate(itertools.combinations(range(size - count + depth), depth)):
        if number % team.size == team.rank:
            walk.visit(start)
        done += math.comb(size - 1 - start[-1], count - depth)
        progress(done, total)
    outcomes = team.allgather(walk.outcome())
    record = max(ratio for _, ratio in outcomes)
    sites, ratio = min(outcome for outcome in outcomes if outcome[1] * MARGIN >= record)
    return Chosen(sites, max(0.5 * math.log(ratio), 0))
