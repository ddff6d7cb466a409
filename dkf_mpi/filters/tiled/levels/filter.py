"""The tiled filter with coarse levels. Given the means of its blocks, a field is correlated over a few cells only.

Knots z = R x stand for blocks of states, higher knots for blocks of knots, and so on up to a single tile.

    project   P⁻¹ ≈ Σ Wᵀ W over the tiles of all levels, where W regresses a tile on its collar and on the knots
              around it (Vecchia, 1988)
    tie       each knot's forecast u = R F x is one more unknown, so that a coarse family is predicted from a
              few knots and not from all the states under them
    fuse      Z = P⁻¹ + ties + Hᵀ R⁻¹ H
    invert    S = the families' blocks of Z⁻¹, by nested dissection (Takahashi, Fagan and Chen, 1973)
    solve     x = x⁻ + Z⁻¹ Hᵀ R⁻¹ (y − H x⁻)
    predict   P = the families' blocks of Cov(F x, u) + Cov(w, R w)

The projection is the only approximation. In an implicit model the forecast is that of E x, and a second
inversion, without sensors, turns it into that of x.
"""

from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, restricted
from dkf_mpi.decomposition.dissection import Front
from dkf_mpi.filters.backward import Hindsight, Row
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.hindsight import Later
from dkf_mpi.filters.tiled.levels.backward import Arrays, BackwardInversion
from dkf_mpi.filters.tiled.levels.inversion import Inversion, Stage
from dkf_mpi.filters.tiled.recursion import KNOT_ROUNDING, FamilyRecursion
from dkf_mpi.kernels.levels import KNOT_NOISE
from dkf_mpi.models.covariance import PINNED_VARIANCE, Covariance, Diagonal
from dkf_mpi.models.layers import within_fields
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import whole
from dkf_mpi.models.propagator import Product
from dkf_mpi.models.scaled import Entries
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.resources import has_memory

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.levels.plan import LevelsPlan


class _Stages(NamedTuple):
    update: Stage
    implicit: Stage | None = None
    #: the scaled E, of whose product with x the first stage's forecast is
    load: Product | None = None


