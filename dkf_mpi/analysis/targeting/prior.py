"""The joint Gaussian of the candidates' readings and the verification region, held whole by every rank."""

from abc import ABC, abstractmethod

import numpy as np

from dkf_mpi.analysis.targeting.share import Share, Sides
from dkf_mpi.arrays import Floats, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team

_RANK_TOLERANCE = 1e-11  # of the region's correlation matrix
#: A variance that falls below this share of what it was could hide in the directions that the region drops.
CANCELLED = 10 * _RANK_TOLERANCE


def whitening(region: Floats) -> tuple[Floats, Floats]:
    """X and Y with Yᵀ region X = I, and a column for each independent direction. Information does not change by it."""
    deviation = np.sqrt(np.maximum(region.diagonal(), 0))
    uncertain = deviation > 1e-25
    if not uncertain.any():
        raise InputError("targeting.verification: these states have no variance, so nothing can be learnt of them.")
    deviation = np.where(uncertain, deviation, np.inf)
    left, values, right = np.linalg.svd(region / np.outer(deviation, deviation))
    kept = values > _RANK_TOLERANCE * values[0]
    scale = np.outer(deviation, np.sqrt(values[kept]))
    return right[kept].T / scale, left[:, kept] / scale


def require_noise(variance: Floats, noise: Floats) -> None:
    if (sharp := first_true(noise < CANCELLED * variance)) is not None:
        raise InputError(
            f"targeting.variance: {noise[sharp]:g} is lost in rounding beside a candidate's variance of "
            f"{variance[sharp]:g}. Raise it, or lower a vague variance under [initial]."
        )


class Prior(ABC):
    def __init__(self, variance: Floats, cross: Floats, region: Floats, noise: Floats) -> None:
        #: candidates × the directions of the whitened region
        self.cross = cross @ whitening(region)[0]
        require_noise(variance, noise)
        self.noise = noise
        self.variance = variance + noise

    @property
    def size(self) -> int:
        return len(self.variance)

    def readings(self, sites: slice) -> Floats:
        """The covariance of these sites' readings with all readings."""
        rows = self._states(sites, slice(None))
        index = np.arange(self.size)[sites]
        rows[np.arange(len(index)), index] = self.variance[sites]
        return rows

    def share(self, team: Team) -> Share:
        """An even run of the candidates."""
        run = slice(*even_bounds(self.size, team.size)[team.rank : team.rank + 2])

        def with_site(site: int) -> Sides:
            row = self._states(slice(site, site + 1), run)[0]
            return Sides(row, row)

        own = np.arange(self.size)[run]
        cross = Sides(self.cross[run], self.cross[run])
        return Share(team, self.size, own, self.variance[run], self.noise[run], cross, with_site)

    @abstractmethod
    def _states(self, rows: slice, columns: slice) -> Floats:
        """The covariance of the states at some sites, as a new array."""


class SampledPrior(Prior):
    """From perturbations, a row a variable, scaled so that their products are covariances."""

    def __init__(self, candidates: Floats, region: Floats, noise: Floats) -> None:
        self.perturbations = candidates
        variance = np.einsum("ij,ij->i", candidates, candidates)
        super().__init__(variance, candidates @ region.T, region @ region.T, noise)

    def _states(self, rows: slice, columns: slice) -> Floats:
        return self.perturbations[rows] @ self.perturbations[columns].T


class DensePrior(Prior):
    """From the covariance of the candidates and then the region."""

    def __init__(self, joint: Floats, noise: Floats) -> None:
        count = len(noise)
        self._covariance = joint[:count, :count]
        super().__init__(self._covariance.diagonal(), joint[:count, count:], joint[count:, count:], noise)

    def _states(self, rows: slice, columns: slice) -> Floats:
        return self._covariance[rows, columns].copy()
