"""Notices when the covariance has stopped changing under an unchanged network."""

from collections.abc import Callable, Iterator

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.parallel.team import Team

_REMAINING = 1e-12  # the relative change that may still be to come when the covariance is frozen
_ROUNDING = 1e-14
_JITTER = 1e-11  # a change this small that jumps up and falls again is the rounding of an ill-conditioned case
_NEARLY = 1e-7  # of the variances; from here on every entry is compared, which takes a copy


class SteadyState:
    """All methods are collective."""

    def __init__(self, team: Team, slack: float = 1) -> None:
        self._team = team
        self._slack = slack
        self._present: Flags | None = None
        self.forget()

    def forget(self) -> None:
        self.reached = self.watching = False
        self._present = None
        self._variance: Floats | None = None
        self._entries: list[Floats] | None = None
        self._change = np.inf
        self._jumped = False

    def see_network(self, present: Flags) -> None:
        if self._team.any(self._present is None or not np.array_equal(present, self._present)):
            self.forget()
        else:
            self.watching = not self.reached
        self._present = present

    def see_variance(self, variance: Floats, entries: Callable[[], Iterator[tuple[Floats, Floats]]]) -> None:
        previous = self._variance
        self._variance = variance.copy()
        if previous is None or self._team.max(_relative(variance - previous, variance))[0] > _NEARLY:
            self._entries = None
            self._change = np.inf
            self._jumped = False
            return
        if self._entries is None:
            self._entries = [values.copy() for values, _ in entries()]
            return
        change = 0.0
        for kept, (values, scale) in zip(self._entries, entries(), strict=True):
            change = max(change, _relative(values - kept, scale))
            kept[...] = values
        change = float(self._team.max(change)[0]) / self._slack
        # The changes fall geometrically, so their ratio gives the sum of those to come.
        rate = change / self._change if 0 < self._change < np.inf else 1.0
        self._change = change
        # A change that only rises is an unstable mode, which comes out from beneath a larger variance.
        jitters = self._jumped and rate < 1
        self._jumped = change <= _JITTER and (self._jumped or rate > 1.1)
        if change <= _ROUNDING or change <= _REMAINING * (1 - rate) or (jitters and self._jumped):
            self.reached = True
            self.watching = False
            self._entries = None


def _relative(change: Floats, scale: Floats) -> float:
    return float(np.max(np.abs(change) / np.maximum(scale, 1e-300), initial=0))
