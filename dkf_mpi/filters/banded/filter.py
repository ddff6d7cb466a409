"""The local information filter of one subsystem (sections VI and VII)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, distinct, listing, pieces, with_columns
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.decomposition.ordering import Reach
from dkf_mpi.decomposition.subsystems import Subsystem
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.banded.fusion import FUSIONS
from dkf_mpi.filters.banded.implicit import ImplicitStep
from dkf_mpi.filters.banded.iterative import Dici, Jor, Overrelaxation, reach_of_collapse
from dkf_mpi.filters.banded.schur import Schur
from dkf_mpi.filters.banded.strip import Diagonals, Strip
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import KalmanRecursion
from dkf_mpi.kernels import band
from dkf_mpi.models.sensors import SensorNoise
from dkf_mpi.models.system import System
from dkf_mpi.parallel.team import Team

#: The greatest ratio of a state's variance to its variance given the others. Five digits are left there.
_CONDITION_LIMIT = 1e11


@dataclass(frozen=True)
class Widths:
    L: int  # of the prior's information matrix
    W: int  # of the posterior's, which a wide sensor or E extends
    M: int  # of the covariance that a prediction reads
    reach: Reach
    inversion: str

    @classmethod
    def of(cls, L: int, reach: Reach, states: int, inversion: str, implicit: bool) -> "Widths":
        W = min(states - 1, max(L + implicit * (reach.below + reach.above), reach.span))
        return cls(L, W, min(states - 1, max(W, L + reach.below + reach.above)), reach, inversion)

    @property
    def margin(self) -> int:
        near = max(self.W, self.reach.width)
        return near if self.inversion == "schur" else reach_of_collapse(self.W, self.M)

    def bytes_a_row(self, states: int) -> float:
        bands = 3 * self.L + 2 * self.W + 2 * self.M + self.reach.span + self.reach.below + self.reach.above
        extra = {"schur": 0, "dici": 16 * self.W, "jor": 8 * self.W + 4 * states}[self.inversion]
        return 8.0 * (bands + extra + 36)


class BandedFilter(KalmanRecursion):
    def __init__(
        self,
        team: Team,
        system: System,
        subsystem: Subsystem,
        widths: Widths,
        noise: SensorNoise,
        settings: FilterSection,
    ) -> None:
        L = widths.L
        W = widths.W
        M = widths.M
        super().__init__(team, system, subsystem.layout, subsystem.groups.sensors)
        self._ordering = subsystem.ordering
        self._noise = noise
        self._widths = widths
        self._strip = strip = Strip(team, subsystem.run, widths.margin)
        self._count = strip.last - strip.first
        self._before = strip.ghosts(L, 0)
        self._after = strip.ghosts(0, L)
        self._stencil = strip.ghosts(widths.reach.below, widths.reach.above)
        self._around = strip.ghosts(W, W)

        H = system.model.H.rows(self.sensors)
        self._H = with_columns(H, self._ordering.positions(H.indices) - strip.origin, strip.rows)
        self._fuse = FUSIONS[settings.fusion](strip, distinct(self._H.indices))
        self._inverter: Schur | Overrelaxation = (
            Schur(strip, W)
            if settings.inversion == "schur"
            else {"dici": Dici, "jor": Jor}[settings.inversion](strip, W, M, settings)
        )

        states = self._states_ahead(L)
        self._F = Diagonals.of(system.model.F.rows(states), self._ordering.positions, strip, L)
        self._E = None if system.model.E is None else ImplicitStep(strip, subsystem, system.model.E, widths.reach, L, W)
        self._Q = system.model.Q.band(states, L)
        self._P = strip.band(L, diagonal=1)  # the prior covariance
        self._P[strip.own] = system.initial.covariance.band(states, L)[: self._count]
        self._U = strip.band(L)  # the factor of its projection's inverse
        self._Z = strip.band(W, diagonal=1)
        self._S = strip.band(M)
        self._J = strip.band(widths.reach.span)
        self._x = strip.vector()
        self._increment = strip.vector()

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        for part, inside in self._band_pieces():
            rows, lags = np.nonzero(inside)
            positions = self._strip.run.owned[part][rows]
            yield self._ordering.states(positions), self._ordering.states(positions + lags)

    def covariance_values(self) -> Iterator[Floats]:
        held = self._S[self._strip.own, : self._widths.L + 1]
        return (held[part][inside] for part, inside in self._band_pieces())

    def snapshot(self) -> dict[str, Array]:
        return {
            "mean": self._mean,
            "covariance": self._S[self._strip.own],
        } | self._inverter.memory_of_iterates()

    def _held(self, first: Ints, second: Ints, prior: bool) -> Floats:
        held = self._P if prior else self._S
        at = self._ordering.positions(first)
        lag = self._ordering.positions(second) - at
        inside = (lag > 0) & (lag < (held.shape[1] if prior else self._widths.W + 1))
        return np.where(inside, held[at - self._strip.origin, lag * inside], np.nan)

    def _conditionals(self) -> Sparse:
        strip = self._strip
        L = self._widths.L
        held = strip.band(L, diagonal=1)
        U = strip.band(L)
        held[strip.own] = self._S[strip.own, : L + 1]
        self._after.fill(held)
        band.project(held, U, strip.first, strip.last)
        weights = U[strip.own]
        scale = np.sqrt(U[strip.own, :1])
        weights[:, 0] = 1
        rows, lags = np.nonzero(strip.run.owned[:, None] + np.arange(L + 1) < strip.run.size)
        columns = self._ordering.states(strip.run.owned[rows] + lags)
        return sp.csr_array(((weights * scale)[rows, lags], (rows, columns)), shape=(self._count, strip.run.size))

    def _predict_covariance(self) -> None:
        self._stencil.fill(self._S)
        self._F.sandwich(self._S, self._Q, self._P)

    def _assimilate(self, values: Floats, present: Flags, steady: bool) -> Evidence:
        strip = self._strip
        phase = self.team.meter.phase
        if not steady:
            with phase("project"):
                self._after.fill(self._P)
                band.project(self._P, self._U, strip.first, strip.last)
                self._before.fill(self._U)
            with phase("fuse"):
                self._fuse_information(present)
            with phase("invert"):
                self._invert()
        with phase("fuse"):
            self._x[strip.own] = self._mean
            self._fuse.shared.fill(self._x)
            innovation = self._whitening(values - self._H @ self._x)
            b = self._white_H.T @ innovation
            self._fuse(b)
        with phase("solve"):
            self._inverter.solve(self._Z, b, self._increment)
            self._around.fill(self._increment)
            self._mean += self._increment[strip.own]
            # eᵀ Σ⁻¹ e as a sum of squares; the usual difference cancels when the sensors are sharp.
            misfit = innovation - self._white_H @ self._increment
            chi_square = misfit @ misfit + self._prior_energy()
            count, log_determinant, chi_square = self.team.sum(present.sum(), self._log_determinant, chi_square)
        return Evidence(int(count), log_determinant, chi_square)

    def _fuse_information(self, present: Flags) -> None:
        strip = self._strip
        self._whitening = self._noise.whitening(present)
        self._white_H = H = self._whitening.T @ self._H
        self._J[:] = 0
        band.add_gram(H.indptr.astype(np.int32), H.indices.astype(np.int32), H.data, self._J)
        self._fuse(self._J)
        precision = np.empty(self._count)
        if self._E is not None and self.prior_is_loaded:
            self._E.assemble(self._U, self._J, self._Z, precision)
        else:
            band.assemble(self._U, self._J, self._Z, precision, strip.first, strip.last)
        self._require(
            precision * self._prior_variance() < _CONDITION_LIMIT,
            'the predicted covariance is singular, or nearly so, at states {}, and method "banded" must invert '
            'it. Set filter.method = "exact", or add variance (for a smooth kernel, nugget = 1e-6) under '
            "[initial] and [process_noise].",
        )

    def _invert(self) -> None:
        pivots = self._inverter.invert(self._Z, self._S)
        self._require(
            pivots > self._Z[self._strip.own, 0] / (10 * _CONDITION_LIMIT),
            "the information matrix is singular to rounding at states {}. Raise the variance under "
            '[observations], or set filter.method = "exact".',
        )
        gain = np.log(pivots / self._U[self._strip.own, 0]).sum()
        if self._E is not None and self.prior_is_loaded:
            gain -= self._E.log_determinant
        self._log_determinant = gain + self._whitening.log_variance.sum()

    def _prior_energy(self) -> float:
        """δᵀ Z⁻ δ on the owned rows."""
        change = self._increment
        if self._E is not None and self.prior_is_loaded:
            change = self._E.times(change)
            self._after.fill(change)
        return band.energy(self._U, change, self._strip.first, self._strip.last)

    def _require(self, sound: Flags, message: str) -> None:
        with self.team.together():
            if not sound.all():
                raise NumericalError(message.format(listing(self.layout.owned[~sound])))

    def _posterior_as_prior(self) -> None:
        self._P[self._strip.own] = self._S[self._strip.own, : self._widths.L + 1]

    def _prior_variance(self) -> Floats:
        return self._P[self._strip.own, 0]

    def _posterior_variance(self) -> Floats:
        return self._S[self._strip.own, 0]

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        deviation = self._strip.vector()
        held = self._S[self._strip.own, : self._widths.W + 1]
        deviation[self._strip.own] = np.sqrt(self._posterior_variance())
        self._around.fill(deviation)
        ahead = sliding_window_view(deviation[self._strip.first :], self._widths.W + 1)
        for part in pieces(self._count, 2**18 // (self._widths.W + 1)):
            yield held[part], ahead[part] * ahead[part, :1]

    def _states_ahead(self, extra: int) -> Ints:
        """The owned states and up to so many that follow them."""
        run = self._strip.run
        stop = min(run.size, run.owned[-1] + 1 + extra) if self._count else 0
        return self._ordering.states(np.arange(run.owned[0] if self._count else 0, stop))

    def _band_pieces(self) -> Iterator[tuple[slice, Flags]]:
        run = self._strip.run
        lags = np.arange(self._widths.L + 1)
        for part in pieces(self._count, 2**18 // len(lags)):
            yield part, run.owned[part, None] + lags < run.size
