"""The exact smoother: in adjoint form (Bierman, 1973), which inverts no covariance, while that keeps its digits.

    λ = Hᵀ Σ⁻¹ e + (I − K H)ᵀ Φᵀ λ⁺                    x = x⁻ + P λ           Φ = E⁻¹ F
    Λ = Hᵀ Σ⁻¹ H + (I − K H)ᵀ Φᵀ Λ⁺ Φ (I − K H)        V = P − P Λ P

From the first step at which V would cancel, the first rank goes on in the form of information.py.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import splu

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.exact.digits import RANGE
from dkf_mpi.filters.exact.filter import ROOT, ExactFilter
from dkf_mpi.filters.exact.information import Information
from dkf_mpi.filters.exact.products import subtract_product, times_rows, times_transpose
from dkf_mpi.filters.exact.root import Root, matrix_root
from dkf_mpi.filters.method import Smoothed
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.kernels import dense
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import whole
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.transpose import transposed


@dataclass(frozen=True, kw_only=True, eq=False)
class Hindsight(Belief):
    """Arrays have a row for each owned state. `vectors` has a column for the run, and then one for each twin."""

    shared = ("as_information",)
    as_information: Ints
    #: Λ and λ; or Aᵀ and z, where the run's z is about x less the inputs' share, and a twin's about x − x⁻
    matrix: Floats
    vectors: Floats
    #: to go from the one form to the other: P, and x⁻ less the inputs' share
    covariance: Floats
    centre: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Shrunk(Gaussian):
    """Its covariance is that of the prior, less `shrinkage` times that; few callers need the product."""

    shrinkage: Floats
    variance: Floats


class ExactSmoother(ExactFilter):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._adjoint = Derived(_adjoint_step, "dynamics")
        #: what the inputs and the forcing have added to the latest prior's mean
        self._drive: Floats = np.zeros(len(self.layout.owned))

    def initial(self) -> Gaussian:
        self._drive = np.zeros(len(self.layout.owned))
        return super().initial()

    def pack_prior(self, prior: Gaussian) -> Packed:
        rows = prior.carried.get(ROOT)
        beside = np.zeros((len(prior.mean), 2)) if rows is None else rows[:, :2]
        vectors = np.column_stack([prior.mean, self._drive, beside])
        own = {"vectors": vectors, "matrix": prior.covariance if rows is None else rows[:, 2:]}
        return Packed(own, {"rooted": np.array([rows is not None], np.int64)})

    def restore_prior(self, read: Callable[[Packed], None], led_by: Model | None) -> Gaussian:
        vectors = np.empty((len(self._P), 4))
        rooted = np.empty(1, np.int64)
        read(Packed({"vectors": vectors, "matrix": self._P}, {"rooted": rooted}))
        self._drive = vectors[:, 1]
        self._root = self._led_by = None
        if rooted[0]:
            self._hold(Root.from_rows(self.team.allgatherv(np.hstack([vectors[:, 2:], self._P]))), self._P)
        self._gather_prior_variance()
        self.steady.forget()
        return self._prior_belief(vectors[:, 0].copy(), None)

    def blank_hindsight(self, twins: int) -> Hindsight:
        return Hindsight(
            as_information=np.zeros(1, np.int64),
            matrix=np.zeros_like(self._P),
            vectors=np.zeros((len(self._P), 1 + twins)),
            covariance=np.zeros_like(self._P),
            centre=np.zeros(len(self._P)),
        )

    def smooth(
        self, prior: Gaussian, model: Model, values: Floats, later: Belief | None, twins: Floats, increments: Floats
    ) -> Smoothed[Gaussian]:
        later = later or self.blank_hindsight(twins.shape[1])
        assert isinstance(later, Hindsight)
        posterior, _ = self.update(prior, model, values)
        if self._rooted is None and not later.as_information[0]:
            innovation = values - self._sensors(model).H @ self.team.allgatherv(prior.mean)
            if smoothed := self._by_adjoint(prior, model, np.column_stack([innovation, twins]), later):
                return smoothed
        return self._by_information(posterior, model, values, later, twins, increments[:, 1:])

    def gain_times(self, innovations: Floats) -> Floats:
        if (update := self._rooted) is None:
            return super().gain_times(innovations)
        prior = Root.centred(update.prior.offset, update.prior.U)
        gained = self.team.on_leader(lambda: self._of_sensors(update.model, innovations).applied(prior)[1])
        return gained[self._own_columns]

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        product = super().covariance_times(belief, columns)
        return product - belief.shrinkage @ self.team.allgatherv(product) if isinstance(belief, Shrunk) else product

    def reading_variance(self, belief: Gaussian, readings: Readings) -> Floats:
        return super().reading_variance(belief if readings.pointwise else self._written_out(belief), readings)

    def covariance_among(self, belief: Gaussian, states: Ints) -> Floats:
        return super().covariance_among(self._written_out(belief), states)

    def _advance(self, belief: Gaussian, model: Model, inputs: Floats | None) -> Floats:
        driven = model.B is not None or model.forcing is not None
        still = np.zeros(len(belief.mean))
        self._drive = self.propagators(model)(still, inputs) if driven else still
        return super()._advance(belief, model, inputs)

    def _diagonal(self, belief: Gaussian) -> Floats:
        return belief.variance if isinstance(belief, Shrunk) else super()._diagonal(belief)

    def _written_out(self, belief: Gaussian) -> Gaussian:
        if not isinstance(belief, Shrunk):
            return belief
        P = belief.covariance
        V = P - times_rows(self.team, belief.shrinkage, P, self._spare)
        return Gaussian(mean=belief.mean, covariance=V, updated=True)

    def _by_adjoint(
        self, prior: Gaussian, model: Model, innovations: Floats, later: Hindsight
    ) -> Smoothed[Gaussian] | None:
        """Declines, leaving `later` as it is, if it would cost too many digits."""
        team = self.team
        own = self._own_columns
        gain = self._gain
        P = self._P
        step = self._adjoint(model)
        matrix = step.after(transposed(team, step.after(later.matrix, self._matrix), out=self._spare), self._matrix)
        vectors = step.after(team.allgatherv(later.vectors).T.copy()).T
        largest = self._variances(matrix)

        # With G = L⁻¹ H, the product K H is Wᵀ G.
        H = self._sensors(model).H[gain.seen].toarray()
        G = scipy.linalg.solve_triangular(gain.L, H, lower=True, check_finite=False)
        vectors = vectors[own] + G[:, own].T @ (gain.whitened(innovations) - gain.W @ vectors)
        seen = team.allgatherv(matrix @ gain.W.T).T
        half = seen - (np.eye(len(G)) + gain.W @ seen.T) @ G / 2
        subtract_product(matrix, np.vstack([G, half])[:, own], np.vstack([half, G]))
        # As in a prediction, an antisymmetric part of the rounding would not be damped.
        matrix += transposed(team, matrix, out=self._spare)
        matrix *= 0.5

        shrinkage = times_rows(team, P, matrix, self._shrinkage)
        variance = self._variances(P) - np.einsum("ij,ij->i", shrinkage, P)
        terms = np.square(P, out=self._spare) @ team.allgatherv(largest + self._variances(matrix))
        if team.any(not np.all(self._variances(P) + terms <= RANGE * variance)):
            return None
        corrections = P @ team.allgatherv(vectors)
        mean = prior.mean + corrections[:, 0]
        belief = Shrunk(mean=mean, covariance=P, shrinkage=shrinkage, variance=variance, updated=True)
        np.copyto(later.matrix, matrix)
        np.copyto(later.covariance, P)
        return Smoothed(belief, replace(later, vectors=vectors, centre=prior.mean - self._drive), corrections[:, 1:])

    def _by_information(
        self, posterior: Gaussian, model: Model, values: Floats, later: Hindsight, twins: Floats, increments: Floats
    ) -> Smoothed[Gaussian]:
        team = self.team
        own = self._own_columns
        self._require_room()
        gained = team.allgatherv(increments)
        drive = team.allgatherv(self._drive)
        root = self._posterior_root(posterior)
        ahead = self._information_ahead(later, model)

        def on_leader() -> tuple[Floats, Floats, Information]:
            A, z = ahead()
            centres = np.column_stack([root.offset, np.zeros_like(gained)])
            U, corrections = Information(A, z - A @ centres).applied(root)
            so_far = Information(A, z + A @ np.column_stack([np.zeros(len(gained)), gained]))
            A, z = so_far.joined(self._of_sensors(model, np.column_stack([values, twins])))
            z[:, 0] -= A @ drive
            missing = ((0, A.shape[1] - len(A)), (0, 0))
            return U, corrections, Information(np.pad(A, missing), np.pad(z, missing))

        U, corrections, (A, z) = team.on_leader(on_leader)
        mean = self._hold(Root.centred(root.offset + corrections[:, 0], U), self._S)
        np.copyto(later.matrix, A.T[own])
        hindsight = replace(later, as_information=np.ones(1, np.int64), vectors=np.ascontiguousarray(z[own]))
        return Smoothed(self._posterior_belief(mean), hindsight, (gained + corrections[:, 1:])[own])

    def _posterior_root(self, posterior: Gaussian) -> Root:
        if self._rooted is not None:
            return self._rooted.posterior
        S = self.team.allgatherv(self._S)
        return Root.centred(self.team.allgatherv(posterior.mean), self.team.on_leader(lambda: matrix_root(S)))

    def _information_ahead(self, later: Hindsight, model: Model) -> Callable[[], Information]:
        """Gathers the hindsight, for the first rank to take it back through the model."""
        matrix, vectors = (self.team.allgatherv(part) for part in (later.matrix, later.vectors))
        adjoint = not later.as_information[0]
        P, centre = (self.team.allgatherv(part if adjoint else part[:0]) for part in (later.covariance, later.centre))

        def taken_back() -> Information:
            if adjoint and matrix.any():
                A, z = Information.of_adjoint(P, matrix, vectors)
                z[:, 0] += A @ centre
            else:
                A, z = matrix.T[matrix.any(axis=0)], vectors[matrix.any(axis=0)]
            step = self._adjoint(model)
            A = step.solved(np.ascontiguousarray(A))
            noise = np.vstack([self._noise_root(model) @ A.T, np.eye(len(A))])
            return Information(times_transpose(A, step.Ft), z).whitened(noise)

        return taken_back

    def _of_sensors(self, model: Model, values: Floats) -> Information:
        """Those that the latest update used, with a column of values for each run."""
        sensors = self._sensors(model)
        update = self._rooted
        used, deviations = (update.used, update.deviations) if update else (self._gain.seen, self._gain.L.diagonal())
        return Information.of_sensors(
            sensors.H[used].toarray(), sensors.R[np.ix_(used, used)], deviations, values[used]
        )

    @cached_property
    def _matrix(self) -> Floats:
        return np.empty_like(self._P)

    @cached_property
    def _shrinkage(self) -> Floats:
        return np.empty_like(self._P)


@dataclass(frozen=True)
class _AdjointStep:
    """Multiplies rows from the right."""

    Ft: Sparse
    Et: dense.RowSolver | None

    def solved(self, rows: Floats) -> Floats:
        """Times E⁻¹."""
        if self.Et is not None:
            rows = rows.copy()
            self.Et.solve(rows)
        return rows

    def after(self, rows: Floats, out: Floats | None = None) -> Floats:
        """Times E⁻¹ F."""
        return times_transpose(self.solved(rows), self.Ft, out)


def _adjoint_step(model: Model) -> _AdjointStep:
    Et = None if model.E is None else dense.RowSolver(splu(whole(model.E).T.tocsc(), "MMD_AT_PLUS_A"))
    return _AdjointStep(whole(model.F).T.tocsr(), Et)
