"""Observation fusion (section IV): sums, at each state's owner, what the ranks' sensors say about it.

In the bipartite fusion graph a state joins the ranks whose sensors read it. Where that is more than its
owner, the others hold it as a ghost row.
"""

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.filters.banded.strip import Ghosts, Strip


class DirectFusion:
    """Equation 42 in one exchange."""

    def __init__(self, strip: Strip, rows_read: Ints) -> None:
        self._strip = strip
        self.shared = Ghosts(strip, rows_read[(rows_read < strip.first) | (rows_read >= strip.last)])

    def __call__(self, array: Floats) -> None:
        self.shared.add_to_owners(array)


class AveragingFusion(DirectFusion):
    """Iterated averaging with Metropolis weights, on the star that joins a state's owner to its other readers."""

    _AGREEMENT = 1e-14

    def __init__(self, strip: Strip, rows_read: Ints) -> None:
        super().__init__(strip, rows_read)
        self._holders = strip.vector() + 1
        super().__call__(self._holders)
        self.shared.fill(self._holders)

    def __call__(self, array: Floats) -> None:
        values = array.reshape(len(array), -1)
        shared = self.shared
        own = self._strip.own
        size = np.abs(values)
        super().__call__(size)
        allowed = self._AGREEMENT * shared.fetch(size)
        while True:
            gap = values[shared.rows] - shared.fetch(values)
            if not self._strip.team.any(np.any(np.abs(gap) > allowed + np.finfo(float).tiny)):
                break
            flow = gap / self._holders[shared.rows, None]
            values[shared.rows] -= flow
            shared.halo.add_to_owners(flow, values[own])
        values[own] *= self._holders[own, None]


FUSIONS = {"direct": DirectFusion, "averaging": AveragingFusion}
