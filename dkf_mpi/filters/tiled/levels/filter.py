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
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.levels.fusion import Terms
from dkf_mpi.filters.tiled.levels.solver import Solver
from dkf_mpi.filters.tiled.recursion import FamilyRecursion, singular_family, singular_information
from dkf_mpi.kernels.levels import KNOT_NOISE, Engine, Rows
from dkf_mpi.models.covariance import PINNED_VARIANCE, Covariance, Diagonal
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.resources import blas_threads

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.levels.plan import LevelsPlan


class _Stage(NamedTuple):
    """One inversion: what its prior is of, what it forecasts, and the noise that joins the forecast."""

    given: Rows
    wanted: Rows
    ties: Rows
    noise: Floats


class _Stages(NamedTuple):
    update: _Stage
    implicit: _Stage | None


class LevelsFilter(FamilyRecursion):
    predicts_E_x = False

    def __init__(self, plan: "LevelsPlan") -> None:
        super().__init__(plan, Families(plan.subsystem))
        self._plan = plan
        self._subsystem = plan.subsystem
        self._sensors = plan.level_sensors
        self._mean_halo = Halo(self.team, self.layout, self._sensors.groups.states)
        self._H = Derived(lambda model: restricted(model.H.rows(self.sensors), self._sensors.groups.states), "sensors")
        self._stages = Derived(self._stages_of, "dynamics")
        self._stages(self.system.model)
        self._engine = Engine(plan.subsystem, self._families.starts, self._sensors.unknowns, plan.largest_front)
        self._solver = Solver(plan.dissection, plan.first_misfit)

    def figures(self, belief: Gaussian) -> dict[str, object]:
        return {"largest_front": int(self._plan.dissection.sizes.max())}

    def _stages_of(self, model: Model) -> _Stages:
        n = self.system.states
        F = whole(model.F)
        identity = sp.eye_array(n, format="csr")
        # A kernel costs a call for each pair of states, so its knots are the means of only a few.
        thinly = model.Q.correlation is not None
        nodes = self._plan.hierarchy.from_states(thinly)

        def stage(given: Sparse, wanted: Sparse, noise: Covariance, of: Sparse) -> _Stage:
            forecast = self._plan.over_unknowns(wanted, forecast=True)
            ties = forecast[n:] - self._plan.hierarchy.from_below(thinly) @ forecast
            packed = self._families.evaluate_sums(noise, of, np.empty(self._families.own_entries))
            return _Stage(Rows(self._plan.over_unknowns(given, forecast=False)), Rows(forecast), Rows(ties), packed)

        if model.E is None:
            return _Stages(stage(identity, F, model.Q, nodes), None)
        E = whole(model.E)
        # Each equation is scaled to the units of x, so that a block's mean weighs its states alike.
        size = (abs(F).sum(axis=1) + abs(E.sum(axis=1))) / 2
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
            self._invert(implicit, None, self._forecast, posterior=self._P, forecast=self._P)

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
                rise = self._invert(self._stages(model).update, self._terms, self._P, self._S, self._forecast)
            self._log_determinant = rise + self._whitening.log_variance[sensors.owned].sum()
        increment = np.empty(sensors.unknowns)

        def keep(front: Front, x: Floats) -> None:
            increment[front.unknowns] = x

        with phase("solve"), blas_threads(1):
            explained = self._solver.solve(lambda front, x: self._terms.add_innovations(front, x, innovation), keep)
        narrow = innovation[sensors.misfit < 0]
        count, log_determinant, chi_square, nuggets = self.team.sum(
            present[sensors.owned].sum(),
            self._log_determinant,
            narrow @ narrow - explained,
            self._engine.nugget > self._nugget,
        )
        if nuggets:
            self._tell_of_nugget(self._engine.nugget)
        return prior.mean + increment[self.layout.owned], Evidence(int(count), log_determinant, chi_square)

    def _invert(self, stage: _Stage, terms: Terms | None, prior: Floats, posterior: Floats, forecast: Floats) -> float:
        """Returns this rank's share of the rise in log det Z that the sensors bring."""
        engine = self._engine
        starts = self._subsystem.front_starts
        engine.use_maps(*stage)
        engine.use_covariances(prior, posterior, forecast)
        before = []

        def assemble(front: Front, A: Floats) -> None:
            before.append(engine.assemble(starts[front.number], starts[front.number + 1], front.unknowns, A))
            if terms is not None:
                terms.add_information(front, A)

        def read(front: Front, S: Floats) -> None:
            engine.emit(starts[front.number], starts[front.number + 1], front.unknowns, S)

        with blas_threads(1):
            after = self._solver.factor(assemble)
            self._require_sound(prior)
            self._solver.invert(read)
        return after - sum(before)

    def _require_sound(self, prior: Floats) -> None:
        """A singular family is the cause where there is one, since it spoils the pivots above it."""
        with self.team.together():
            if (tile := self._engine.singular) >= 0:
                family = self._subsystem.family(tile)
                tile_and_collar = slice(self._subsystem.knot_counts[tile], None)
                variances = self._families.variances_of(prior, tile)
                raise singular_family(self._state_under(family[tile_and_collar]), variances[tile_and_collar])
        with self.team.together():
            if self._solver.lost is not None:
                raise singular_information(self._state_under(np.array([self._solver.lost]))[0])

    def _state_under(self, unknowns: Ints) -> Ints:
        """One for each, to name in a message."""
        nodes = self._plan.hierarchy.from_states(thinly=False)
        under = nodes.indices[nodes.indptr[:-1]]
        return np.concatenate([under, under[self.system.states :], self._sensors.wide_anchors])[unknowns]

    def _triangle(self, belief: Gaussian) -> tuple[Ints, Sparse]:
        """The coarsest level comes first."""
        nodes = self.team.allgatherv(self._subsystem.conditioned)
        W = sp.vstack(self.team.allgather(self._conditionals(belief)), format="csr")
        level = np.searchsorted([level.first_node for level in self._plan.hierarchy.levels], nodes, side="right")
        order = np.argsort(-level, kind="stable")
        return nodes[order], W[order]
