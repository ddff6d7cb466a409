"""The Kalman filter in covariance form (Kalman, 1960).

    P = E⁻¹ (F S Fᵀ + Q) E⁻ᵀ
    Σ = H P Hᵀ + R = L Lᵀ        W = L⁻¹ H P
    S = P − Wᵀ W                 x = x⁻ + Wᵀ L⁻¹ (y − H x⁻)

Each rank holds the columns of P and S for a run of states. They are symmetric, so the columns are stored as rows:
arrays here are owned states × states.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, distinct, pieces
from dkf_mpi.errors import InputError
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.exact.digits import Digits
from dkf_mpi.filters.exact.products import (
    cholesky,
    half_of_product,
    less_product,
    solve_lower,
    symmetric_part,
    times,
    times_transpose,
)
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.recursion import Gaussian, KalmanRecursion
from dkf_mpi.kernels import dense
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import whole
from dkf_mpi.models.readings import Readings
from dkf_mpi.models.scaled import Entries
from dkf_mpi.parallel.transpose import transposed


@dataclass(frozen=True)
class _Dynamics:
    F: Sparse
    E: dense.RowSolver | None
    factors: Any  # of E, from splu
    Q: Floats  # the owned rows


@dataclass(frozen=True)
class _Sensors:
    H: Sparse
    on_owned: Sparse  # H's columns of the owned states, by coordinates
    variances: Floats
    R: Floats | None  # unless it is diagonal

    def noise(self, sensors: Ints) -> Floats:
        return np.diag(self.variances[sensors]) if self.R is None else self.R[np.ix_(sensors, sensors)]


@dataclass(frozen=True)
class _Gain:
    """Kᵀ = L⁻ᵀ W, over the sensors that have a value."""

    seen: Ints
    L: Floats
    W: Floats

    def whitened(self, innovations: Floats) -> Floats:
        """From a row for every sensor."""
        return solve_lower(self.L, innovations[self.seen])


def _solver_of(model: Model) -> tuple[dense.RowSolver | None, Any]:
    try:
        factors = None if model.E is None else splu(whole(model.E).tocsc(), "MMD_AT_PLUS_A")
    except RuntimeError:
        raise InputError("model.E is singular. Correct it.") from None
    return None if factors is None else dense.RowSolver(factors), factors


class CovarianceForm(KalmanRecursion):
    """A subclass takes over where `_update_covariance` declines."""

    predicts_E_x = False

    def __init__(self, plan: Plan) -> None:
        self._solver = Derived(_solver_of, "E")
        self._Q = Entries(lambda Q: self._owned_rows(Q, np.empty_like(self._P)))
        self._dynamics = Derived(self._load_dynamics, "dynamics")
        self._sensors = Derived(self._load_sensors, "sensors")
        self._digits = Derived(self._load_digits, "dynamics", "sensors")
        super().__init__(plan)
        owned = self.layout.owned
        self._P: Floats = np.empty((len(owned), self.system.states))
        self._S = np.empty_like(self._P)
        self._spare: Floats = np.empty_like(self._P)
        self._on_diagonal = np.arange(len(owned)), owned
        self._own_columns = slice(owned[0], owned[-1] + 1) if len(owned) else slice(0, 0)
        self._dynamics(self.system.model)

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        for part, kept in self._lower_triangle():
            rows, columns = np.nonzero(kept)
            yield self.layout.owned[part][rows], columns

    def covariance_values(self, belief: Gaussian) -> Iterator[Floats]:
        return (belief.covariance[part][kept] for part, kept in self._lower_triangle())

    def covariance_count(self) -> int:
        return int(np.sum(self.layout.owned + 1))

    def reading_variance(self, belief: Gaussian, readings: Readings) -> Floats:
        if readings.pointwise:
            return readings.variance(self._diagonal(belief))
        sensors = self._sensors(readings.model)
        SHt = times_transpose(belief.covariance, sensors.H)
        own = sensors.on_owned
        share = np.bincount(own.row, own.data * SHt[own.col, own.row], len(self.sensors))
        return np.maximum(self.team.allreduce(share.astype(float)), 0)[readings.sensors.owned]

    def covariance_among(self, belief: Gaussian, states: Ints) -> Floats:
        return self.gathered(states, lambda own: belief.covariance[np.ix_(own, states)])

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        return belief.covariance @ self.team.allgatherv(columns)

    def gain_times(self, innovations: Floats) -> Floats:
        return self._gain.W[:, self._own_columns].T @ self._gain.whitened(innovations)

    def _load_dynamics(self, model: Model) -> _Dynamics:
        return _Dynamics(whole(model.F), *self._solver(model), self._Q(model.Q))

    def _load_sensors(self, model: Model) -> _Sensors:
        H = whole(model.H)
        R = None if isinstance(model.R, Diagonal) else model.R.block(self.sensors, self.sensors)
        variances = model.R.diagonal(self.sensors) if R is None else R.diagonal()
        return _Sensors(H, H[:, self.layout.owned].tocoo(), variances, R)

    def _load_digits(self, model: Model) -> Digits:
        dynamics = self._dynamics(model)
        sensors = self._sensors(model)
        Ft = dynamics.F.T
        everything = np.arange(self.system.states)

        def adjoint(rows: Floats) -> Floats:
            return (Ft @ (rows.T if dynamics.factors is None else dynamics.factors.solve(rows.T, "T"))).T

        def process_noise() -> Floats:
            Q = dynamics.Q if self.team.size == 1 else model.Q.block(everything, everything)
            return Q if dynamics.factors is None else dynamics.factors.solve(dynamics.factors.solve(Q).T)

        initial = self.system.initial.covariance.diagonal(everything)
        return Digits(self.team, sensors.H, sensors.variances, initial, adjoint, process_noise)

    def _prior(self) -> Floats:
        return self._P

    def _posterior(self) -> Floats:
        return self._S

    def _evaluate_initial(self) -> None:
        self._owned_rows(self.system.initial.covariance, self._P)

    def _predict_covariance(self, model: Model) -> None:
        """Works in two kept arrays, since touching fresh memory takes longer than these passes do."""
        dynamics = self._dynamics(model)
        P = self._P
        spare = self._spare
        transposed(self.team, times_transpose(self._S, dynamics.F, P), out=spare)
        if dynamics.E is None:
            half_of_product(spare, dynamics.F, self._own_columns.start, P)
            P += dynamics.Q
        else:
            times_transpose(spare, dynamics.F, P)
            P += dynamics.Q
            dynamics.E.solve(P)
            P, spare = transposed(self.team, P, out=spare), P
            dynamics.E.solve(P)
        # Rounding leaves an antisymmetric part, which no update damps and an unstable F would grow.
        symmetric_part(self.team, P, out=spare)
        self._P = spare
        self._spare = P

    def _corrected(self, prior: Gaussian, model: Model, values: Floats) -> tuple[Floats, Evidence]:
        """The mean, by the latest gain."""
        gain = self._gain
        innovation = values - self._sensors(model).H @ self.team.allgatherv(prior.mean)
        white = gain.whitened(innovation)
        evidence = Evidence(len(white), 2 * np.log(gain.L.diagonal()).sum(), float(white @ white))
        return prior.mean + white @ gain.W[:, self._own_columns], evidence

    def _update_covariance(self, model: Model, seen: Ints, variance: Floats) -> bool:
        """S from P, which has these variances. Declines, leaving S as it is, if that would cost too many digits."""
        sensors = self._sensors(model)
        # Picking rows of a sparse matrix takes longer than a small product does.
        small = sensors.H.nnz * self.system.states < 10**5
        H = sensors.H if small else sensors.H[seen]
        rows = seen if small else slice(None)
        R = sensors.noise(seen)
        PHt = self.team.allgatherv(times_transpose(self._P, H)[:, rows])
        L, failed = cholesky(times(H, PHt)[rows] + R)
        after = variance
        if not failed:
            W = solve_lower(L, PHt.T)
            after = variance - np.einsum("ij,ij->j", W, W)
        declines, refines = self.team.max(
            failed or self._digits(model).too_sharp(seen, L.diagonal() ** 2, variance, after),
            bool(np.any(after < 1e-4 * variance)),
        )
        if declines:
            return False
        self._gain = _Gain(seen, L, W)
        less_product(self._P, W[:, self._own_columns], W, out=self._S)
        if refines:
            self._refine(sensors.H[seen], R, variance[self._own_columns])
        return True

    def _refine(self, H: Sparse, R: Floats, before: Floats) -> None:
        """Joseph's form, which wins back the digits that a wide prior or a sharp sensor cancels."""
        S = self._S
        Kt = solve_lower(self._gain.L, self._gain.W, "T")
        residual = times_transpose(S, H) - Kt[:, self._own_columns].T @ R
        symmetric_part(self.team, less_product(S, residual.T, Kt, out=self._spare), out=S)
        # Without this, rounding would pass for variance in a state that is known exactly.
        known = self._variances(S) < 1e-26 * before
        S[known] = 0
        S[:, self.team.allgatherv(known)] = 0

    def _held(self, belief: Gaussian, first: Ints, second: Ints) -> Floats:
        """Collective."""
        states = distinct(self.team.allgatherv(distinct(np.append(first, second))))
        among = self.covariance_among(belief, states)
        return np.where(first < second, among[np.searchsorted(states, first), np.searchsorted(states, second)], np.nan)

    def _posterior_as_prior(self) -> None:
        np.copyto(self._P, self._S)

    def _diagonal(self, belief: Gaussian) -> Floats:
        return self._variances(belief.covariance)

    def _variances(self, covariance: Floats) -> Floats:
        return np.maximum(covariance[self._on_diagonal], 0)

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        return self._entries(self._S)

    def _entries(self, matrix: Floats) -> Iterator[tuple[Floats, Floats]]:
        deviation = np.sqrt(self.team.allgatherv(self._variances(matrix)))
        for part in self._row_pieces():
            yield matrix[part], np.outer(deviation[self.layout.owned[part]], deviation)

    def _row_pieces(self) -> Iterator[slice]:
        return pieces(len(self.layout.owned), 2**20 // self.system.states)

    def _owned_rows(self, covariance: Covariance, out: Floats) -> Floats:
        everything = np.arange(self.system.states)
        for part in self._row_pieces():
            out[part] = covariance.block(self.layout.owned[part], everything)
        return out

    def _lower_triangle(self) -> Iterator[tuple[slice, Flags]]:
        for part in self._row_pieces():
            yield part, np.arange(self.system.states) <= self.layout.owned[part, None]
