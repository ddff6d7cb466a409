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

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, restricted
from dkf_mpi.decomposition.dissection import Front
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.levels.inversion import Inversion, Stage
from dkf_mpi.filters.tiled.recursion import FamilyRecursion
from dkf_mpi.kernels.levels import KNOT_NOISE
from dkf_mpi.models.covariance import PINNED_VARIANCE, Covariance, Diagonal
from dkf_mpi.models.layers import within_fields
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.halo import Halo

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.levels.plan import LevelsPlan


class _Stages(NamedTuple):
    update: Stage
    implicit: Stage | None


class LevelsFilter(FamilyRecursion):
    predicts_E_x = False

    def __init__(self, plan: "LevelsPlan") -> None:
        self._inversion = Inversion(plan.team, plan.subsystem, plan.dissection, plan.unknowns, self._state_under)
        super().__init__(plan, self._inversion.families)
        self._plan = plan
        self._subsystem = plan.subsystem
        self._sensors = plan.level_sensors
        self._mean_halo = Halo(self.team, self.layout, self._sensors.groups.states)
        self._H = Derived(lambda model: restricted(model.H.rows(self.sensors), self._sensors.groups.states), "sensors")
        self._stages = Derived(self._stages_of, "dynamics")
        self._stages(self.system.model)

    def figures(self, belief: Gaussian) -> dict[str, object]:
        return {"largest_front": int(self._plan.dissection.sizes.max())}

    def _stages_of(self, model: Model) -> _Stages:
        n = self.system.states
        F = whole(model.F)
        identity = sp.eye_array(n, format="csr")
        # A kernel costs a call for each pair of states, so its knots are the means of only a few.
        thinly = model.Q.correlation is not None
        nodes = self._plan.hierarchy.from_states(thinly)

        def stage(given: Sparse, wanted: Sparse, noise: Covariance, of: Sparse) -> Stage:
            packed = self._families.evaluate_sums(noise, of, np.empty(self._families.own_entries))
            return self._plan.unknowns.stage(given, wanted, packed, thinly)

        if model.E is None:
            return _Stages(stage(identity, F, model.Q, nodes), None)
        E = whole(model.E)
        # Each equation is scaled to the units of x, so that a block's mean weighs its states alike.
        own_F, own_E = (within_fields(matrix, np.arange(n), self.system.geometry) for matrix in (F, E))
        size = (abs(own_F).sum(axis=1) + abs(own_E.sum(axis=1))) / 2
        scale = sp.diags_array(1 / np.where(size > 0, size, abs(E).sum(axis=1)))
        # A noise on the states, multiplied by a stiff E, is far from local. It joins after the solve.
        nothing = Diagonal(np.full(n, 1e-12 * PINNED_VARIANCE))
        on_states = model.Q.unloaded()
        before = (model.Q, nodes @ scale) if on_states is None else (nothing, nodes)
        return _Stages(stage(identity, scale @ F, *before), stage(scale @ E, identity, on_states or nothing, nodes))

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

    def _assimilate(self, prior: Gaussian, model: Model, values: Floats, steady: bool) -> tuple[Floats, Evidence]:
        phase = self.team.meter.phase
        sensors = self._sensors
        present = ~np.isnan(values)
        with phase("fuse"):
            H = self._H(model)
            if not steady:
                self._whitening = self._plan.noise(model).whitening(present)
                self._terms = sensors.terms(self._whitening.T @ H, self._plan.dissection.fronts)
            innovation = self._whitening(values - H @ self._mean_halo.gather(prior.mean))
        if not steady:
            with phase("fronts"):
                stage = self._stages(model).update
                rise = self._inversion.factor(stage, self._terms.add_information, self._P, self._S, self._forecast)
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

    def _state_under(self, unknowns: Ints) -> Ints:
        under = self._plan.hierarchy.states_under()
        return np.concatenate([under, under[self.system.states :], self._sensors.wide_anchors])[unknowns]

    def _triangle(self, belief: Gaussian) -> tuple[Ints, Sparse]:
        """The coarsest level comes first."""
        nodes = self.team.allgatherv(self._subsystem.conditioned)
        W = sp.vstack(self.team.allgather(self._conditionals(belief)), format="csr")
        level = np.searchsorted([level.first_node for level in self._plan.hierarchy.levels], nodes, side="right")
        order = np.argsort(-level, kind="stable")
        return nodes[order], W[order]
