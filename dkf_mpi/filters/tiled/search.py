"""The levels, collars and halos to try, and the boxes of states on which to try them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.decomposition.neighborhood import Extent
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.tiled.levels.size import likely_memory, most_levels
from dkf_mpi.filters.tiled.messages.search import MessagesSearch, may_serve
from dkf_mpi.filters.tiled.needs import is_uniform, needs_knots
from dkf_mpi.filters.tiled.settings import TiledSettings, guessed_widths, level_widths, message_widths
from dkf_mpi.filters.widths.excerpt import surroundings
from dkf_mpi.filters.widths.sample import Sample
from dkf_mpi.filters.widths.search import LARGEST_SAMPLE, Outcome, Search
from dkf_mpi.models.grid import Grid
from dkf_mpi.parallel.resources import has_memory, in_units

#: Collars and halos by dimension: with one level, and with knots.
_WINDOWS = {
    1: [(2**power, 6 * 2**power) for power in range(1, 8)],
    2: [(2, 5), (3, 8), (4, 12), (5, 16), (6, 24), (8, 32)],
    3: [(2, 4), (3, 6), (4, 8)],
}
_KNOTS = {1: [(8, 32), (32, 64)], 2: [(1, 12), (2, 12), (3, 16)], 3: [(1, 2), (1, 4)]}
#: Beyond these, knots cost less than a wider window, and a sample is too small to show a window's error.
_WIDEST_HALO = {1: 192, 2: 12, 3: 6}
_STEPS_WITH_KNOTS = 12  # their error depends little on the range, so a short sample shows it
_TO_GO_NARROWER = 0.4  # of the allowed error, for widths below the rule of thumb
_MOST_STATES = 0.99  # wider families do not mend the few states next to a sensor that reads distant ones
_ONE_TILE = 4000  # states that a last resort may hold as one dense tile


class TiledSearch(Search):
    keys = ("collar", "halo", "ring")
    remedy = "Leave them and filter.levels out, so that the filter gets coarse levels."
    steps = 40
    fewest_steps = 9
    timed_states = 16_000

    def _size_up(self) -> int:
        measuring = self.settings.collar is None and self.settings.halo is None
        if self.settings.has_knots or (measuring and not self.settings.levels and self._needs_knots):
            self.steps = _STEPS_WITH_KNOTS
            self.most_samples = 1
        open_widths = replace(self.settings, collar=None, halo=None)
        if self.settings.has_knots:
            usual = level_widths(open_widths, self._extent)
            halo = message_widths(open_widths, self._extent).halo if self.settings.ring else usual.halo
            self.guess = {"collar": usual.fine.collar, "halo": halo}
        else:
            guess = guessed_widths(open_widths, self._extent)
            self.guess = {"collar": guess.collar, "halo": guess.halo}
        return LARGEST_SAMPLE

    @cached_property
    def one_sample_serves(self) -> bool:
        return is_uniform(self.problem)

    @property
    def errors_build_up(self) -> bool:
        return not self.settings.has_knots and (self.settings.tile or 0) < self.problem.system.states

    def smoother_may_stray(self, plan: Plan) -> bool:
        """Not under one nested dissection."""
        return plan.keys["levels"] == 1 or "ring" in plan.keys

    def unmeasured(self) -> dict[str, int]:
        return {"levels": self._levels} if self.settings.levels is None and self._needs_knots else {}

    def cheapest(self) -> Outcome:
        if self.settings.levels == 1 or self._levels == 1:
            return self._cheapest_windows(self._window_ladder())
        if self.settings.levels is None and not self._needs_knots:
            widest = _WIDEST_HALO[self._extent.dimension]
            narrow = [rung for rung in self._window_ladder() if rung["halo"] <= widest]
            # The range of a covariance that is still changing may outgrow any window.
            settles = not self.greatest(lambda sample: not sample.settles())
            if narrow and settles and (outcome := self._cheapest_windows(narrow)).met:
                return outcome
        in_windows = self._cheapest_with_windows()
        if in_windows is not None and (in_windows.met or not has_memory(self.team, self._memory_for_knots)):
            return in_windows
        if self.settings.levels is None and not self._knots_fit():
            return self._cheapest_windows(self._window_ladder())
        return self._cheapest_knots()

    @property
    def _extent(self) -> Extent:
        return self.problem.neighborhood.extent

    @cached_property
    def _levels(self) -> int:
        return self.settings.levels or most_levels(self.problem, self.settings)

    @cached_property
    def _needs_knots(self) -> bool:
        return self._levels > 1 and needs_knots(self.problem)

    @property
    def _memory_for_knots(self) -> float:
        """On a rank, under one nested dissection."""
        return likely_memory(self.problem) / self.team.size

    def _cheapest_with_windows(self) -> Outcome | None:
        """Of the scheme whose states are in windows under the knots, where it can run."""
        if not may_serve(self.problem, self.settings):
            return None
        try:
            outcome = MessagesSearch(self.team, self.problem, self._plan, self.settings).cheapest()
        except (InputError, NumericalError):
            return None
        return outcome if np.isfinite(outcome.miss) else None

    def _knots_fit(self) -> bool:
        if not (fits := has_memory(self.team, self._memory_for_knots)):
            needed = likely_memory(self.problem)
            self.team.warn(
                f"this case needs coarse levels, but they would take about {in_units(needed)} of memory in all. With "
                "one level, the error bars may be too small by more than a sample shows. Use more nodes."
            )
        return fits

    def _cheapest_knots(self) -> Outcome:
        extent = self.problem.tight_neighborhood.extent
        ladder = [{"levels": self._levels} | rung for rung in _rungs(_KNOTS[extent.dimension])]
        usual = level_widths(self.settings, extent)
        for widths in ladder:
            outcome = self.attempt(widths, None if widths is ladder[-1] else self.allowed, _MOST_STATES)
            if _suffices(outcome, usual.fine.collar):
                return outcome
        n = self.problem.system.states
        if n <= _ONE_TILE and not (self.settings.levels or self.settings.tile or self.settings.patch):
            dense = self.attempt({"levels": 1, "tile": n, "patch": n, "collar": 0, "halo": 1})
            return dense if dense.met else outcome
        return outcome

    def _cheapest_windows(self, ladder: list[dict[str, int]]) -> Outcome:
        is_part = self.size < self.problem.system.states
        last_miss = np.inf
        for rung, widths in enumerate(ladder, 1):
            outcome = self.attempt(widths)
            # Wide windows on irregular cases are costly, so stop once the rungs left cannot do it at this rate.
            futile = outcome.miss * (outcome.miss / last_miss) ** (len(ladder) - rung) > 1
            suffices = _suffices(outcome, self.guess["collar"]) if is_part else outcome.met
            if suffices or (futile and not outcome.met and not self.one_sample_serves):
                break
            last_miss = outcome.miss
        if outcome.met:
            # The collar may have been what was lacking, and a halo costs more.
            for halo in (tried["halo"] for tried in ladder):
                if max(self.guess["halo"], widths["collar"] + 2) <= halo < widths["halo"]:
                    narrower = self.attempt(widths | {"halo": halo}, self.allowed)
                    if narrower.met:
                        return narrower
        return outcome

    def adapted(self, settings: TiledSettings, sample: Sample) -> TiledSettings:
        """A small excerpt gets smaller patches, so that it has several, and no more levels than it can have."""
        if settings.has_knots:
            return replace(settings, levels=min(self._levels, most_levels(sample.problem, settings)))
        if not sample.miniature or (settings.tile or 0) >= sample.problem.system.states:
            return settings
        patch = sample.problem.system.geometry.of_nodes.size // 2 ** max(2, self._extent.dimension)
        return replace(settings, patch=max(min(patch, settings.patch or patch), settings.tile or 1))

    def _around(self, centre: int, size: int) -> tuple[Ints, Grid | None]:
        return surroundings(self.problem.neighborhood, centre, size)

    def _window_ladder(self) -> list[dict[str, int]]:
        dimension = self._extent.dimension
        rungs = _rungs(_WINDOWS[dimension])
        if self.one_sample_serves and dimension < 3:
            return rungs
        # Samples can miss the hardest part of an irregular case, and a small block cannot show a halo's worth.
        return [self.guess, *(rung for rung in rungs if all(rung[key] > self.guess[key] for key in rung))]


def _rungs(table: list[tuple[int, int]]) -> list[dict[str, int]]:
    return [{"collar": collar, "halo": halo} for collar, halo in table]


def _suffices(outcome: Outcome, usual_collar: int) -> bool:
    return outcome.miss <= (_TO_GO_NARROWER if outcome.widths["collar"] < usual_collar else 1)
