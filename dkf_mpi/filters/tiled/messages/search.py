"""How far apart the knots may stand, and how many a family needs.

A sample must hold many rings of knots, which is too much for the exact filter. So one nested dissection over all
levels, with its widest usual families, is the reference.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.decomposition.ordering import middles
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.tiled.levels.size import most_levels
from dkf_mpi.filters.tiled.needs import is_uniform
from dkf_mpi.filters.tiled.settings import TiledSettings
from dkf_mpi.filters.widths.excerpt import surroundings
from dkf_mpi.filters.widths.sample import Accuracy, Sample
from dkf_mpi.filters.widths.search import Outcome, Search
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.operators import whole

#: From the cheapest to the widest.
_LADDER = [
    {"tile": 64, "block": 64, "ring": 2, "collar": 1, "halo": 2},
    {"tile": 144, "block": 36, "ring": 2, "collar": 1, "halo": 2},
    {"tile": 64, "block": 16, "ring": 2, "collar": 1, "halo": 2},
    {"tile": 64, "block": 16, "ring": 3, "collar": 3, "halo": 4},
]
_SAMPLE = 72**2  # nodes
_FEWEST_NODES = 24_000  # below these, one nested dissection costs no more than the widest rung
_SPACINGS_A_RANGE = 2.5  # with fewer, a narrow rung is not worth trying
#: By block, a share of the allowed error: the reference has errors too, and most where the sensors are dense.
_TO_GO_NARROWER = {64: 0.4, 36: 0.33, 16: 0.33}
_WHERE_UNIFORM = 0.65  # for the sparsest knots' mean variance, which a sample of a uniform case shows as it is
_TO_SMOOTH = 0.6  # the same for the widest rung's smoother, whose error grows for longer than a sample runs
_READINGS_A_KNOT = 0.2  # with more, sparse knots understate the variances in a hole, by three times what a sample shows
_MOST_STATES = 0.99


def may_serve(problem: Problem, settings: TiledSettings) -> bool:
    system = problem.system
    return (
        system.structure.E is None
        and problem.tight_neighborhood.extent.dimension == 2
        and system.geometry.of_nodes.size >= _FEWEST_NODES
        and not (settings.tile or settings.block)
    )


class MessagesSearch(Search):
    keys = ("collar", "halo", "ring")
    steps = 12
    fewest_steps = 8
    most_samples = 1

    def _size_up(self) -> int:
        return _SAMPLE * self.problem.system.geometry.layers

    def cheapest(self) -> Outcome:
        *narrow, widest = _LADDER
        for rung in filter(self._is_worth_trying, narrow):
            if (outcome := self._within(rung, _TO_GO_NARROWER[rung["block"]])).met:
                return outcome
        return self._within(widest, _TO_SMOOTH if self.problem.smooths else 1)

    def adapted(self, settings: TiledSettings, sample: Sample) -> TiledSettings:
        return replace(settings, levels=max(2, min(settings.levels or 2, most_levels(sample.problem, settings))))

    def _is_worth_trying(self, rung: dict[str, int]) -> bool:
        hops = self.problem.tight_neighborhood.extent.correlation_hops
        if hops < _SPACINGS_A_RANGE * rung["block"] ** 0.5:
            return False
        if rung["block"] == _LADDER[-1]["block"] or is_uniform(self.problem):
            return True
        readings = self.greatest(lambda sample: sample.present.sum(axis=1).max())
        return readings * rung["block"] <= _READINGS_A_KNOT * self.size

    def _within(self, rung: dict[str, int], share: float) -> Outcome:
        limits = Accuracy(*(share * limit for limit in self.allowed))
        if rung is _LADDER[0] and is_uniform(self.problem):
            limits = limits._replace(calibration=_WHERE_UNIFORM * self.allowed.calibration)
        most = most_levels(self.problem, replace(self.settings, tile=rung["tile"], block=rung["block"]))
        widths = {"levels": self.settings.levels or most} | rung
        if widths["levels"] > most:
            return Outcome(widths, Accuracy(np.inf, np.inf, np.inf), np.inf)
        outcome = self.attempt(widths, limits, _MOST_STATES)
        return replace(outcome, miss=float(np.max(np.divide(outcome.accuracy, limits))))

    def _around(self, centre: int, size: int) -> tuple[Ints, Grid | None]:
        return surroundings(self.problem.neighborhood, centre, size)

    def _sample(self, number: int | None, size: int, miniature: bool = True) -> Sample | None:
        """The edge of the sensors' cover is the hardest part, so a sample that might miss it gets one."""
        sample = super()._sample(number, size, miniature)
        if sample is None:
            return None
        plain = replace(self.settings, collar=None, halo=None, ring=None)
        settings = replace(plain, levels=max(2, most_levels(sample.problem, plain)))
        sample = replace(sample, reference=partial(self._plan, settings=settings), by_state=True)
        if is_uniform(self.problem) or not sample.problem.system.sensors:
            return sample
        system = sample.problem.system
        place = middles(whole(system.structure.readout)) % system.geometry.of_nodes.size
        return replace(sample, present=sample.present & (place <= np.quantile(place, 2 / 3)))
