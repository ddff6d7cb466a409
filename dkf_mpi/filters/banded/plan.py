"""The banded filter's ordering, widths and subsystems for a case."""

import math
from typing import Any

import numpy as np

from dkf_mpi.arrays import Sparse, entry_rows, first_true
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.decomposition.ordering import Reach, by_position, choose_ordering, spans
from dkf_mpi.decomposition.subsystems import Subsystem
from dkf_mpi.errors import InputError
from dkf_mpi.filters.banded.filter import BandedFilter, Widths
from dkf_mpi.filters.banded.strip import Strip
from dkf_mpi.filters.base import Plan
from dkf_mpi.models.sensors import SensorNoise
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

_LISTED_UP_TO = 200  # states in a cut-point set
_MATRICES_UP_TO = 12


class BandedPlan(Plan):
    def __init__(self, team: Team, case: Case, settings: FilterSection) -> None:
        system = case.system
        self._team = team
        self._settings = settings
        self._system = system
        n = system.states
        ordering, reach = choose_ordering(team, system.structure, settings.ordering)
        extent = case.neighborhood.extent
        L = min(
            n - 1,
            guessed_bandwidth(reach, extent.correlation_hops) if settings.bandwidth is None else settings.bandwidth,
        )
        self._widths = Widths.of(L, reach, n, settings.inversion, system.model.E is not None)
        self._subsystem = Subsystem(team, system.structure, ordering, L)
        self.layout = self._subsystem.layout
        self.settings = settings.model_dump(include=_keys(settings), exclude_none=True)
        self.settings |= {"bandwidth": L, "ordering": ordering.name}
        self.memory = self._widths.bytes_a_row(n) * (len(self.layout.owned) + 2 * self._widths.margin)
        self._require_memory(reach)
        with team.together():
            self._noise = SensorNoise(system.model.R, self._subsystem.groups, "banded")
        needed = max(reach.below, reach.above) * (2 + extent.correlation_hops)
        if extent.dimension > 1 and min(n - 1, needed) > L:
            team.warn(
                f'method "banded" is known to be poor here: the states spread in {extent.dimension} dimensions, '
                f'where a band of {L} loses accuracy and claims too small a variance. Use method "tiled".'
            )

    def describe(self) -> dict[str, Any]:
        subsystem = self._subsystem
        margin = self._widths.margin
        ghosts = Strip(self._team, subsystem.run, margin).ghosts(margin, margin)
        states = subsystem.cut_point_set
        model = subsystem.local_model(self._system.model)
        matrices = {"F": model.F, "D": model.D, "G": model.G, "H": model.H}
        facts = {
            "sensors": len(subsystem.groups.sensors),
            "neighbors": sorted(ghosts.halo.neighbors),
            "cut_point_size": len(states),
            "shapes": {name: list(matrix.shape) for name, matrix in matrices.items()},
        }
        if len(states) <= _LISTED_UP_TO:
            facts["cut_point_set"] = states.tolist()
            facts["internal_inputs"] = model.internal_inputs.tolist()
            facts["noise_inputs"] = model.noise_inputs.tolist()
        if max(max(matrix.shape) for matrix in matrices.values()) <= _MATRICES_UP_TO:
            facts["matrices"] = {name: matrix.toarray().tolist() for name, matrix in matrices.items()}
        return facts

    def build(self) -> BandedFilter:
        return BandedFilter(self._team, self._system, self._subsystem, self._widths, self._noise, self._settings)

    def _require_memory(self, reach: Reach) -> None:
        try:
            require_memory(self._team, self.memory, f"the band, {self._widths.M} states wide,", "")
        except InputError as error:
            raise InputError(f"{self._widest_part(reach)}, so {error}{self._remedy(reach)}") from None

    def _widest_part(self, reach: Reach) -> str:
        """Collective."""
        subsystem = self._subsystem
        culprit = ""
        if self._settings.inversion == "jor":
            return 'filter.inversion: "jor" holds whole rows of the covariance'
        if reach.width <= self._widths.L:
            return f"filter.bandwidth is {self._widths.L} for {subsystem.structure.states} states"
        support = by_position(subsystem.groups, subsystem.ordering, subsystem.structure.states)
        if (group := first_true(spans(support) == reach.width)) is not None:
            culprit = f"observations.H: {subsystem.groups.name(group)} spans {reach.width + 1} states"
        F: Sparse = subsystem.structure.couplings(self.layout.owned)
        rows = entry_rows(F)
        distance = np.abs(subsystem.ordering.positions(F.indices) - subsystem.run.owned[rows])
        if (entry := first_true(distance == reach.width)) is not None:
            pair = f"{self.layout.owned[rows[entry]]} and {F.indices[entry]}"
            culprit = f"model: F couples states {pair}, which lie {reach.width} apart"
        return next(found for found in self._team.allgather(culprit) if found)

    def _remedy(self, reach: Reach) -> str:
        if self._settings.inversion == "jor":
            return 'Use "schur" or "dici".'
        if reach.width <= self._widths.L:
            return "Lower filter.bandwidth, or use more nodes."
        reorder = 'set filter.ordering = "auto", ' * (self._settings.ordering == "given")
        return f'Narrow it, {reorder}or use method "tiled".'


def guessed_bandwidth(reach: Reach, correlation_hops: float) -> int:
    hop = max(reach.below, reach.above, 1)
    return max(16, math.ceil(hop * max(3, 2.5 * correlation_hops)))


def _keys(settings: FilterSection) -> set[str]:
    iterative = {"relaxation", "iterations", "max_iterations", "tolerance"}
    return {"inversion", "fusion"} | (set() if settings.inversion == "schur" else iterative)
