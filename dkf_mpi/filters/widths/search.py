"""The cheapest widths that meet an accuracy target. Samples are placed by the case alone, never by the ranks."""

from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import distinct
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.decomposition.ordering import choose_ordering
from dkf_mpi.errors import InputError
from dkf_mpi.filters.banded.plan import guessed_bandwidth
from dkf_mpi.filters.tiled.plan import guessed_widths
from dkf_mpi.filters.widths.excerpt import excerpt, surroundings
from dkf_mpi.filters.widths.sample import Accuracy, Sample
from dkf_mpi.models.draws import Purpose, key_for, uniform
from dkf_mpi.models.operators import RandomSites
from dkf_mpi.parallel.petsc import require_petsc
from dkf_mpi.parallel.resources import blas_threads
from dkf_mpi.parallel.team import Team

WIDTH_KEYS = {"banded": ("bandwidth",), "tiled": ("collar", "halo")}

_LARGEST_SAMPLE = 1728
_STEPS = {"banded": 24, "tiled": 9}
#: A sample is small, short and random, so it must do better than the target by these factors.
_EXCESS_MARGIN, _CALIBRATION_MARGIN = 0.5, 0.6
_SINGLE_STATES = 6  # times the target for the mean variance, for any one state's
_BANDWIDTHS = [1, 2, 3, *(factor * 2**power for power in range(1, 10) for factor in (2, 3))]
_COLLARS_AND_HALOS = {
    1: [(2**power, 6 * 2**power) for power in range(1, 8)],
    2: [(2, 5), (3, 8), (4, 12), (5, 16), (6, 24), (8, 32)],
    3: [(2, 4), (3, 6), (4, 8)],
}


@dataclass(frozen=True)
class Outcome:
    widths: dict[str, int]
    accuracy: Accuracy
    met: bool


