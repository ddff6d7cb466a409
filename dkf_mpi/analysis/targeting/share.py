"""One rank's candidates, as the greedy searches see them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.parallel.team import Team


class Sides(NamedTuple):
    """Covariances with something else, a row a candidate, from the two sides of the diagonal.

    A covariance that is stitched from windows is not quite symmetric. Conditioning with both sides cancels its seams,
    where one side used twice would magnify them.
    """

    column: Floats  # Cov(candidate, other)
    row: Floats  # Cov(other, candidate)


@dataclass(frozen=True)
class Share:
    """All methods are collective."""

    team: Team
    size: int  # of all the ranks' candidates
    own: Ints  # positions among those
    variance: Floats  # of a reading
    noise: Floats
    #: with the whitened region
    cross: Sides
    #: with the state at one site, which may be any rank's; collective
    with_site: Callable[[int], Sides]

    def at(self, site: int, values: Floats) -> Floats:
        """A site's row of an array that has one for each own candidate."""
        return self.team.allreduce(values[self.own == site].sum(axis=0, keepdims=True))[0]

    def best(self, merit: Floats, margin: float) -> int:
        """The earliest candidate within the margin of the highest merit."""
        highest = self.team.max(merit.max(initial=-np.inf))[0]
        earliest = self.own[merit >= highest - margin].min(initial=self.size)
        return int(-self.team.max(-earliest)[0])

    def gathered(self, values: Floats) -> Floats:
        """Of all candidates, in their order."""
        return self.team.allgatherv(values)[np.argsort(self.team.allgatherv(self.own))]
