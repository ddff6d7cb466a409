"""The Kalman filter in covariance form. Each rank holds the columns of S for a run of states."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, listing, pieces
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.base import Plan
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import KalmanRecursion
from dkf_mpi.kernels import dense
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.operators import whole
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team
from dkf_mpi.parallel.transpose import transposed

_RANK_TOLERANCE = 1e-12  # of an innovation's variance against the terms that make it up
_DENSE_SHARE = 0.1  # from this share of entries on, BLAS beats a sparse product


class ExactPlan(Plan):
    def __init__(self, team: Team, case: Case, settings: FilterSection) -> None:
        self.team = team
        self.system = case.system
        self.settings = {}
        n = case.system.states
        m = case.system.sensors
        share = -(-n // team.size)
        self.memory = 8.0 * (6 * n * share + 3 * n * m + 4 * m * m)
        remedy = 'Set filter.method to "tiled", or to "banded" for a line of states; or use more nodes.'
        require_memory(team, self.memory, f'filter.method: "exact" is too large here: with {n} states it', remedy)
        self.layout = even_runs(team, n)

    def describe(self) -> dict[str, Any]:
        busy = range(min(self.team.size, self.system.states))
        others = [rank for rank in busy if rank != self.team.rank and self.team.rank in busy]
        return {"sensors": self.system.sensors, "neighbors": others}

    def build(self) -> "ExactFilter":
        return ExactFilter(self)


@dataclass(frozen=True)
class _Gain:
    """Kᵀ = Lᵀ⁻¹ W, over the sensors that say something new."""

    used: Ints
    L: Floats  # Cholesky factor of their innovations' covariance
    W: Floats  # L⁻¹ H S
    redundant: Ints  # noise-free sensors whose values follow from the others
    implied: Floats  # their innovations in terms of the whitened ones
    slack: Floats


class ExactFilter(KalmanRecursion):
    """S is symmetric, so a rank's columns are stored as rows: arrays here are owned states × states."""

    def __init__(self, plan: ExactPlan) -> None:
        system = plan.system
        everything = np.arange(plan.system.states)
        super().__init__(plan.team, system, plan.layout, np.arange(system.sensors))
        self._F = whole(system.model.F)
        self._H = whole(system.model.H)
        try:
            self._E = (
                None
                if system.model.E is None
                else dense.RowSolver(splu(whole(system.model.E).tocsc(), "MMD_AT_PLUS_A"))
            )
        except RuntimeError:
            raise InputError("model.E is singular. Correct it.") from None
        self._R = system.model.R.block(self.sensors, self.sensors)
        self._Q = self._rows_of(system.model.Q, everything)
        self._prior = self._rows_of(system.initial.covariance, everything)
        self._posterior = self._prior.copy()
        self._spare = np.empty_like(self._prior)
        self._diagonal = np.arange(len(self.layout.owned)), self.layout.owned
        self._H_sizes = abs(self._H)
        self._own_H = self._H[:, self.layout.owned].tocoo()
        self._first = int(self.layout.owned[0]) if len(self.layout.owned) else 0

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        for part, kept in self._lower_triangle():
            rows, columns = np.nonzero(kept)
            yield self.layout.owned[part][rows], columns

    def covariance_values(self) -> Iterator[Floats]:
        return (self._posterior[part][kept] for part, kept in self._lower_triangle())

    def reading_variance(self, readings: Readings) -> Floats:
        if readings.pointwise:
            return super().reading_variance(readings)
        SHt = _times_transpose(self._prior if self._awaits_update else self._posterior, self._H)
        own = self._own_H
        share = np.bincount(own.row, own.data * SHt[own.col, own.row], len(self.sensors))
        return np.maximum(self.team.allreduce(share.astype(float)), 0)[readings.sensors.owned]

    def covariance_among(self, states: Ints) -> Floats:
        mine = np.flatnonzero(self.layout.owner(states) == self.team.rank)
        rows = self._posterior[np.ix_(self.layout.find(states[mine]), states)]
        return self.team.allgatherv(rows)[np.argsort(self.team.allgatherv(mine))]

    def snapshot(self) -> dict[str, Array]:
        return {"mean": self._mean, "covariance": self._posterior}

    def _predict_covariance(self) -> None:
        """Works in two kept arrays, since touching fresh memory takes longer than these passes do."""
        prior = self._prior
        spare = self._spare
        transposed(self.team, _times_transpose(self._posterior, self._F, prior), out=spare)
        _times_transpose(spare, self._F, prior)
        prior += self._Q
        if self._E is not None:
            self._E.solve(prior)
            prior, spare = transposed(self.team, prior, out=spare), prior
            self._E.solve(prior)
        # Rounding leaves an antisymmetric part, which no update damps and an unstable F would grow.
        prior += transposed(self.team, prior, out=spare)
        prior *= 0.5
        self._prior = prior
        self._spare = spare

    @property
    def _leaves_prior_loaded(self) -> bool:
        return False

    def _assimilate(self, values: Floats, present: Flags, steady: bool) -> Evidence:
        with self.team.meter.phase("update"):
            if not steady:
                self._update_covariance(np.flatnonzero(present))
            gain = self._gain
            mean = self.team.allgatherv(self._mean)
            innovation = values - self._H @ mean
            white = scipy.linalg.solve_triangular(gain.L, innovation[gain.used], lower=True, check_finite=False)
            size = (self._H_sizes @ np.abs(mean) + np.abs(values))[gain.redundant]
            clash = np.abs(innovation[gain.redundant] - gain.implied @ white) > gain.slack + 1e-8 * size
            if clash.any():
                raise NumericalError(
                    f"sensors {listing(gain.redundant[clash])} have no noise, yet contradict what is already "
                    "known exactly. Give them some variance under [observations]."
                )
            self._mean = self._mean + white @ self._own(gain.W)
            return Evidence(len(white), 2 * np.log(gain.L.diagonal()).sum(), white @ white)

    def _update_covariance(self, seen: Ints) -> None:
        # Picking rows of a sparse matrix takes longer than a small product does.
        H, rows = (self._H, seen) if self._H.nnz * self.system.states < 10**5 else (self._H[seen], slice(None))
        R = self._R[np.ix_(seen, seen)]
        SHt = self.team.allgatherv(_times_transpose(self._prior, H)[:, rows])
        variance = self.team.allgatherv(self._prior_variance())
        if not np.isfinite(variance).all():
            raise NumericalError("the covariance has overflowed. Check the model for unstable, unobserved states.")
        scale = np.sqrt((self._H_sizes @ np.sqrt(np.maximum(variance, 0)))[seen] ** 2 + R.diagonal())
        order, factor = _cholesky((H @ SHt)[rows] + R, R, scale)
        rank = factor.shape[1]
        used = order[:rank]
        rest = order[rank:]
        L = factor[:rank]
        W = scipy.linalg.solve_triangular(L, SHt[:, used].T, lower=True, check_finite=False, overwrite_b=True)
        self._gain = _Gain(seen[used], L, W, seen[rest], factor[rank:], 10 * _RANK_TOLERANCE**0.5 * scale[rest])
        np.copyto(self._posterior, self._prior)
        _subtract_product(self._posterior, self._own(W), W)
        before = self._prior_variance()
        after = self._posterior_variance()
        if self.team.any(np.any(after < 1e-4 * before)):
            self._refine(self._H[seen[used]], R[np.ix_(used, used)], before)

    def _refine(self, H: Sparse, R: Floats, before: Floats) -> None:
        """Joseph's form, which wins back the digits that a wide prior or a sharp sensor cancels."""
        Kt = scipy.linalg.solve_triangular(self._gain.L, self._gain.W, lower=True, trans="T")
        residual = _times_transpose(self._posterior, H) - self._own(Kt).T @ R
        _subtract_product(self._posterior, residual.T, Kt)
        self._posterior += transposed(self.team, self._posterior)
        self._posterior *= 0.5
        # Without this, rounding would pass for variance in a state that is known exactly.
        known = self._posterior_variance() < 1e-26 * before
        self._posterior[known] = 0
        self._posterior[:, self.team.allgatherv(known)] = 0

    def _posterior_as_prior(self) -> None:
        self._prior = self._posterior.copy()

    def _prior_variance(self) -> Floats:
        return np.maximum(self._prior[self._diagonal], 0)

    def _posterior_variance(self) -> Floats:
        return np.maximum(self._posterior[self._diagonal], 0)

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        deviation = np.sqrt(self.team.allgatherv(self._posterior_variance()))
        for part in self._row_pieces():
            yield self._posterior[part], np.outer(deviation[self.layout.owned[part]], deviation)

    def _own(self, by_state: Floats) -> Floats:
        return by_state[:, self._first : self._first + len(self.layout.owned)]

    def _row_pieces(self) -> Iterator[slice]:
        return pieces(len(self.layout.owned), 2**20 // self.system.states)

    def _rows_of(self, covariance: Covariance, everything: Ints) -> Floats:
        rows = np.empty((len(self.layout.owned), len(everything)))
        for part in self._row_pieces():
            rows[part] = covariance.block(self.layout.owned[part], everything)
        return rows

    def _lower_triangle(self) -> Iterator[tuple[slice, Flags]]:
        for part in self._row_pieces():
            yield part, np.arange(self.system.states) <= self.layout.owned[part, None]


def _times_transpose(A: Floats, B: Sparse, out: Floats | None = None) -> Floats:
    result = np.empty((len(A), B.shape[0])) if out is None else out
    if B.nnz > _DENSE_SHARE * B.shape[0] * B.shape[1]:
        return np.matmul(A, B.toarray().T, out=result)
    dense.times_sparse_transpose(A, B.indptr.astype(np.int64), B.indices.astype(np.int64), B.data, result)
    return result


def _subtract_product(S: Floats, left: Floats, right: Floats) -> None:
    """S −= leftᵀ right, in place."""
    if S.size and len(left):
        blas.dgemm(-1.0, right, left, 1.0, S.T, trans_a=True, overwrite_c=True)


def _cholesky(innovation_covariance: Floats, R: Floats, scale: Floats) -> tuple[Ints, Floats]:
    """An order of the sensors, and a factor in that order with as many columns as the matrix has rank."""
    if not len(R):
        return np.zeros(0, np.int64), R
    unit = np.where(scale > 0, scale, 1)
    scaled = innovation_covariance / np.outer(unit, unit)
    factor, failed = lapack.dpotrf(scaled, lower=True)
    if not failed and factor.diagonal().min() ** 2 > _RANK_TOLERANCE:
        return np.arange(len(R)), factor * unit[:, None]
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=_RANK_TOLERANCE, lower=True)
    rank *= bool(scaled.diagonal().max() > _RANK_TOLERANCE)  # LAPACK does not test the first pivot
    noise = np.sqrt(np.where(R.diagonal() > 0, R.diagonal(), 1))
    if rank < np.linalg.matrix_rank(R / np.outer(noise, noise), tol=1e-10, hermitian=True):
        raise NumericalError(
            "the sensors' noise is lost in rounding beside the predicted variance, which is over 1e12 times "
            "as large. Lower the variance under [initial], or raise that under [observations]."
        )
    return order - 1, np.tril(factor)[:, :rank] * unit[order - 1, None]
