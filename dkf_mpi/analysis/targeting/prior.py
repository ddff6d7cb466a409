"""The joint Gaussian of the candidates' readings and the verification region, which every search works on."""

from abc import ABC, abstractmethod

import numpy as np

from dkf_mpi.arrays import Floats, first_true
from dkf_mpi.errors import InputError

_RANK_TOLERANCE = 1e-11  # of the region's correlation matrix
#: A variance that falls below this share of what it was could hide in the directions that the region drops.
CANCELLED = 10 * _RANK_TOLERANCE


class Prior(ABC):
    """The region is whitened, so its covariance is the identity. Information does not change under that."""

    def __init__(self, variance: Floats, cross: Floats, region: Floats, noise: Floats) -> None:
        deviation = np.sqrt(np.maximum(region.diagonal(), 0))
        uncertain = deviation > 1e-25
        if not uncertain.any():
            raise InputError("targeting.verification: these states have no variance, so nothing can be learnt of them.")
        deviation = np.where(uncertain, deviation, np.inf)
        values, vectors = np.linalg.eigh(region / np.outer(deviation, deviation))
        kept = values > _RANK_TOLERANCE * values[-1]
        #: candidates × the region's independent directions
        self.cross = (cross / deviation) @ (vectors[:, kept] / np.sqrt(values[kept]))
        self.noise = noise
        self.variance = variance + noise
        if (sharp := first_true(noise < CANCELLED * variance)) is not None:
            raise InputError(
                f"targeting.variance: {noise[sharp]:g} is lost in rounding beside a candidate's variance of "
                f"{variance[sharp]:g}. Raise it, or lower a vague variance under [initial]."
            )

    @property
    def size(self) -> int:
        return len(self.variance)

    def readings(self, sites: slice) -> Floats:
        """The covariance of these sites' readings with all readings."""
        rows = self._states(sites)
        index = np.arange(self.size)[sites]
        rows[np.arange(len(index)), index] = self.variance[sites]
        return rows

    @abstractmethod
    def _states(self, sites: slice) -> Floats:
        """The same without noise, as a new array."""


class SampledPrior(Prior):
    """From perturbations, a row a variable, scaled so that their products are covariances."""

    def __init__(self, candidates: Floats, region: Floats, noise: Floats) -> None:
        self.perturbations = candidates
        variance = np.einsum("ij,ij->i", candidates, candidates)
        super().__init__(variance, candidates @ region.T, region @ region.T, noise)

    def _states(self, sites: slice) -> Floats:
        return self.perturbations[sites] @ self.perturbations.T


class DensePrior(Prior):
    """From the covariance of the candidates and then the region."""

    def __init__(self, joint: Floats, noise: Floats) -> None:
        count = len(noise)
        self._covariance = joint[:count, :count]
        super().__init__(self._covariance.diagonal(), joint[:count, count:], joint[count:, count:], noise)

    def _states(self, sites: slice) -> Floats:
        return self._covariance[sites].copy()
