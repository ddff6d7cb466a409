"""Khan and Moura's filter with tiles in place of the band, for fields in two and three dimensions.

project   P⁻¹ ≈ Σ Wᵀ W over the tiles, where W regresses a tile on its collar (Vecchia, 1988)
fuse      Z = P⁻¹ + Hᵀ R⁻¹ H, on each window
invert    S = the families' blocks of Z⁻¹ (Takahashi, Fagan and Chen, 1973)
solve     x = x⁻ + Z⁻¹ Hᵀ R⁻¹ (y − H x⁻)
predict   P = the families' blocks of F S Fᵀ + Q
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, restricted
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.recursion import FamilyRecursion, singular_family, singular_information
from dkf_mpi.filters.tiled.windows.updates import Windows
from dkf_mpi.kernels.windows import SingularFamily, SingularWindow
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.models.scaled import Entries
from dkf_mpi.parallel.halo import Halo, RaggedHalo
from dkf_mpi.parallel.resources import blas_threads

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.windows.plan import WindowsPlan


class WindowsFilter(FamilyRecursion):
    def __init__(self, plan: "WindowsPlan") -> None:
        families = Families(plan.subsystem)
        super().__init__(plan, families, plan.keeps_prior)
        subsystem = self._subsystem = plan.subsystem
        self._plan = plan
        self._noise = plan.noise
        self._owns_sensor = plan.window_sensors.owned
        self._windows = Windows(plan, families.starts)
        self._mean_halo = Halo(self.team, self.layout, subsystem.states)

        self._exchange = RaggedHalo(self.team, subsystem.tile_halo, families.starts, subsystem.own_tiles)

        self._H = Derived(lambda model: restricted(model.H.rows(self._seats), subsystem.states), "sensors")
        self._F = Derived(lambda model: self._local(model.F), "dynamics")
        self._E = Derived(lambda model: None if model.E is None else self._local(model.E), "E")
        #: where each family starts in the noise's array
        self._Q_starts = families.starts
        entries = Entries(self._evaluate_noise)
        self._Q = Derived(lambda model: entries(model.Q), "Q")
        for derived in (self._H, self._F, self._E, self._Q):
            derived(plan.system.model)

    def _local(self, operator: Operator) -> Sparse:
        return restricted(operator.rows(self._subsystem.states), self._subsystem.states)

    def _block(self, covariance: Covariance, family: Ints) -> Floats:
        return covariance.block(family, family)

    def _evaluate_noise(self, Q: Covariance) -> Floats:
        values, self._Q_starts = self._families.distinct(partial(self._block, Q))
        return values

    def _evaluate_initial(self) -> None:
        self._families.fill(partial(self._block, self.system.initial.covariance), self._P)

    def _predict_covariance(self, model: Model) -> None:
        self._P, self._forecast = self._forecast, self._P

    def _rows_of_F(self) -> Ints:
        return self._subsystem.states

    def _corrected_mean(self, prior: Gaussian, model: Model, values: Floats) -> Floats:
        return self._assimilate(prior, model, values, steady=False, invert=False)[0]

    def _assimilate(
        self, prior: Gaussian, model: Model, values: Floats, steady: bool, invert: bool = True
    ) -> tuple[Floats, Evidence]:
        phase = self.team.meter.phase
        present = ~np.isnan(values)
        factor = self._windows.must_factor(steady)
        ghosts = None
        with phase("fuse"):
            if factor:
                self._load(prior, model, present)
            innovation = self._innovation(prior, model, values)
            if factor:
                ghosts = self._exchange.start(self._P)
        with phase("windows"), self._in_windows():
            try:
                found = self._windows.update(innovation, factor, invert, ghosts)
            finally:
                if ghosts is not None:
                    ghosts.finish()
        self._log_determinant += found.rise
        evidence = self._evidence(present, float(innovation @ found.misfit), self._windows.engine.nugget)
        return prior.mean + found.increment, evidence

    def _load(self, prior: Gaussian, model: Model, present: Flags) -> Sparse:
        """Hands the step's model and arrays to the engine. Returns H, whitened."""
        self._whitening = self._noise(model).whitening(present)
        self._log_determinant = self._whitening.log_variance[self._owns_sensor].sum()
        H = self._whitening.T @ self._H(model)
        E = None if prior.of_E_x is None else self._E(prior.of_E_x)
        self._windows.use_model(self._F(model), E, self._Q(model), H, self._Q_starts)
        self._windows.use_covariances(self._P, self._S, self._forecast)
        return H

    def _innovation(self, prior: Gaussian, model: Model, values: Floats) -> Floats:
        """Whitened."""
        return self._whitening(values - self._H(model) @ self._mean_halo.gather(prior.mean))

    @contextmanager
    def _in_windows(self) -> Iterator[None]:
        with blas_threads(1), self.team.together():
            try:
                yield
            except SingularFamily as failure:
                raise singular_family(*self._families.states_and_variances(self._P, failure.args[0])) from None
            except SingularWindow as failure:
                raise singular_information(self._subsystem.states[failure.args[0]]) from None

    def _evidence(self, present: Flags, chi_square: float, nugget: float) -> Evidence:
        """From this rank's shares."""
        shares = present[self._owns_sensor].sum(), self._log_determinant, chi_square, nugget > self._nugget
        count, log_determinant, chi_square, nuggets = self.team.sum(*shares)
        if nuggets:
            self._tell_of_nugget(nugget)
        return Evidence(int(count), log_determinant, chi_square)
