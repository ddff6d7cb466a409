"""Direct inversion across ranks.

Each of the four recursions (factor, two solves, selected inverse) needs the last rows of the rank before
it. For the factor these carry the Schur complement. All ranks start at once as if those rows were zero,
then exchange, and repeat only as far as the new values differ from the old.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.banded.strip import Ghosts, Strip
from dkf_mpi.kernels import band


class Schur:
    """All methods are collective."""

    def __init__(self, strip: Strip, width: int) -> None:
        self._strip = strip
        self._before = strip.ghosts(width, 0)
        self._after = strip.ghosts(0, width)
        self._factor = strip.band(width)
        self._halfway = strip.vector()

    def invert(self, Z: Floats, S: Floats) -> Floats:
        """Fills the owned rows of S, and returns the owned pivots of Z; they are positive if Z is."""
        pivots = self.factor(Z)
        if not self._strip.team.any(not pivots.min(initial=1) > 0):
            self._sweep(partial(band.invert, self._factor), S, self._after)
        return pivots

    def factor(self, Z: Floats) -> Floats:
        """Enough for `solve`. Returns the owned pivots."""
        self._sweep(partial(band.factor, Z), self._factor, self._before)
        return self._factor[self._strip.own, 0]

    def solve(self, Z: Floats, b: Floats, x: Floats) -> None:
        self._sweep(partial(band.forward, self._factor, b), self._halfway, self._before)
        self._sweep(partial(band.backward, self._factor, self._halfway), x, self._after)

    def memory_of_iterates(self) -> dict[str, Floats]:
        return {}

    def _sweep(self, kernel: Callable[[Floats, int, int, bool], None], out: Floats, upstream: Ghosts) -> None:
        strip = self._strip
        out[upstream.rows] = 0
        kernel(out, strip.first, strip.last, False)
        for _ in range(strip.team.size - 1):  # each round makes at least one more rank exact
            news = upstream.fetch(out)
            changed = not np.array_equal(news, out[upstream.rows])
            if not strip.team.any(changed):
                break
            if changed:
                out[upstream.rows] = news
                kernel(out, strip.first, strip.last, True)
