"""Khan and Moura's filter with tiles in place of the band, for fields in two and three dimensions.

project   P⁻¹ ≈ Σ Wᵀ W over the tiles, where W regresses a tile on its collar (Vecchia, 1988)
fuse      Z = P⁻¹ + Hᵀ R⁻¹ H, on each window
invert    S = the families' blocks of Z⁻¹ (Takahashi, Fagan and Chen, 1973)
solve     x = x⁻ + Z⁻¹ Hᵀ R⁻¹ (y − H x⁻)
predict   P = the families' blocks of F S Fᵀ + Q
"""

from typing import TYPE_CHECKING

import numpy as np

from dkf_mpi.arrays import Floats, Sparse, restricted
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.recursion import FamilyRecursion, singular_family, singular_information
from dkf_mpi.filters.tiled.windows.symbolic import Patch
from dkf_mpi.kernels.windows import Engine, SingularFamily, SingularWindow
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.parallel.halo import Halo, RaggedHalo
from dkf_mpi.parallel.resources import blas_threads, has_memory

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.windows.plan import WindowsPlan


class WindowsFilter(FamilyRecursion):
    def __init__(self, plan: "WindowsPlan") -> None:
        families = Families(plan.subsystem)
        super().__init__(plan, families)
        subsystem = self._subsystem = plan.subsystem
        self._noise = plan.noise
        self._owns_sensor = plan.window_sensors.owned
        # Those that need nothing from other ranks go first, while the ghosts are on their way.
        self._patches = sorted(plan.patches, key=lambda patch: not patch.interior)
        self._mean_halo = Halo(self.team, self.layout, subsystem.states)

        self._exchange = RaggedHalo(self.team, subsystem.tile_halo, families.starts, subsystem.own_tiles)

        self._H = Derived(lambda model: restricted(model.H.rows(self.sensors), subsystem.states), "sensors")
        self._F = Derived(lambda model: self._local(model.F), "dynamics")
        self._E = Derived(lambda model: None if model.E is None else self._local(model.E), "dynamics")
        self._Q = Derived(lambda model: families.evaluate(model.Q, np.empty(families.own_entries)), "dynamics")
        for derived in (self._H, self._F, self._E, self._Q):
            derived(self.system.model)

        windows = [patch.window for patch in self._patches]
        widest_row = int(np.diff(self._local(self.system.structure.F).indptr).max(initial=1))
        self._engine = Engine(windows, subsystem, families.starts, widest_row)
        self._panel_sizes = [window.panel_size for window in windows]
        self._shared_panels = np.empty(max(self._panel_sizes, default=0))
        self._can_keep_panels = has_memory(self.team, plan.memory + 8 * sum(self._panel_sizes))
        self._kept_panels: list[Floats] | None = None

    def _local(self, operator: Operator) -> Sparse:
        return restricted(operator.rows(self._subsystem.states), self._subsystem.states)

    def _evaluate_initial(self) -> None:
        self._families.evaluate(self.system.initial.covariance, self._P)

    def _predict_covariance(self, model: Model) -> None:
        self._P, self._forecast = self._forecast, self._P

    def _assimilate(self, prior: Gaussian, model: Model, values: Floats, steady: bool) -> tuple[Floats, Evidence]:
        phase = self.team.meter.phase
        present = ~np.isnan(values)
        # The first steady step still factors, and keeps the factors for those that follow.
        factor = not steady or self._kept_panels is None
        if factor:
            keep = steady and self._can_keep_panels
            self._kept_panels = [np.empty(size) for size in self._panel_sizes] if keep else None
        with phase("fuse"):
            H = self._H(model)
            near_mean = self._mean_halo.gather(prior.mean)
            if factor:
                self._whitening = self._noise(model).whitening(present)
                E = None if prior.of_E_x is None else self._E(prior.of_E_x)
                self._engine.use_model(self._F(model), E, self._Q(model), self._whitening.T @ H)
                self._engine.use_covariances(self._P, self._S, self._forecast)
                self._log_determinant = self._whitening.log_variance[self._owns_sensor].sum()
                ghosts = self._exchange.start(self._P)
            innovation = self._whitening(values - H @ near_mean)
        mean = prior.mean.copy()
        misfit = np.zeros(len(values))
        with phase("windows"), blas_threads(1), self.team.together():
            try:
                for number, patch in enumerate(self._patches):
                    panels = self._shared_panels if self._kept_panels is None else self._kept_panels[number]
                    if factor:
                        (ghosts.advance if patch.interior else ghosts.finish)()
                        self._log_determinant += self._factor(patch, panels)
                    increment = self._engine.solve(patch.window, panels, innovation, misfit)
                    mean[patch.owned] += increment[self._subsystem.owned[patch.owned]]
            finally:
                if factor:
                    ghosts.finish()
        count, log_determinant, chi_square, nuggets = self.team.sum(
            present[self._owns_sensor].sum(),
            self._log_determinant,
            innovation @ misfit,
            self._engine.nugget > self._nugget,
        )
        if nuggets:
            self._tell_of_nugget(self._engine.nugget)
        return mean, Evidence(int(count), log_determinant, chi_square)

    def _factor(self, patch: Patch, panels: Floats) -> float:
        try:
            return self._engine.assimilate(patch.window, panels)
        except SingularFamily as failure:
            tile = failure.args[0]
            raise singular_family(self._subsystem.family(tile), self._families.variances_of(self._P, tile)) from None
        except SingularWindow as failure:
            raise singular_information(self._subsystem.states[failure.args[0]]) from None
