"""The banded filter's ordering, widths and subsystems for a problem."""

import numpy as np

from dkf_mpi.arrays import Sparse, entry_rows, first_true
from dkf_mpi.decomposition.ordering import Reach, by_position, spans
from dkf_mpi.decomposition.subsystems import Decomposition
from dkf_mpi.errors import InputError
from dkf_mpi.filters.banded.local import LocalFilters
from dkf_mpi.filters.banded.local_results import require_storable
from dkf_mpi.filters.banded.order import ordering_of
from dkf_mpi.filters.banded.overview import described, warn_of_waste
from dkf_mpi.filters.banded.search import BandedSearch
from dkf_mpi.filters.banded.settings import BandedSettings, Widths, guessed_bandwidth
from dkf_mpi.filters.banded.smoother import BandedSmoother
from dkf_mpi.filters.plan import Abilities, Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.models.sensors import invertible_noise
from dkf_mpi.parallel.team import Team

_BYTES_A_SENSOR = 200
_BYTES_A_ROW_OF_E = 400  # in PETSc's solver


class BandedPlan(Plan):
    can = Abilities(
        linearise=True, give_covariance=True, smooth=True, summarise=True, give_subsystems=True, scale_weakly=True
    )
    settings_type = BandedSettings
    implied_by = ("bandwidth", "inversion", "subsystems")
    search = BandedSearch

    def __init__(self, team: Team, problem: Problem, settings: BandedSettings) -> None:
        problem = problem.seated
        super().__init__(team, problem, settings)
        self.settings = settings
        self._smooths = problem.smooths
        structure = self.system.structure
        n = structure.states
        ordering, reach = ordering_of(team, problem, settings)
        extent = problem.neighborhood.extent
        L = guessed_bandwidth(reach, extent.correlation_hops) if settings.bandwidth is None else settings.bandwidth
        L = min(n - 1, L)
        self.decomposition = Decomposition(team, structure, ordering, L, settings.subsystems or min(team.size, n))
        self.widths = Widths.of(L, reach, self.decomposition, settings.form)
        self.layout = self.decomposition.layout
        self.sensors = self.decomposition.groups.sensors
        self.keys = _keys_in_force(settings) | {"bandwidth": L, "ordering": ordering.name}
        if settings.subsystems or settings.stores_subsystems:  # a resumed run must store the same ones
            self.keys["subsystems"] = self.decomposition.count
            warn_of_waste(team, self.decomposition, self.widths)
        if settings.stores_subsystems:
            require_storable(team, self.decomposition)
        self.memory = self.widths.bytes_a_row(n, problem.smooths) * (len(self.layout.owned) + 2 * self.widths.room)
        self.memory += _BYTES_A_SENSOR * len(self.sensors)
        self.memory += _BYTES_A_ROW_OF_E * len(self.layout.owned) * (structure.E is not None)
        self._require_memory(reach)
        self.noise = invertible_noise(team, self.system.model, self.decomposition.groups, "banded")
        needed = max(reach.below, reach.above) * (2 + extent.correlation_hops)
        if extent.dimension > 1 and min(n - 1, needed) > L:
            team.warn(
                f'method "banded" is known to be poor here: the states spread in {extent.dimension} dimensions, '
                f'where a band of {L} loses accuracy and claims too small a variance. Use method "tiled".'
            )

    def describe(self) -> Share:
        margin = self.widths.backward_margin if self._smooths else self.widths.margin
        return Share(len(self.sensors), [], parts=described(self.team, self.decomposition, self.system.model, margin))

    def build(self) -> BandedSmoother:
        central = self.decomposition.count == 1 and not self.settings.stores_subsystems
        return BandedSmoother(self) if central else LocalFilters(self)

    def _require_memory(self, reach: Reach) -> None:
        try:
            self.require_memory(f"the band, {self.widths.M} states wide,", "")
        except InputError as error:
            raise InputError(f"{self._widest_part(reach)}, so {error}{self._remedy(reach)}") from None

    def _widest_part(self, reach: Reach) -> str:
        """Collective."""
        decomposition = self.decomposition
        culprit = ""
        if self.settings.inversion == "jor":
            return 'filter.inversion: "jor" holds whole rows of the covariance'
        if reach.width <= self.widths.L:
            return f"filter.bandwidth is {self.widths.L} for {decomposition.structure.states} states"
        support = by_position(decomposition.groups, decomposition.ordering, decomposition.structure.states)
        if (group := first_true(spans(support) == reach.width)) is not None:
            culprit = f"observations.H: {decomposition.groups.name(group)} spans {reach.width + 1} states"
        F: Sparse = decomposition.structure.couplings(self.layout.owned)
        rows = entry_rows(F)
        distance = np.abs(decomposition.ordering.positions(F.indices) - decomposition.run.owned[rows])
        if (entry := first_true(distance == reach.width)) is not None:
            pair = f"{self.layout.owned[rows[entry]]} and {F.indices[entry]}"
            culprit = f"model: F couples states {pair}, which lie {reach.width} apart"
        return next(found for found in self.team.allgather(culprit) if found)

    def _remedy(self, reach: Reach) -> str:
        if self.settings.inversion == "jor":
            return 'Use "schur" or "dici".'
        if reach.width <= self.widths.L:
            return "Lower filter.bandwidth, or use more nodes."
        reorder = 'set filter.ordering = "auto", ' * (self.settings.ordering == "given")
        return f'Narrow it, {reorder}or use method "tiled".'


def _keys_in_force(settings: BandedSettings) -> dict[str, object]:
    iterative = () if settings.inversion == "schur" else ("relaxation", "iterations", "max_iterations", "tolerance")
    values = {key: getattr(settings, key) for key in ("inversion", *iterative, "fusion")}
    return {key: value for key, value in values.items() if value is not None}
