"""The reduced filter's basis, factors and form for a problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.errors import InputError
from dkf_mpi.filters.gains import Gains
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.plan import Abilities, Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.reduced.fine import Basis, CoarseSpace, FineModel, low_rank_factor
from dkf_mpi.filters.reduced.replay import Replay
from dkf_mpi.filters.reduced.saved import SavedFilter
from dkf_mpi.filters.reduced.stationary import StationaryFilter
from dkf_mpi.filters.reduced.varying import VaryingFilter
from dkf_mpi.models.covariance import Covariance, Loaded
from dkf_mpi.models.propagator import Product
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

_FACTOR_ENTRIES = 2 * 10**7  # in a covariance's factor, by default
_MOST_LEFT_OUT = 0.01  # of a covariance's trace, unless filter.rank is given


@dataclass(frozen=True)
class ReducedSettings:
    basis: Basis | None
    stationary: bool
    rank: int | None
    max_iterations: int
    gains: Callable[[], Gains] | None  # opens those of an earlier run


class ReducedPlan(Plan):
    can = Abilities(take_changing_models=False, take_baseline=False, fit=False, use_coarse_space=True)
    settings_type = ReducedSettings
    implied_by = ("basis", "coarse_mesh", "gains")

    def __init__(self, team: Team, problem: Problem, settings: ReducedSettings) -> None:
        super().__init__(team, problem, settings)
        self._settings = settings
        self._replay = None
        count = len(self.layout.owned)
        if settings.gains is not None:
            with team.together():
                self._replay = Replay(settings.gains())
            self.can = replace(self.can, gate=False, forecast=False)
            self.keys = {"stationary": self._replay.stationary}
            self.memory = 8.0 * count * (self._replay.coarse + 8)
            return
        if settings.basis is None:
            raise InputError(
                'filter.basis is missing: method "reduced" needs a coarse space. Give a matrix of states × coarse '
                "states; or, on a mesh, model.refine or filter.coarse_mesh."
            )
        self.keys = {"stationary": settings.stationary}
        columns = settings.basis.prolongation.shape[1] + self.system.sensors
        self.memory = 8.0 * (count * (5 * columns + 200) + 6 * columns**2)
        require_memory(team, self.memory, 'method "reduced"', "Use a smaller basis, fewer sensors or more nodes.")
        self._space = CoarseSpace.of(team, self.layout, settings.basis)

    def describe(self) -> Share:
        neighbors = Product(self.team, self.layout, self.system.structure.F.rows(self.layout.owned)).halo.neighbors
        return Share(self.system.sensors, [] if self._replay else sorted(neighbors))

    def build(self) -> Method[Any]:
        if self._replay is not None:
            return SavedFilter(self, self._replay)
        fine = FineModel(self.team, self.layout, self.system, self._space)
        Q = self.system.model.Q
        if isinstance(Q, Loaded):
            noise = self._factor("process_noise", Q.inner)
        else:
            noise = fine.propagate.solve(self._factor("process_noise", Q))
        if self._settings.stationary:
            return StationaryFilter(self, fine, noise, self._settings.max_iterations)
        return VaryingFilter(self, fine, self._factor("initial", self.system.initial.covariance), noise)

    def _factor(self, name: str, covariance: Covariance) -> Floats:
        states = self.system.states
        rank = self._settings.rank or min(states, max(64, min(2000, _FACTOR_ENTRIES // states)))
        factor, left_out = low_rank_factor(self.team, self.layout, covariance, rank)
        if left_out > 1e-9:
            fact = f"{name}: a factor of rank {rank} leaves out {left_out:.2g} of its total variance"
            if left_out > _MOST_LEFT_OUT and self._settings.rank is None:
                raise InputError(f'{fact}. Set filter.rank to accept or lower that, or use method "tiled".')
            self.team.warn(f"{fact}, so the error bars are somewhat too small. filter.rank sets the rank.")
        return np.asfortranarray(factor)
