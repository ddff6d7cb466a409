"""The bandwidths to try, and the runs of states on which to try them."""

from typing import Any

import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.filters.banded.order import ordering_of
from dkf_mpi.filters.banded.settings import BandedSettings, guessed_bandwidth
from dkf_mpi.filters.widths.sample import Sample
from dkf_mpi.filters.widths.search import LARGEST_SAMPLE, Outcome, Search
from dkf_mpi.models.grid import Grid

_BANDWIDTHS = [1, 2, 3, *(factor * 2**power for power in range(1, 10) for factor in (2, 3))]
_MOST_STEPS = 200  # of the smallest sample


class BandedSearch(Search):
    keys = ("bandwidth",)
    remedy = "Raise it, or see: dkf-mpi locality"
    fewest_steps = 24
    timed_states = 100_000

    def _size_up(self) -> int:
        system = self.problem.system
        self._ordering, reach = ordering_of(self.team, self.problem, self.settings)
        self.guess = {"bandwidth": guessed_bandwidth(reach, self.problem.neighborhood.extent.correlation_hops)}
        spacing = system.states // system.sensors  # a sample should hold several sensors
        size = min(max(500, 8 * self.guess["bandwidth"], 8 * spacing), LARGEST_SAMPLE)
        self.steps = max(self.fewest_steps, _MOST_STEPS * 500**2 // size**2)  # an exact step costs the size squared
        return size

    def can_judge(self, given: bool) -> bool:
        """A run of states is a poor sample of a plane, and the plan warns of that case itself."""
        whole = self.size == self.problem.system.states
        return self.problem.neighborhood.extent.dimension == 1 or (whole and not given)

    def cheapest(self) -> Outcome:
        n = self.problem.system.states
        widest = n - 1 if self.size == n else self.size // 3
        for L in _BANDWIDTHS if n > 16 else ():
            if widest > L and (outcome := self.attempt({"bandwidth": L}, self.allowed)).met:
                return outcome
        return self.attempt({"bandwidth": widest})

    def adapted(self, settings: BandedSettings, sample: Sample) -> Any:
        return settings.on_a_sample()

    def _around(self, centre: int, size: int) -> tuple[Ints, Grid | None]:
        geometry = self.problem.system.geometry
        layers = geometry.layers
        n = geometry.of_nodes.size
        size //= layers
        middle = int(self._ordering.positions(np.array([centre]))[0]) // layers
        first = min(max(middle - size // 2, 0), max(n - size, 0))
        return geometry.states_at(self._ordering.states(layers * np.arange(first, min(first + size, n)))), None
