"""Khan and Moura's filter with tiles in place of the band, for fields in two and three dimensions.

project   P⁻¹ ≈ Σ Wᵀ W over the tiles, where W regresses a tile on its collar (Vecchia, 1988)
fuse      Z = P⁻¹ + Hᵀ R⁻¹ H, on each window
invert    S = the families' blocks of Z⁻¹ (Takahashi, Fagan and Chen, 1973)
solve     x = x⁻ + Z⁻¹ Hᵀ R⁻¹ (y − H x⁻)
predict   P = the families' blocks of F S Fᵀ + Q
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, restricted
from dkf_mpi.filters.backward import Row
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.hindsight import Later
from dkf_mpi.filters.tiled.recursion import FamilyRecursion, singular_family, singular_information
from dkf_mpi.filters.tiled.windows.backward import BackwardWindows, Knots, solve_in_windows
from dkf_mpi.filters.tiled.windows.symbolic import Patch
from dkf_mpi.kernels.windows import Engine, SingularFamily, SingularWindow
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.models.scaled import Entries
from dkf_mpi.parallel.halo import Halo, RaggedHalo
from dkf_mpi.parallel.resources import blas_threads, has_memory

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.windows.plan import WindowsPlan


class WindowsFilter(FamilyRecursion):
    def __init__(self, plan: "WindowsPlan") -> None:
        families = Families(plan.subsystem)
        super().__init__(plan, families)
        subsystem = self._subsystem = plan.subsystem
        self._plan = plan
        self._noise = plan.noise
        self._owns_sensor = plan.window_sensors.owned
        # Those that need nothing from other ranks go first, while the ghosts are on their way.
        self._patches = sorted(plan.patches, key=lambda patch: not patch.interior)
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

        windows = [patch.window for patch in self._patches]
        widest_row = int(np.diff(self._local(self.system.structure.F).indptr).max(initial=1))
        self._engine = Engine(windows, subsystem, families.starts, widest_row)
        panel_sizes = [window.panel_size for window in windows]
        self._shared_panels = np.empty(max(panel_sizes, default=0))
        self._can_keep_panels = has_memory(self.team, plan.memory + 8 * sum(panel_sizes))
        self._kept_panels: list[Floats] | None = None

    def gain_times(self, innovations: Floats) -> Floats:
        white = np.ascontiguousarray(self._whitening.T @ self._in_seats(innovations, 0))
        x = np.empty((len(self._subsystem.states), white.shape[1]))

        def load(patch: Patch) -> Floats:
            self._engine.load_readings(patch.window, white, x)
            return x

        return solve_in_windows(self._engine, self._factors(), load, self._subsystem.owned, x.shape[1])

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        near = self._mean_halo.gather(columns)
        x = np.empty_like(near)

        def load(patch: Patch) -> Floats:
            x[patch.states] = near[patch.states]
            return x

        engine, factors = self._factored(belief)
        return solve_in_windows(engine, factors(), load, self._subsystem.owned, x.shape[1])

    def _local(self, operator: Operator) -> Sparse:
        return restricted(operator.rows(self._subsystem.states), self._subsystem.states)

    def _evaluate(self, covariance: Covariance, packed: Floats) -> Floats:
        return self._families.evaluate(covariance, packed)

    def _evaluate_noise(self, Q: Covariance) -> Floats:
        return self._evaluate(Q, np.zeros(self._families.starts[-1]))

    def _evaluate_initial(self) -> None:
        self._evaluate(self.system.initial.covariance, self._P)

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
        factor = self._must_factor(steady)
        with phase("fuse"):
            if factor:
                self._load(prior, model, present)
            innovation = self._innovation(prior, model, values)
            if factor:
                ghosts = self._exchange.start(self._P)
        mean = prior.mean.copy()
        misfit = np.zeros(len(values))
        with phase("windows"), self._in_windows():
            try:
                for number, patch in enumerate(self._patches):
                    panels = self._panels(number)
                    if factor:
                        (ghosts.advance if patch.interior else ghosts.finish)()
                        if invert:
                            self._log_determinant += self._engine.assimilate(patch.window, panels)
                        else:
                            self._engine.factorise(patch.window, panels)
                    increment = self._engine.solve(patch.window, panels, innovation, misfit)
                    mean[patch.owned] += increment[self._subsystem.owned[patch.owned]]
            finally:
                if factor:
                    ghosts.finish()
        return mean, self._evidence(present, float(innovation @ misfit), self._engine.nugget)

    def _must_factor(self, steady: bool) -> bool:
        """The first steady step still does, and keeps the factors for those that follow."""
        if steady and self._kept_panels is not None:
            return False
        keep = steady and self._can_keep_panels
        self._kept_panels = [np.empty(patch.window.panel_size) for patch in self._patches] if keep else None
        return True

    def _panels(self, patch: int) -> Floats:
        return self._shared_panels if self._kept_panels is None else self._kept_panels[patch]

    def _load(self, prior: Gaussian, model: Model, present: Flags) -> Sparse:
        """Hands the step's model and arrays to the engine. Returns H, whitened."""
        self._whitening = self._noise(model).whitening(present)
        self._log_determinant = self._whitening.log_variance[self._owns_sensor].sum()
        H = self._whitening.T @ self._H(model)
        E = None if prior.of_E_x is None else self._E(prior.of_E_x)
        self._engine.use_model(self._F(model), E, self._Q(model), H, self._Q_starts)
        self._engine.use_covariances(self._P, self._S, self._forecast)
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

    def _factored(self, belief: Gaussian) -> tuple[Engine, Callable[[], Iterable[tuple[Patch, Floats]]]]:
        """The engine that made the latest belief, and what gives its windows' factors."""
        if belief is self._smoothed:
            return self._backward.engine, self._backward.factors
        return self._engine, self._factors

    def _factors(self) -> Iterator[tuple[Patch, Floats]]:
        """Those of the latest update, made again unless they were kept."""
        for number, patch in enumerate(self._patches):
            if self._kept_panels is None:
                self._engine.factorise(patch.window, self._shared_panels)
            yield patch, self._panels(number)

    @cached_property
    def _backward(self) -> BackwardWindows:
        return BackwardWindows(self._plan, self._families)

    def _look_back(self, prior: Gaussian, model: Model, row: Row, steady: bool) -> Floats:
        self._kept_panels = None
        backward = self._backward
        with self.team.meter.phase("fuse"):
            if not steady:
                self._load_backward(prior, model, row.present)
            innovation = self._whitening(row.values - self._H(model) @ self._mean_halo.gather(prior.mean))
            innovations = np.ascontiguousarray(np.column_stack([innovation, self._whitening.T @ row.twins]))
            increments = self._mean_halo.gather(row.increments)
        with self.team.meter.phase("fronts"):
            knots = self._smooth_knots(row, steady)
        with self.team.meter.phase("windows"), blas_threads(1):
            return backward.look_back(innovations, increments, self._later_shifts, steady, knots)

    def _smooth_knots(self, row: Row, steady: bool) -> Knots | None:
        return None

    def _forecast_of_members(self, model: Model) -> tuple[Sparse, Floats]:
        """A row for each member of each owned family, and the noise that joins them."""
        members = self._subsystem.family_members[: self._shift_count()]
        return self._F(model)[members], self._Q(model)

    def _load_backward(self, prior: Gaussian, model: Model, present: Flags) -> None:
        forecasts, noise = self._forecast_of_members(model)
        later = None if self._later_shifts is None else Later(self._later_P, self._later_S, noise)
        for packed in (self._P, *(later or ())):
            self._exchange.start(packed).finish()
        self._backward.use_later(forecasts, later)
        E = None if prior.of_E_x is None else self._E(prior.of_E_x)
        self._whitening = self._noise(model).whitening(present)
        given = sp.eye_array(len(self._subsystem.local_nodes), format="csr") if E is None else E
        self._backward.use_model(given, E, self._whitening.T @ self._H(model))
        self._backward.engine.use_covariances(self._P, self._S, self._S if E is None else self._of_E_x)

    @cached_property
    def _of_E_x(self) -> Floats:
        return np.empty(len(self._S))

    def _shifts_to_pass_on(self, shifts: Floats, of_E_x: Model | None) -> Floats:
        return self._backward.family_shifts

    def _shift_count(self) -> int:
        return int(self._subsystem.family_starts[self._subsystem.own_tiles])

    def _smoothed_arrays(self, of_E_x: Model | None) -> dict[str, Floats]:
        return {"covariance": self._S if of_E_x is None else self._of_E_x}
