"""The banded filter's keys, and the widths that follow from them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.decomposition.assignment import Assignment
from dkf_mpi.decomposition.ordering import Reach
from dkf_mpi.decomposition.subsystems import Decomposition
from dkf_mpi.errors import NumericalError

#: No iteration can tell a smaller relative change.
ROUNDING = 4e-15
_OVERLAP = 64  # rows on either side of a block of DICI, or 4 W if that is more


@dataclass(frozen=True)
class BandedSettings:
    bandwidth: int | None
    ordering: str
    #: or their number; by default one for each rank
    subsystems: Assignment | int | None
    stores_subsystems: bool
    inversion: str
    relaxation: float | None
    iterations: int | None
    max_iterations: int
    tolerance: float
    fusion: str

    @property
    def form(self) -> str:
        """The inversion that runs. `relaxation` and `iterations` are the paper's γ and t, so they ask for DICI-OR."""
        return "dici-or" if self.inversion == "dici" and (self.relaxation or self.iterations) else self.inversion

    def on_a_sample(self) -> "BandedSettings":
        """Without what has no bearing on the accuracy."""
        central = replace(self, subsystems=None, stores_subsystems=False)
        return replace(central, ordering="given", inversion="schur", fusion="direct")

    def not_converged(self, what: str, iterations: int) -> NumericalError:
        return NumericalError(
            f'inversion "{self.inversion}" did not converge: the {what} missed filter.tolerance = '
            f"{self.tolerance:g} after {iterations} iterations. Raise filter.tolerance or "
            'filter.max_iterations, or set filter.inversion = "schur".'
        )


@dataclass(frozen=True)
class Widths:
    L: int  # of the prior's information matrix
    W: int  # of the posterior's, which a wide sensor or E extends
    M: int  # of the covariance that a prediction reads
    reach: Reach
    inversion: str
    overlap: int  # of the blocks of DICI
    overhang: int  # how far from its run an assigned subsystem's sensors read

    @classmethod
    def of(cls, L: int, reach: Reach, decomposition: Decomposition, inversion: str) -> "Widths":
        widest = decomposition.structure.states - 1
        stencil = reach.below + reach.above
        W = min(widest, max(L + (decomposition.structure.E is not None) * stencil, reach.span))
        M = min(widest, max(W, L + stencil))
        # An overlap and the W rows beyond it stay within the next subsystem.
        overlap = max(0, min(max(_OVERLAP, 4 * W), int(np.diff(decomposition.bounds).min()) - W))
        return cls(L, W, M, reach, inversion, overlap, int(decomposition.overhangs.max()))

    @property
    def margin(self) -> int:
        """The ghost rows that are exchanged on either side of a rank's own, beside its cut-point sets and inputs."""
        if self.inversion in ("dici-or", "jor"):
            return reach_of_collapse(self.W, self.M)
        return max(self.W + self.overlap * (self.inversion == "dici"), self.reach.width)

    @property
    def backward_margin(self) -> int:
        """The same for the backward pass, whose information matrix is M wide."""
        return max(self.margin, self.M)

    @property
    def room(self) -> int:
        """The ghost rows that a strip has on either side."""
        return max(self.backward_margin, max(self.L, self.overhang, self.reach.span) + self.reach.width)

    def bytes_a_row(self, states: int, smooths: bool) -> float:
        bands = 3 * self.L + 2 * self.W + 2 * self.M + self.reach.span + self.reach.below + self.reach.above
        extra = {"schur": 0, "dici": 2, "dici-or": 16 * self.W, "jor": 8 * self.W + 4 * states}[self.inversion]
        backward = smooths * (4 * self.L + 2 * self.M + 20)
        return 8.0 * (bands + extra + backward + 32)


def reach_of_collapse(W: int, M: int) -> int:
    """The ghost rows that an iterative inversion needs, for Z of width W and S of width M."""
    return W + max(2 * W, M)


def guessed_bandwidth(reach: Reach, correlation_hops: float) -> int:
    hop = max(reach.below, reach.above, 1)
    return max(16, math.ceil(hop * max(3, 2.5 * correlation_hops)))