class Search:
    """All methods are collective; the samples are dealt out to the ranks."""

    def __init__(self, team: Team, case: Case, settings: FilterSection) -> None:
        self._team = team
        self._case = case
        self._settings = settings
        system = case.system
        self._near = case.neighborhood
        self.steps = _STEPS[settings.method]
        self.size = _LARGEST_SAMPLE
        if system.model.E is not None:
            require_petsc(team)
        if settings.method == "banded":
            self._ordering, reach = choose_ordering(team, system.structure, settings.ordering)
            self.guess = {"bandwidth": guessed_bandwidth(reach, self._near.extent.correlation_hops)}
            spacing = system.states // system.sensors  # a sample should hold several sensors
            self.size = min(max(500, 8 * self.guess["bandwidth"], 8 * spacing), _LARGEST_SAMPLE)
        else:
            guess = guessed_widths(settings.model_copy(update={"collar": None, "halo": None}), self._near.extent)
            self.guess = {"collar": guess.collar, "halo": guess.halo}
        self.size = system.states if system.states <= 1.25 * self.size else self.size
        grid = system.geometry.lattice
        self._uniform = grid is not None and grid.mask is None and isinstance(system.model.H, RandomSites)
        self.count = 1 if self.size == system.states or (self._uniform and settings.method == "tiled") else 3
        self._samples: list[Sample] | None = None

    @property
    def samples(self) -> list[Sample]:
        """This rank's."""
        if self._samples is None:
            turns = range(self._team.rank, -(-self.count // self._team.size) * self._team.size, self._team.size)
            made = [self._sample(turn if turn < self.count else None, self.size) for turn in turns]
            self._samples = [sample for sample in made if sample is not None]
        return self._samples

    def excerpt(self, size: int) -> Sample | None:
        """A larger sample, on rank 0, with the case's own patches."""
        return self._sample(0 if self._team.leads else None, size, whole_patches=True)

    def accuracy(self, widths: dict[str, int], enough: tuple[float, ...] | None = None) -> Accuracy:
        """The worst of the samples; or, with `enough`, that of any sample which is worse than that."""
        samples = self.samples
        settings = self._settings.model_copy(update=widths)
        with self._team.together(), blas_threads(1), np.errstate(all="ignore"):  # the same rounding on any ranks
            if any(not sample.case.system.sensors for sample in samples):
                raise InputError("observations: the case is not local: no sensor fits in a sample of it.")
            found = []
            for sample in samples:
                found.append(sample.accuracy(settings))
                if enough is not None and np.any(np.greater(found[-1], enough)):
                    break
        return Accuracy(*self._team.max(*np.max([(0, 0, 0), *found], axis=0)).tolist())

    def cheapest(self) -> Outcome:
        target = self._case.settings.locality
        allowed = (
            _EXCESS_MARGIN * target.excess,
            _CALIBRATION_MARGIN * target.calibration,
            _SINGLE_STATES * target.calibration,
        )
        ladder = self._ladder()
        last_miss = np.inf
        for rung, widths in enumerate(ladder, 1):
            accuracy = self.accuracy(widths, allowed if "bandwidth" in widths and rung < len(ladder) else None)
            miss = float(np.max(np.divide(accuracy, allowed)))
            # Wide windows on irregular cases are costly, so stop once the rungs left cannot do it at this rate.
            futile = "halo" in widths and not self._uniform and miss * (miss / last_miss) ** (len(ladder) - rung) > 1
            if (met := miss <= 1) or futile:
                break
            last_miss = miss
        # The collar may have been what was lacking, and a halo costs more.
        for halo in (tried["halo"] for tried in ladder if met and "halo" in tried):
            if max(self.guess["halo"], widths["collar"] + 2) <= halo < widths["halo"]:
                narrower = self.accuracy(widths | {"halo": halo}, allowed)
                if np.all(np.less_equal(narrower, allowed)):
                    return Outcome(widths | {"halo": halo}, narrower, True)
        return Outcome(widths, accuracy, met)

    def _ladder(self) -> list[dict[str, int]]:
        n = self._case.system.states
        dimension = self._near.extent.dimension
        if self._settings.method == "banded":
            widest = n - 1 if self.size == n else self.size // 3
            return [{"bandwidth": L} for L in [*(L for L in _BANDWIDTHS if widest > L and n > 16), widest]]
        rungs = [{"collar": collar, "halo": halo} for collar, halo in _COLLARS_AND_HALOS[dimension]]
        if self._uniform and dimension < 3:
            return rungs
        # Samples can miss the hardest part of an irregular case, and a small block cannot show a halo's worth.
        return [self.guess, *(rung for rung in rungs if all(rung[key] > self.guess[key] for key in rung))]

    def _sample(self, number: int | None, size: int, whole_patches: bool = False) -> Sample | None:
        """Ranks without a sample to make still take part in reading the observations."""
        case = self._case
        system = self._case.system
        sensors = np.zeros(0, np.int64)
        if number is not None:
            centre = int(
                system.model.H.rows(np.array([(2 * number + 1) * system.sensors // (2 * self.count)])).indices[0]
            )
            if self._settings.method == "banded":
                first = min(
                    max(int(self._ordering.positions(np.array([centre]))[0]) - size // 2, 0),
                    max(system.states - size, 0),
                )
                states = self._ordering.states(np.arange(first, min(first + size, system.states)))
                box = None
            else:
                states, box = surroundings(self._near, system, centre, size)
            small, sensors = excerpt(system, states, box)
        if case.values is None:
            kept = [
                uniform(key_for(0, Purpose.DROPOUT, step), sensors) >= case.twin.dropout for step in range(self.steps)
            ]
        else:
            rows = distinct(np.linspace(0, case.steps - 1, self.steps).astype(np.int64))
            heard = case.routine[sensors]
            kept = [
                heard & ~np.isnan(case.values.row(int(rows[step % len(rows)]), sensors)) for step in range(self.steps)
            ]
        if number is None:
            return None
        cut = not whole_patches and len(states) < system.states
        patch = len(states) // 2 ** max(2, self._near.extent.dimension) if cut else None
        return Sample(case, small, np.array(kept), int(np.flatnonzero(states == centre)[0]), patch)