class LevelsFilter(FamilyRecursion):
    predicts_E_x = False
    rounding = KNOT_ROUNDING

    def __init__(self, plan: "LevelsPlan") -> None:
        self._inversion = Inversion(plan.team, plan.subsystem, plan.dissection, plan.unknowns, self._state_under)
        super().__init__(plan, self._inversion.families)
        self._plan = plan
        self._subsystem = plan.subsystem
        self._sensors = plan.level_sensors
        self._mean_halo = Halo(self.team, self.layout, self._sensors.groups.states)
        self._H = Derived(lambda model: restricted(model.H.rows(self._seats), self._sensors.groups.states), "sensors")
        self._noises: dict[tuple[str, bool], tuple[Floats, Entries]] = {}
        self._nothing = Diagonal(np.full(self.system.states, 1e-12 * PINNED_VARIANCE))
        self._stages = Derived(self._stages_of, "dynamics")
        self._stages(self.system.model)

    def figures(self, belief: Gaussian) -> dict[str, object]:
        return {"largest_front": int(self._plan.dissection.sizes.max())}

    def gain_times(self, innovations: Floats) -> Floats:
        white = self._whitening.T @ self._in_seats(innovations, 0)
        return self._inversion.solve_columns(partial(self._terms.add_innovations, innovation=white), white.shape[1])

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        return self._inversion.times(columns)

    def _stages_of(self, model: Model) -> _Stages:
        n = self.system.states
        F = whole(model.F)
        identity = sp.eye_array(n, format="csr")
        # A kernel costs a call for each pair of states, so its knots are the means of only a few.
        thinly = model.Q.correlation is not None

        def stage(given: Sparse, wanted: Sparse, noise: Covariance, weights: Floats | None = None) -> Stage:
            entries = self._noise_entries("first" if given is identity else "second", thinly, weights)
            return self._plan.unknowns.stage(given, wanted, entries(noise), thinly)

        if model.E is None:
            return _Stages(stage(identity, F, model.Q))
        E = whole(model.E)
        # Each equation is scaled to the units of x, so that a block's mean weighs its states alike.
        own_F, own_E = (within_fields(matrix, np.arange(n), self.system.geometry) for matrix in (F, E))
        size = (abs(own_F).sum(axis=1) + abs(own_E.sum(axis=1))) / 2
        weights = 1 / np.where(size > 0, size, abs(E).sum(axis=1))
        scale = sp.diags_array(weights)
        # A noise on the states, multiplied by a stiff E, is far from local. It joins after the solve.
        on_states = model.Q.unloaded()
        before = (model.Q, weights) if on_states is None else (self._nothing, None)
        second = stage(scale @ E, identity, on_states or self._nothing)
        load = Product(self.team, self.layout, sp.csr_array(scale @ E)[self.layout.owned])
        return _Stages(stage(identity, scale @ F, *before), second, load)

    def _carried(self, updated: bool) -> dict[str, Floats]:
        """The backward pass of an implicit model needs the forecast that a prior was made from."""
        return super()._carried(updated or self.system.structure.E is not None)

    def _noise_entries(self, stage: str, thinly: bool, weights: Floats | None) -> Entries:
        """Of the families, for a noise on states with these weights. They are kept while the weights stay."""
        weights = np.ones(self.system.states) if weights is None else weights
        kept = self._noises.get((stage, thinly))
        if kept is None or not np.allclose(kept[0], weights, 1e-14, 0):
            of = (self._plan.hierarchy.from_states(thinly) @ sp.diags_array(weights)).sorted_indices()
            entries = Entries(lambda Q: self._families.evaluate_sums(Q, of, np.empty(self._families.own_entries)))
            kept = self._noises[stage, thinly] = weights, entries
        return kept[1]

    def _evaluate_initial(self) -> None:
        covariance = self.system.initial.covariance
        nodes = self._plan.hierarchy.from_states(thinly=covariance.correlation is not None)
        self._families.evaluate_sums(covariance, nodes, self._P)
        self._P[self._families.variances_of_knots()] *= 1 + KNOT_NOISE

    def _predict_covariance(self, model: Model) -> None:
        if (implicit := self._stages(model).implicit) is None:
            self._P, self._forecast = self._forecast, self._P
        else:
            self._inversion.factor(implicit, None, self._forecast, posterior=self._P, forecast=self._P)
            self._inversion.invert()

    def _corrected_mean(self, prior: Gaussian, model: Model, values: Floats) -> Floats:
        return self._assimilate(prior, model, values, steady=False, invert=False)[0]

    def _assimilate(
        self, prior: Gaussian, model: Model, values: Floats, steady: bool, invert: bool = True
    ) -> tuple[Floats, Evidence]:
        phase = self.team.meter.phase
        sensors = self._sensors
        present = ~np.isnan(values)
        with phase("fuse"):
            H = self._H(model)
            if not steady:
                self._load_sensors(model, present)
            innovation = self._whitening(values - H @ self._mean_halo.gather(prior.mean))
        if not steady:
            with phase("fronts"):
                stage = self._stages(model).update
                rise = self._inversion.factor(stage, self._terms.add_information, self._P, self._S, self._forecast)
                if invert:
                    self._inversion.invert()
            self._log_determinant = rise + self._whitening.log_variance[sensors.owned].sum()
        increment = np.empty(self._plan.unknowns.size)

        def keep(front: Front, x: Floats) -> None:
            increment[front.unknowns] = x

        with phase("solve"):
            explained = self._inversion.solve(lambda front, x: self._terms.add_innovations(front, x, innovation), keep)
        narrow = innovation[sensors.misfit < 0]
        count, log_determinant, chi_square, nuggets = self.team.sum(
            present[sensors.owned].sum(),
            self._log_determinant,
            narrow @ narrow - explained,
            self._inversion.nugget > self._nugget,
        )
        if nuggets:
            self._tell_of_nugget(self._inversion.nugget)
        return prior.mean + increment[self.layout.owned], Evidence(int(count), log_determinant, chi_square)

    def _load_sensors(self, model: Model, present: Flags) -> None:
        self._whitening = self._plan.noise(model).whitening(present)
        self._terms = self._sensors.terms(self._whitening.T @ self._H(model), self._plan.dissection.fronts)

    @cached_property
    def _backward(self) -> BackwardInversion:
        return BackwardInversion(self.team, self._subsystem, self._inversion, self._plan.unknowns)

    def _take_hindsight(self, later: Hindsight | None, model: Model, steady: bool) -> None:
        """An implicit step is first undone as far as the forecast of E x, whose two covariances are then kept."""
        _, implicit, load = self._stages(model)
        if later is None or implicit is None or load is None:
            super()._take_hindsight(later, model, steady)
            return
        self._later_P = later.predicted["forecast"].copy()
        self._later_S = np.empty(len(self._S))
        after = Later(later.predicted["covariance"], later.smoothed["covariance"], implicit.noise)
        arrays = Arrays(self._later_P, self._later_S, self._later_S)
        self._later_shifts = load(self._backward(implicit, None, arrays, after, later.shifts))

    def _look_back(self, prior: Gaussian, model: Model, row: Row, steady: bool) -> Floats:
        stage, implicit, _ = self._stages(model)
        with self.team.meter.phase("fronts"):
            if self._later_shifts is not None and steady and self._backward.keeps:
                return row.increments + self._backward.again(stage, self._later_shifts)
            self._load_sensors(model, row.present)
            sensors = self._terms.add_information
            arrays = Arrays(self._P, self._S, self._S)
            if self._later_shifts is None:
                self._inversion.factor(stage, sensors, *arrays)
                self._inversion.invert_given(stage)
                return row.increments.copy()
            # An implicit step's two inversions share the room of one factor.
            keep = steady and implicit is None and has_memory(self.team, 1.5 * self._plan.memory)
            later = Later(self._later_P, self._later_S, stage.noise)
            return row.increments + self._backward(stage, sensors, arrays, later, self._later_shifts, keep)

    def _smoothed_arrays(self, of_E_x: Model | None) -> dict[str, Floats]:
        return {"covariance": self._S}

    def _state_under(self, unknowns: Ints) -> Ints:
        under = self._plan.hierarchy.states_under()
        return np.concatenate([under, under[self.system.states :], self._sensors.wide_anchors])[unknowns]

    def _triangle(self, belief: Gaussian) -> tuple[Ints, Sparse]:
        return self._inversion.triangle(belief.covariance)
