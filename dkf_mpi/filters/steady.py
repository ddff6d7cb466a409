"""Notices when the covariance has stopped changing under an unchanged network."""

from collections.abc import Callable, Iterator

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.kernels.dense import NEARLY_STEADY, Settling
from dkf_mpi.parallel.team import Team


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
        self._settling = Settling()

    def see_network(self, present: Flags) -> None:
        if self._team.any(self._present is None or not np.array_equal(present, self._present)):
            self.forget()
        else:
            self.watching = not self.reached
        self._present = present

    def see_variance(self, variance: Floats, entries: Callable[[], Iterator[tuple[Floats, Floats]]]) -> None:
        previous = self._variance
        self._variance = variance.copy()
        if previous is None or self._team.max(_relative(variance - previous, variance))[0] > NEARLY_STEADY:
            self._entries = None
            self._settling.forget()
            return
        if self._entries is None:
            self._entries = [values.copy() for values, _ in entries()]
            return
        change = 0.0
        for kept, (values, scale) in zip(self._entries, entries(), strict=True):
            change = max(change, _relative(values - kept, scale))
            kept[...] = values
        if self._settling.is_over(self._team.max(change)[0] / self._slack):
            self.reached = True
            self.watching = False
            self._entries = None


def _relative(change: Floats, scale: Floats) -> float:
    return float(np.max(np.abs(change) / np.maximum(scale, 1e-300), initial=0))
