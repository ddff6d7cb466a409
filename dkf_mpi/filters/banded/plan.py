"""The banded filter's ordering, widths and subsystems for a problem."""

import numpy as np

from dkf_mpi.arrays import Sparse, entry_rows, first_true
from dkf_mpi.decomposition.ordering import Reach, by_position, choose_ordering, spans
from dkf_mpi.decomposition.subsystems import Subsystem
from dkf_mpi.errors import InputError
from dkf_mpi.filters.banded.search import BandedSearch
from dkf_mpi.filters.banded.settings import BandedSettings, Widths, guessed_bandwidth
from dkf_mpi.filters.banded.smoother import BandedSmoother
from dkf_mpi.filters.banded.strip import Strip
from dkf_mpi.filters.plan import Abilities, Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.models.sensors import invertible_noise
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

_LISTED_UP_TO = 200  # states in a cut-point set
_MATRICES_UP_TO = 12


class BandedPlan(Plan):
    can = Abilities(linearise=True, give_covariance=True, smooth=True, summarise=True, scale_weakly=True)
    settings_type = BandedSettings
    implied_by = ("bandwidth", "inversion")
    search = BandedSearch

    def __init__(self, team: Team, problem: Problem, settings: BandedSettings) -> None:
        problem = problem.seated
        super().__init__(team, problem, settings)
        self.settings = settings
        self._smooths = problem.smooths
        structure = self.system.structure
        n = structure.states
        ordering, reach = choose_ordering(team, structure, settings.ordering)
        extent = problem.neighborhood.extent
        L = guessed_bandwidth(reach, extent.correlation_hops) if settings.bandwidth is None else settings.bandwidth
        L = min(n - 1, L)
        self.widths = Widths.of(L, reach, n, settings.inversion, structure.E is not None)
        self.subsystem = Subsystem(team, structure, ordering, L)
        self.layout = self.subsystem.layout
        self.sensors = self.subsystem.groups.sensors
        self.keys = _keys_in_force(settings) | {"bandwidth": L, "ordering": ordering.name}
        self.memory = self.widths.bytes_a_row(n) * (len(self.layout.owned) + 2 * self.widths.margin)
        self._require_memory(reach)
        self.noise = invertible_noise(team, self.system.model, self.subsystem.groups, "banded")
        needed = max(reach.below, reach.above) * (2 + extent.correlation_hops)
        if extent.dimension > 1 and min(n - 1, needed) > L:
            team.warn(
                f'method "banded" is known to be poor here: the states spread in {extent.dimension} dimensions, '
                f'where a band of {L} loses accuracy and claims too small a variance. Use method "tiled".'
            )

    def describe(self) -> Share:
        subsystem = self.subsystem
        margin = self.widths.backward_margin if self._smooths else self.widths.margin
        ghosts = Strip(self.team, subsystem.run, margin).ghosts(margin, margin)
        states = subsystem.cut_point_set
        model = subsystem.local_model(self.system.model)
        matrices = {"F": model.F, "D": model.D, "G": model.G, "H": model.H}
        facts: dict[str, object] = {
            "cut_point_size": len(states),
            "shapes": {name: list(matrix.shape) for name, matrix in matrices.items()},
        }
        if len(states) <= _LISTED_UP_TO:
            facts["cut_point_set"] = states.tolist()
            facts["internal_inputs"] = model.internal_inputs.tolist()
            facts["noise_inputs"] = model.noise_inputs.tolist()
        if max(max(matrix.shape) for matrix in matrices.values()) <= _MATRICES_UP_TO:
            facts["matrices"] = {name: matrix.toarray().tolist() for name, matrix in matrices.items()}
        return Share(len(self.sensors), sorted(ghosts.halo.neighbors), facts)

    def build(self) -> BandedSmoother:
        return BandedSmoother(self)

    def _require_memory(self, reach: Reach) -> None:
        try:
            require_memory(self.team, self.memory, f"the band, {self.widths.M} states wide,", "")
        except InputError as error:
            raise InputError(f"{self._widest_part(reach)}, so {error}{self._remedy(reach)}") from None

    def _widest_part(self, reach: Reach) -> str:
        """Collective."""
        subsystem = self.subsystem
        culprit = ""
        if self.settings.inversion == "jor":
            return 'filter.inversion: "jor" holds whole rows of the covariance'
        if reach.width <= self.widths.L:
            return f"filter.bandwidth is {self.widths.L} for {subsystem.structure.states} states"
        support = by_position(subsystem.groups, subsystem.ordering, subsystem.structure.states)
        if (group := first_true(spans(support) == reach.width)) is not None:
            culprit = f"observations.H: {subsystem.groups.name(group)} spans {reach.width + 1} states"
        F: Sparse = subsystem.structure.couplings(self.layout.owned)
        rows = entry_rows(F)
        distance = np.abs(subsystem.ordering.positions(F.indices) - subsystem.run.owned[rows])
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
