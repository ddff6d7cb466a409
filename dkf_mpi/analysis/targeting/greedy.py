"""The searches that take one site after another. Each rank weighs its own candidates, so all is collective."""

import math
from typing import NamedTuple

import numpy as np

from dkf_mpi.analysis.targeting.share import Share, Sides
from dkf_mpi.arrays import Floats, pieces
from dkf_mpi.kernels.subsets import MARGIN


class Chosen(NamedTuple):
    sites: list[int]  # positions among the candidates
    information: float  # in nats


class Elimination:
    """The variances of the readings given those at the sites taken, by an LU factorisation that grows."""

    def __init__(self, share: Share, variance: Floats) -> None:
        self._share = share
        self._variance = variance.copy()
        self._columns = np.zeros((len(variance), 0))
        self._rows = np.zeros((len(variance), 0))

    @property
    def variance(self) -> Floats:
        return np.maximum(self._variance, self._share.noise)

    def take(self, site: int, covariances: Sides) -> Sides:
        """Returns the covariances with the site's innovation, scaled to unit variance."""
        share = self._share
        deviation = np.sqrt(share.at(site, self.variance))
        column = (covariances.column - self._columns @ share.at(site, self._rows)) / deviation
        row = (covariances.row - self._rows @ share.at(site, self._columns)) / deviation
        self._columns = np.column_stack([self._columns, column])
        self._rows = np.column_stack([self._rows, row])
        self._variance -= column * row
        return Sides(column, row)


class Backward:
    """Equation 18: the readings' variances with and without the region, given the sites taken so far."""

    def __init__(self, share: Share) -> None:
        self._share = share
        self._without = Elimination(share, share.variance)
        self._given = Elimination(share, share.variance - np.einsum("ij,ij->i", *share.cross))

    def gains(self) -> Floats:
        """What each own candidate would add. Not collective."""
        return np.maximum(0.5 * np.log(self._without.variance / self._given.variance), 0)

    def take(self, site: int) -> None:
        share = self._share
        cross = share.cross
        covariances = share.with_site(site)
        self._without.take(site, covariances)
        column = covariances.column - cross.column @ share.at(site, cross.row)
        row = covariances.row - cross.row @ share.at(site, cross.column)
        self._given.take(site, Sides(column, row))


class Forward:
    """Equation 17: the determinant of the region's covariance, given the sites taken and each candidate."""

    def __init__(self, share: Share) -> None:
        self._share = share
        self._readings = Elimination(share, share.variance)
        self._cross = share.cross
        self._region = np.eye(share.cross.row.shape[1])

    def gains(self) -> Floats:
        """Not collective."""
        variance = self._readings.variance
        columns, rows = self._cross
        after = np.empty(len(variance))
        for part in pieces(len(after), 2**20 // self._region.size):
            learnt = (rows[part] / variance[part, None])[:, :, None] * columns[part, None, :]
            after[part] = np.linalg.slogdet(self._region - learnt)[1]
        return np.maximum(0.5 * (np.linalg.slogdet(self._region)[1] - after), 0)

    def take(self, site: int) -> None:
        share = self._share
        deviation = np.sqrt(share.at(site, self._readings.variance))
        learnt = Sides(*(share.at(site, side) / deviation for side in self._cross))
        moved = self._readings.take(site, share.with_site(site))
        self._cross = Sides(
            self._cross.column - np.outer(moved.column, learnt.column),
            self._cross.row - np.outer(moved.row, learnt.row),
        )
        self._region -= np.outer(learnt.row, learnt.column)


def one_by_one(share: Share, count: int, forward: bool, naive: bool = False) -> Chosen:
    """Greedy; or naive, which ranks the sites by what each tells alone."""
    state = (Forward if forward else Backward)(share)
    total = 0.0
    sites: list[int] = []
    for _ in range(count):
        if sites:
            state.take(sites[-1])
        gains = state.gains()
        if not (naive and sites):
            merit = gains.copy()
        merit[np.isin(share.own, sites)] = -np.inf
        sites.append(share.best(merit, math.log(MARGIN) / 2))
        total += float(share.at(sites[-1], gains))
    return Chosen(sites, total)
