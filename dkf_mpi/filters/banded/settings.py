"""The banded filter's keys, and the widths that follow from them."""

import math
from dataclasses import dataclass

from dkf_mpi.decomposition.ordering import Reach


@dataclass(frozen=True)
class BandedSettings:
    bandwidth: int | None
    ordering: str
    inversion: str
    relaxation: float | None
    iterations: int | None
    max_iterations: int
    tolerance: float
    fusion: str


@dataclass(frozen=True)
class Widths:
    L: int  # of the prior's information matrix
    W: int  # of the posterior's, which a wide sensor or E extends
    M: int  # of the covariance that a prediction reads
    reach: Reach
    inversion: str

    @classmethod
    def of(cls, L: int, reach: Reach, states: int, inversion: str, implicit: bool) -> "Widths":
        W = min(states - 1, max(L + implicit * (reach.below + reach.above), reach.span))
        return cls(L, W, min(states - 1, max(W, L + reach.below + reach.above)), reach, inversion)

    @property
    def margin(self) -> int:
        """The ghost rows on either side of a rank's own."""
        near = max(self.W, self.reach.width)
        return near if self.inversion == "schur" else reach_of_collapse(self.W, self.M)

    @property
    def backward_margin(self) -> int:
        """The same for the backward pass, whose information matrix is M wide."""
        return max(self.margin, self.M)

    def bytes_a_row(self, states: int) -> float:
        bands = 3 * self.L + 2 * self.W + 2 * self.M + self.reach.span + self.reach.below + self.reach.above
        extra = {"schur": 0, "dici": 16 * self.W, "jor": 8 * self.W + 4 * states}[self.inversion]
        return 8.0 * (bands + extra + 36)


def reach_of_collapse(W: int, M: int) -> int:
    """The ghost rows that an iterative inversion needs, for Z of width W and S of width M."""
    return W + max(2 * W, M)


def guessed_bandwidth(reach: Reach, correlation_hops: float) -> int:
    hop = max(reach.below, reach.above, 1)
    return max(16, math.ceil(hop * max(3, 2.5 * correlation_hops)))
