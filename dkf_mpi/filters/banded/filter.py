"""The L-banded information filter (Khan and Moura, 2008, sections II-C and VI). local.py shares it among subsystems.

    predict   P = the L-band of F S Fᵀ + Q
    project   Z⁻ = Uᵀ U, the L-banded matrix whose inverse equals P within the band
    fuse      Z = Z⁻ + Hᵀ R⁻¹ H  and  b = Hᵀ R⁻¹ (y − H x⁻)
    invert    S = the band of Z⁻¹
    solve     x = x⁻ + Z⁻¹ b

Row i of a band holds the entries from (i, i) onwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, distinct, listing, pieces, with_columns
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.banded.fusion import FUSIONS
from dkf_mpi.filters.banded.implicit import ImplicitStep
from dkf_mpi.filters.banded.inversions import inversion_for
from dkf_mpi.filters.banded.strip import Diagonals, Strip
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian, KalmanRecursion
from dkf_mpi.kernels import band
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.models.scaled import Entries

if TYPE_CHECKING:
    from dkf_mpi.filters.banded.plan import BandedPlan

#: The greatest ratio of a state's variance to its variance given the others. Five digits are left there.
_CONDITION_LIMIT = 1e11


@dataclass(frozen=True)
class _Dynamics:
    F: Diagonals
    Q: Floats


class BandedFilter(KalmanRecursion):
    def __init__(self, plan: "BandedPlan") -> None:
        super().__init__(plan)
        widths = self._widths = plan.widths
        self._decomposition = plan.decomposition
        self._ordering = plan.decomposition.ordering
        self._noise = plan.noise

        strip = self._strip = Strip(self.team, plan.decomposition.run, widths.room)
        self._count = strip.last - strip.first
        self._before = strip.ghosts(widths.L, 0)
        self._after = strip.ghosts(0, widths.L)
        self._stencil = strip.ghosts(widths.reach.below, widths.reach.above)
        self._around = strip.ghosts(widths.W, widths.W)
        read = distinct(self._rows_on_strip(plan.system.structure.readout).indices)
        self._fuse = FUSIONS[plan.settings.fusion](strip, read)
        self._inverter = inversion_for(plan, strip)

        self._H = Derived(lambda model: self._rows_on_strip(model.H), "sensors")
        self._implicit = Derived(self._load_implicit, "E")
        self._Q = Entries(lambda Q: Q.band(self._states_ahead(widths.L), widths.L))
        self._dynamics: Derived[Any] = Derived(self._load_dynamics, "dynamics")
        self._H(plan.system.model)
        self._implicit(self.system.model)
        self._dynamics(self.system.model)

        self._P = strip.band(widths.L, diagonal=1)
        self._U = strip.band(widths.L)
        self._J = strip.band(widths.reach.span)  # Hᵀ R⁻¹ H
        self._Z = strip.band(widths.W, diagonal=1)
        self._S = strip.band(widths.M)
        self._x = strip.vector()
        self._increment = strip.vector()

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        for part, inside in self._band_pieces():
            rows, lags = np.nonzero(inside)
            positions = self._strip.run.owned[part][rows]
            yield self._ordering.states(positions), self._ordering.states(positions + lags)

    def covariance_values(self, belief: Gaussian) -> Iterator[Floats]:
        held = belief.covariance[:, : self._widths.L + 1]
        return (held[part][inside] for part, inside in self._band_pieces())

    def covariance_count(self) -> int:
        return sum(int(inside.sum()) for _, inside in self._band_pieces())

    def _load_dynamics(self, model: Model) -> object:
        """What `_predict_covariance` needs."""
        widths = self._widths
        states = self._states_ahead(widths.L)
        F = Diagonals.of(model.F.rows(states), self._ordering.positions, self._strip, widths.L)
        return _Dynamics(F, self._Q(model.Q))

    def _load_implicit(self, model: Model) -> ImplicitStep | None:
        return None if model.E is None else ImplicitStep(self._strip, self._decomposition, model.E, self._widths)

    def _rows_of_F(self) -> Ints:
        run = self._strip.run
        beyond = self._widths.M + self._widths.reach.width
        first, last = (run.owned[0] - beyond, run.owned[-1] + 1 + beyond) if self._count else (0, 0)
        return self._ordering.states(np.arange(max(first, 0), min(last, run.size)))

    def _rows_on_strip(self, H: Operator) -> Sparse:
        rows = H.rows(self._seats)
        return with_columns(rows, self._ordering.positions(rows.indices) - self._strip.origin, self._strip.rows)

    def _prior(self) -> Floats:
        return self._P[self._strip.own]

    def _posterior(self) -> Floats:
        return self._S[self._strip.own]

    def _carried(self, updated: bool) -> dict[str, Floats]:
        return self._inverter.memory_of_iterates()

    def _evaluate_initial(self) -> None:
        L = self._widths.L
        self._prior()[:] = self.system.initial.covariance.band(self._states_ahead(L), L)[: self._count]
        for array in self._inverter.memory_of_iterates().values():
            array[:] = 0

    def _predict_covariance(self, model: Model) -> None:
        dynamics = self._dynamics(model)
        self._stencil.fill(self._S)
        dynamics.F.sandwich(self._S, dynamics.Q, self._P)

    def _assimilate(self, prior: Gaussian, model: Model, values: Floats, steady: bool) -> tuple[Floats, Evidence]:
        strip = self._strip
        phase = self.team.meter.phase
        present = ~np.isnan(values)
        E = None if prior.of_E_x is None else self._implicit(prior.of_E_x)
        if not steady:
            self._information(model, present, E, self._Z)
            with phase("invert"):
                self._invert(E)
        with phase("fuse"):
            self._x[strip.own] = prior.mean
            self._fuse.shared.fill(self._x)
            innovation = self._whitening(values - self._H(model) @ self._x)
            b = self._white_H.T @ innovation
            self._fuse(b)
        with phase("solve"):
            self._inverter.solve(self._Z, b, self._increment)
            self._around.fill(self._increment)
            mean = prior.mean + self._increment[strip.own]
            # eᵀ Σ⁻¹ e as a sum of squares; the usual difference cancels when the sensors are sharp.
            misfit = innovation - self._white_H @ self._increment
            chi_square = misfit @ misfit + self._prior_energy(E)
            count, log_determinant, chi_square = self.team.sum(present.sum(), self._log_determinant, chi_square)
        return mean, Evidence(int(count), log_determinant, chi_square)

    def _information(self, model: Model, present: Flags, E: ImplicitStep | None, Z: Floats) -> None:
        """Z ← P⁻¹ + Hᵀ R⁻¹ H."""
        with self.team.meter.phase("project"):
            self._after.fill(self._P)
            band.project(self._P, self._U, self._strip.first, self._strip.last)
            self._before.fill(self._U)
        with self.team.meter.phase("fuse"):
            self._fuse_information(model, present, E, Z)

    def _fuse_information(self, model: Model, present: Flags, E: ImplicitStep | None, Z: Floats) -> None:
        strip = self._strip
        self._whitening = self._noise(model).whitening(present)
        H = self._white_H = self._whitening.T @ self._H(model)
        self._J[:] = 0
        band.add_gram(H.indptr.astype(np.int32), H.indices.astype(np.int32), H.data, self._J)
        self._fuse(self._J)
        precision = np.empty(self._count)
        if E is None:
            band.assemble(self._U, self._J, Z, precision, strip.first, strip.last)
        else:
            E.assemble(self._U, self._J, Z, precision)
        self._require(
            precision * self._prior()[:, 0] < _CONDITION_LIMIT,
            'the predicted covariance is singular, or nearly so, at states {}, and method "banded" must invert '
            'it. Set filter.method = "exact", or add variance (for a smooth kernel, nugget = 1e-6) under '
            "[initial] and [process_noise].",
        )

    def _invert(self, E: ImplicitStep | None) -> None:
        pivots = self._inverter.invert(self._Z, self._S)
        self._require(
            pivots > self._Z[self._strip.own, 0] / (10 * _CONDITION_LIMIT),
            "the information matrix is singular to rounding at states {}. Raise the variance under "
            '[observations], or set filter.method = "exact".',
        )
        # log det Σ = log det Z − log det Z⁻ + log det R
        gain = np.log(pivots / self._U[self._strip.own, 0]).sum()
        if E is not None:
            gain -= E.log_determinant
        self._log_determinant = gain + self._whitening.log_variance.sum()

    def _prior_energy(self, E: ImplicitStep | None) -> float:
        """δᵀ Z⁻ δ on the owned rows, for the increment δ."""
        change = self._increment
        if E is not None:
            change = E.times(change)
            self._after.fill(change)
        return band.energy(self._U, change, self._strip.first, self._strip.last)

    def _require(self, sound: Flags, message: str) -> None:
        with self.team.together():
            if not sound.all():
                raise NumericalError(message.format(listing(self.layout.owned[~sound])))

    def _posterior_as_prior(self) -> None:
        self._prior()[:] = self._posterior()[:, : self._widths.L + 1]

    def _diagonal(self, belief: Gaussian) -> Floats:
        return belief.covariance[:, 0]

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        held = self._posterior()[:, : self._widths.W + 1]
        deviation = self._strip.vector()
        deviation[self._strip.own] = np.sqrt(held[:, 0])
        self._around.fill(deviation)
        ahead = sliding_window_view(deviation[self._strip.first :], self._widths.W + 1)
        for part in pieces(self._count, 2**18 // (self._widths.W + 1)):
            yield held[part], ahead[part] * ahead[part, :1]

    def _held(self, belief: Gaussian, first: Ints, second: Ints) -> Floats:
        at = self._ordering.positions(first)
        lag = self._ordering.positions(second) - at
        inside = (lag > 0) & (lag <= (self._widths.W if belief.updated else self._widths.L))
        return np.where(inside, belief.covariance[at - self._strip.origin - self._strip.first, lag * inside], np.nan)

    def _conditionals(self, belief: Gaussian) -> Sparse:
        strip = self._strip
        L = self._widths.L
        held = strip.band(L, diagonal=1)
        held[strip.own] = belief.covariance[:, : L + 1]
        self._after.fill(held)
        U = strip.band(L)
        band.project(held, U, strip.first, strip.last)
        weights = U[strip.own]
        scale = np.sqrt(weights[:, :1])
        weights[:, 0] = 1
        rows, lags = np.nonzero(strip.run.owned[:, None] + np.arange(L + 1) < strip.run.size)
        columns = self._ordering.states(strip.run.owned[rows] + lags)
        return sp.csr_array(((weights * scale)[rows, lags], (rows, columns)), shape=(self._count, strip.run.size))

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
