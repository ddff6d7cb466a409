"""The collars and halos to try, and the boxes of states on which to try them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.filters.tiled.settings import TiledSettings, guessed_widths
from dkf_mpi.filters.widths.excerpt import surroundings
from dkf_mpi.filters.widths.sample import Sample
from dkf_mpi.filters.widths.search import LARGEST_SAMPLE, Outcome, Search
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.operators import RandomSites

_COLLARS_AND_HALOS = {
    1: [(2**power, 6 * 2**power) for power in range(1, 8)],
    2: [(2, 5), (3, 8), (4, 12), (5, 16), (6, 24), (8, 32)],
    3: [(2, 4), (3, 6), (4, 8)],
}


class TiledSearch(Search):
    keys = ("collar", "halo")
    steps = 9
    timed_states = 16_000

    def _size_up(self) -> int:
        guess = guessed_widths(replace(self.settings, collar=None, halo=None), self.problem.neighborhood.extent)
        self.guess = {"collar": guess.collar, "halo": guess.halo}
        return LARGEST_SAMPLE

    @cached_property
    def one_sample_serves(self) -> bool:
        structure = self.problem.system.structure
        grid = structure.geometry.lattice
        return grid is not None and grid.mask is None and isinstance(structure.readout, RandomSites)

    def cheapest(self) -> Outcome:
        ladder = self._ladder()
        last_miss = np.inf
        for rung, widths in enumerate(ladder, 1):
            outcome = self.attempt(widths)
            # Wide windows on irregular cases are costly, so stop once the rungs left cannot do it at this rate.
            futile = outcome.miss * (outcome.miss / last_miss) ** (len(ladder) - rung) > 1
            if outcome.met or (futile and not self.one_sample_serves):
                break
            last_miss = outcome.miss
        if outcome.met:
            # The collar may have been what was lacking, and a halo costs more.
            for halo in (tried["halo"] for tried in ladder):
                if max(self.guess["halo"], widths["collar"] + 2) <= halo < widths["halo"]:
                    narrower = self.attempt(widths | {"halo": halo}, briefly=True)
                    if narrower.met:
                        return narrower
        return outcome

    def adapted(self, settings: TiledSettings, sample: Sample) -> TiledSettings:
        """A small excerpt gets smaller patches, so that it has several."""
        if not sample.miniature:
            return settings
        patch = sample.problem.system.states // 2 ** max(2, self.problem.neighborhood.extent.dimension)
        return replace(settings, patch=max(min(patch, settings.patch or patch), settings.tile or 1))

    def _around(self, centre: int, size: int) -> tuple[Ints, Grid | None]:
        return surroundings(self.problem.neighborhood, centre, size)

    def _ladder(self) -> list[dict[str, int]]:
        dimension = self.problem.neighborhood.extent.dimension
        rungs = [{"collar": collar, "halo": halo} for collar, halo in _COLLARS_AND_HALOS[dimension]]
        if self.one_sample_serves and dimension < 3:
            return rungs
        # Samples can miss the hardest part of an irregular case, and a small block cannot show a halo's worth.
        return [self.guess, *(rung for rung in rungs if all(rung[key] > self.guess[key] for key in rung))]
