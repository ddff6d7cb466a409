"""Khan and Moura's filter with tiles in place of the band, for fields in two and three dimensions.

    project   P⁻¹ ≈ Σ Wᵀ W over the tiles, where W regresses a tile on its collar (Vecchia, 1988)
    fuse      Z = P⁻¹ + Hᵀ R⁻¹ H, on each window
    invert    S = the families' blocks of Z⁻¹ (Takahashi, Fagan and Chen, 1973)
    solve     x = x⁻ + Z⁻¹ Hᵀ R⁻¹ (y − H x⁻)
    predict   P = the families' blocks of F S Fᵀ + Q

A window predicts its own families while it still has its inverse, so each update leaves a forecast.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, listing, restricted
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian, KalmanRecursion
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.symbolic import Patch
from dkf_mpi.kernels.windows import NUGGETS, Engine, SingularFamily, SingularWindow
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.parallel.halo import Halo, RaggedHalo
from dkf_mpi.parallel.resources import blas_threads, has_memory

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.plan import TiledPlan


class TiledFilter(KalmanRecursion):
    def __init__(self, plan: "TiledPlan") -> None:
        super().__init__(plan)
        subsystem = self._subsystem = plan.subsystem
        self._noise = plan.noise
        self._owns_sensor = plan.window_sensors.owned
        # Those that need nothing from other ranks go first, while the ghosts are on their way.
        self._patches = sorted(plan.patches, key=lambda patch: not patch.interior)
        self._mean_halo = Halo(self.team, self.layout, subsystem.states)

        families = self._families = Families(subsystem)
        self._exchange = RaggedHalo(self.team, subsystem.tile_halo, families.starts, subsystem.own_tiles)
        self._P = np.empty(families.starts[-1])
        self._forecast = np.zeros(families.starts[-1])
        self._S = np.zeros(families.own_entries)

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
        self._nugget = 0.0

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        return self._families.places()

    def covariance_values(self, belief: Gaussian) -> Iterator[Floats]:
        return self._families.values(belief.covariance)

    def covariance_count(self) -> int:
        return self._families.count()

    def _local(self, operator: Operator) -> Sparse:
        return restricted(operator.rows(self._subsystem.states), self._subsystem.states)

    def _prior(self) -> Floats:
        return self._P[: self._families.own_entries]

    def _posterior(self) -> Floats:
        return self._S

    def _carried(self, updated: bool) -> dict[str, Floats]:
        return {"forecast": self._forecast[: self._families.own_entries]} if updated else {}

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
            self._nugget = self.team.max(self._engine.nugget)[0]
            self.team.warn(
                f"some families' covariances were nearly singular, so {self._nugget:g} of their variance was "
                "added to them"
            )
        return mean, Evidence(int(count), log_determinant, chi_square)

    def _factor(self, patch: Patch, panels: Floats) -> float:
        try:
            return self._engine.assimilate(patch.window, panels)
        except SingularFamily as failure:
            tile = failure.args[0]
            family = self._subsystem.family(tile)
            certain = ~(self._families.variances_of(self._P, tile) > 0)
            raise NumericalError(
                f"the predicted covariance of states {listing(family[certain] if certain.any() else family)} stays "
                f"singular with a nugget of {NUGGETS[-1]:g}. Give every state some variance under [initial] and "
                '[process_noise], or set filter.method = "exact".'
            ) from None
        except SingularWindow as failure:
            raise NumericalError(
                f"the information matrix is singular to rounding near state {self._subsystem.states[failure.args[0]]}. "
                'Raise the variance under [observations], give a smooth kernel a nugget, or use method "exact".'
            ) from None

    def _posterior_as_prior(self) -> None:
        self._prior()[:] = self._S

    def _diagonal(self, belief: Gaussian) -> Floats:
        return belief.covariance[self._families.diagonal]

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        return self._families.scaled_entries(self._S)

    def _held(self, belief: Gaussian, first: Ints, second: Ints) -> Floats:
        return self._families.held(belief.covariance, first, second)

    def _conditionals(self, belief: Gaussian) -> Sparse:
        return self._families.conditionals(belief.covariance)
