"""The reduced filter's basis, factors and form for a case."""

from typing import Any

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError
from dkf_mpi.filters.base import Filter, Plan
from dkf_mpi.filters.reduced.fine import FineModel, coarse_root, low_rank_factor
from dkf_mpi.filters.reduced.saved import SavedFilter
from dkf_mpi.filters.reduced.stationary import StationaryFilter
from dkf_mpi.filters.reduced.varying import VaryingFilter
from dkf_mpi.models.covariance import Covariance, Loaded
from dkf_mpi.models.propagator import Product
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.gains import ReducedGains

_FACTOR_ENTRIES = 2 * 10**7  # in a covariance's factor, by default
_MOST_LEFT_OUT = 0.01  # of a covariance's trace, unless filter.rank is given


class ReducedPlan(Plan):
    def __init__(self, team: Team, case: Case, settings: FilterSection) -> None:
        self._team = team
        self._case = case
        self._settings = settings
        system = case.system
        self.layout = even_runs(team, system.states)
        count = len(self.layout.owned)
        self._gains = None
        if settings.gains is not None:
            with team.together():
                self._gains = ReducedGains(case.document.folder / settings.gains)
                self._gains.require_designed_for(case)
            self.settings = {"stationary": self._gains.stationary}
            self.memory = 8.0 * count * (self._gains.coarse + 8)
            return
        if case.basis is None:
            raise InputError(
                'filter.basis is missing: method "reduced" needs a coarse space. Give a matrix of states × coarse '
                "states; or, on a mesh, model.refine or filter.coarse_mesh."
            )
        basis = case.basis
        self._coarse = case.basis.prolongation.shape[1]
        self._rank = settings.rank or min(system.states, max(64, min(2000, _FACTOR_ENTRIES // system.states)))
        self.settings = {"stationary": settings.stationary}
        self.memory = 8.0 * (
            count * (5 * (self._coarse + system.sensors) + 200) + 6 * (self._coarse + system.sensors) ** 2
        )
        require_memory(team, self.memory, 'method "reduced"', "Use a smaller basis, fewer sensors or more nodes.")
        self._projector = (basis.inner_product.rows(self.layout.owned) @ basis.prolongation).T.tocsr()
        gram = team.allreduce((self._projector @ basis.prolongation[self.layout.owned]).toarray())
        self._root = team.on_leader(lambda: coarse_root(gram))

    def describe(self) -> dict[str, Any]:
        system = self._case.system
        neighbors = Product(self._team, self.layout, system.model.F.rows(self.layout.owned)).halo.neighbors
        return {"sensors": system.sensors, "neighbors": [] if self._gains else sorted(neighbors)}

    def build(self) -> Filter:
        if self._gains is not None:
            return SavedFilter(self._team, self.layout, self._gains)
        system = self._case.system
        fine = FineModel(self._team, self.layout, system, self._projector, self._root)
        if isinstance(system.model.Q, Loaded):
            noise = self._factor("process_noise", system.model.Q.inner)
        else:
            noise = fine.propagate.solve(self._factor("process_noise", system.model.Q))
        if self._settings.stationary:
            return StationaryFilter(fine, self._coarse, noise, self._settings.max_iterations)
        return VaryingFilter(fine, self._coarse, self._factor("initial", system.initial.covariance), noise)

    def _factor(self, name: str, covariance: Covariance) -> Floats:
        factor, left_out = low_rank_factor(self._team, self.layout, covariance, self._rank)
        if left_out > 1e-9:
            fact = f"{name}: a factor of rank {self._rank} leaves out {left_out:.2g} of its total variance"
            if left_out > _MOST_LEFT_OUT and self._settings.rank is None:
                raise InputError(f'{fact}. Set filter.rank to accept or lower that, or use method "tiled".')
            self._team.warn(f"{fact}, so the error bars are somewhat too small. filter.rank sets the rank.")
        return np.asfortranarray(factor)
