"""The choice among the ways to turn the information matrix into the covariance and the mean."""

from typing import TYPE_CHECKING, Protocol

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.banded.blocks import BlockDici
from dkf_mpi.filters.banded.iterative import Dici, Jor
from dkf_mpi.filters.banded.schur import Schur
from dkf_mpi.filters.banded.strip import Strip

if TYPE_CHECKING:
    from dkf_mpi.filters.banded.plan import BandedPlan


class Inversion(Protocol):
    """All methods are collective."""

    def invert(self, Z: Floats, S: Floats) -> Floats:
        """Fills the owned rows of S, and returns the owned pivots of its inverse."""

    def solve(self, Z: Floats, b: Floats, x: Floats) -> None:
        """Fills the owned rows of x, for the Z that was last inverted."""

    def memory_of_iterates(self) -> dict[str, Floats]:
        """What the next inversion starts from."""


def inversion_for(plan: "BandedPlan", strip: Strip) -> Inversion:
    """Collective."""
    widths = plan.widths
    if widths.inversion == "schur":
        return Schur(strip, widths.W)
    if widths.inversion == "dici":
        return BlockDici(strip, widths, plan.settings, plan.decomposition.bounds)
    return {"dici-or": Dici, "jor": Jor}[widths.inversion](strip, widths.W, widths.M, plan.settings)
