"""DICI on overlapping blocks: the iterate and collapse steps of section V-B, with a block in place of an entry.

Equation 54 solves one equation of Z S = I for one entry of S, and holds all others at the last iterate. Here a block
solves all equations of its rows, and of an overlap on either side. They read entries of S beyond the band, for which
it puts in the collapse formula (equation 55): S(i, j) = −Σ u(i, k) S(i + k, j), where u regresses a state on the
next W. So a block needs the last iterate's W rows of u before it and W rows of S after it. It gives new rows of both.

All blocks iterate at once, from zero. An error shrinks with each row that it crosses, and none is ever reflected,
so there is no relaxation to choose, and twice as many iterations as blocks would be exact.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints
from dkf_mpi.filters.banded.settings import ROUNDING, BandedSettings, Widths
from dkf_mpi.filters.banded.strip import Strip
from dkf_mpi.kernels import band
from dkf_mpi.parallel.layout import even_bounds

_BLOCK = 512  # rows, or 16 W if that is more


class _Block(NamedTuple):
    """It solves the strip's rows from `low` up to `high`, and keeps those from `start` up to `stop`."""

    low: int
    start: int
    stop: int
    high: int


class BlockDici:
    """All methods are collective. A block never crosses the end of a subsystem's run, though its overlap does."""

    def __init__(self, strip: Strip, widths: Widths, settings: BandedSettings, bounds: Ints) -> None:
        """`bounds` are those of all subsystems."""
        W = self._W = widths.W
        self._strip = strip
        self._settings = settings
        self._blocks = _blocks(strip, bounds, max(_BLOCK, 16 * W), widths.overlap)
        self._before = np.array([block.low for block in self._blocks], int)[:, None] + np.arange(-W, 0)
        self._after = np.array([block.high for block in self._blocks], int)[:, None] + np.arange(W)
        self._around = strip.ghosts(widths.overlap + W, widths.overlap + W)
        self._next = strip.ghosts(0, W)
        self._regression = strip.band(W)
        self._halfway = strip.vector()
        self._longest = max((block.high - block.low for block in self._blocks), default=0) + 2 * W
        #: an entry beyond the band comes from rows up to M + W on, which may be those of several ranks
        self._collapse_rounds = min(
            widths.M - W, strip.team.size - 1, math.ceil((widths.M + W) / np.diff(bounds).min())
        )

    def invert(self, Z: Floats, S: Floats) -> Floats:
        """Fills the owned rows of S, and returns the owned pivots of its inverse."""
        W = self._W
        U = self._regression
        local_U, local_S = np.zeros((2, self._longest, W + 1))
        self._around.fill(Z)

        def iterate(block: _Block, before: Floats, after: Floats) -> None:
            start, stop, high = (row - block.low + W for row in block[1:])
            local_U[:W] = before
            local_S[high : high + W] = after
            band.factor(Z[block.low - W :], local_U, W, high, False)
            band.invert(local_U, local_S, start, high, False)
            U[block.start : block.stop] = local_U[start:stop]
            # A boundary that is still far off can make a pivot fail.
            S[block.start : block.stop, : W + 1] = local_S[start:stop] if local_U[W:high, 0].all() else 0

        self._repeat(iterate, U, S[:, : W + 1], lambda: (self._scale_of_u(Z, S), self._scale_of_S(S)), "covariance")
        self._collapse(S)
        return U[self._strip.own, 0]

    def solve(self, Z: Floats, b: Floats, x: Floats) -> None:
        """The vector form, for the Z that was last inverted."""
        W = self._W
        U = self._regression
        halfway = self._halfway
        local_halfway, local_x = np.zeros((2, self._longest))
        b = b.copy()
        self._around.fill(b)

        def iterate(block: _Block, before: Floats, after: Floats) -> None:
            start, stop, high = (row - block.low + W for row in block[1:])
            local_halfway[:W] = before
            local_x[high : high + W] = after
            band.forward(U[block.low - W :], b[block.low - W :], local_halfway, W, high, False)
            band.backward(U[block.low - W :], local_halfway, local_x, start, high, False)
            halfway[block.start : block.stop] = local_halfway[start:stop]
            x[block.start : block.stop] = local_x[start:stop]

        def scales() -> tuple[Floats, Floats]:
            of_halfway = np.abs(halfway[self._before]) + np.sqrt(U[self._before, 0])
            return of_halfway, np.abs(x[self._after]) + 1 / np.sqrt(U[self._after, 0])

        self._repeat(iterate, halfway, x, scales, "mean")

    def memory_of_iterates(self) -> dict[str, Floats]:
        return {}

    def _repeat(
        self,
        iterate: Callable[[_Block, Floats, Floats], None],
        rightward: Floats,
        leftward: Floats,
        scales: Callable[[], tuple[Floats, Floats]],
        what: str,
    ) -> None:
        """Iterates each block whose boundaries have moved by more than the tolerance, until none has."""
        settings = self._settings
        if settings.tolerance < ROUNDING:
            raise settings.not_converged(what, 0)
        before = np.zeros((*self._before.shape, *rightward.shape[1:]))
        after = np.zeros(before.shape)
        stale: Flags = np.ones(len(self._blocks), bool)
        for _ in range(settings.max_iterations):
            for number in np.flatnonzero(stale):
                iterate(self._blocks[number], before[number], after[number])
            self._around.fill(rightward)
            self._around.fill(leftward)
            news = rightward[self._before], leftward[self._after]
            with np.errstate(all="ignore"):
                moved = [
                    np.abs(new - used) > settings.tolerance * scale
                    for new, used, scale in zip(news, (before, after), scales(), strict=True)
                ]
            stale = np.any(moved[0] | moved[1], axis=tuple(range(1, before.ndim)))
            if not self._strip.team.any(stale.any()):
                return
            before[stale] = news[0][stale]
            after[stale] = news[1][stale]
        raise settings.not_converged(what, settings.max_iterations)

    def _scale_of_u(self, Z: Floats, S: Floats) -> Floats:
        """An error in u grows in S by the ratio of a state's variance to its variance given the others."""
        precision = Z[self._before[:, :, None] + np.arange(self._W + 1), 0]
        scale = np.sqrt(precision / precision[:, :, :1])
        scale[:, :, 0] = precision[:, :, 0]
        growth = np.maximum(precision[:, :, :1] * S[self._before, :1], 1)
        # Two blocks differ by about this from rounding alone, and would pass it on from end to end.
        rounding = ROUNDING * growth / self._settings.tolerance
        return scale * np.clip(rounding, 1 / growth, 1)

    def _scale_of_S(self, S: Floats) -> Floats:
        """A block reads only the covariances among the W states."""
        W = self._W
        other = np.add.outer(np.arange(W), np.arange(W + 1))
        deviation = np.sqrt(np.abs(S[self._after, 0]))
        return np.where(other < W, deviation[:, :, None] * deviation[:, np.minimum(other, W - 1)], np.inf)

    def _collapse(self, S: Floats) -> None:
        """The entries beyond the band that a prediction reads. Those of the last rows need the next subsystems'."""
        strip = self._strip
        band.collapse(self._regression, S, strip.first, strip.last)
        for _ in range(self._collapse_rounds):
            self._next.fill(S)
            band.collapse(self._regression, S, max(strip.first, strip.last - S.shape[1]), strip.last)


def _blocks(strip: Strip, bounds: Ints, longest: int, overlap: int) -> list[_Block]:
    rows = bounds - strip.origin
    blocks = []
    for first, last in pairwise(rows[(rows >= strip.first) & (rows <= strip.last)].tolist()):
        cuts = first + even_bounds(last - first, math.ceil((last - first) / longest))
        blocks += [
            _Block(max(start - overlap, int(rows[0])), start, stop, min(stop + overlap, int(rows[-1])))
            for start, stop in pairwise(cuts.tolist())
        ]
    return blocks
