"""The banded filter's backward pass, and its products with columns. Both invert directly, whatever the filter does."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Sparse, first_true, with_columns
from dkf_mpi.filters.backward import Hindsight, Row, TwoFilterRecursion, lost_hindsight
from dkf_mpi.filters.banded.filter import BandedFilter
from dkf_mpi.filters.banded.hindsight import LaterBand
from dkf_mpi.filters.banded.schur import Schur
from dkf_mpi.filters.banded.strip import Diagonals
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.parallel.resources import has_memory

if TYPE_CHECKING:
    from dkf_mpi.filters.banded.plan import BandedPlan


@dataclass(frozen=True)
class _Transposed:
    diagonals: Diagonals  # of Fᵀ
    columns: Sparse  # its owned columns, on the strip


class BandedSmoother(BandedFilter, TwoFilterRecursion):
    def __init__(self, plan: "BandedPlan") -> None:
        super().__init__(plan)
        self._memory = plan.memory
        self._transposed = Derived(self._transpose, "dynamics")
        self._E = Derived(self._diagonals_of_E, "E")
        self._Omega: Floats | None = None
        self._forces: Floats | None = None

    def gain_times(self, innovations: Floats) -> Floats:
        b = self._white_H.T @ (self._whitening.T @ self._in_seats(innovations, 0))
        self._fuse.shared.add_to_owners(b)
        return self._solve(self._direct(), b[self._strip.own])

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        return self._solve(self._wide if belief is self._smoothed else self._direct(), columns)

    @cached_property
    def _later(self) -> LaterBand:
        return LaterBand(self._strip, self._widths)

    @cached_property
    def _wide(self) -> Schur:
        """Fᵀ Ω F is as wide as the covariance that a prediction reads."""
        return Schur(self._strip, self._widths.M)

    def _direct(self) -> Schur:
        if isinstance(self._inverter, Schur):
            return self._inverter
        direct = Schur(self._strip, self._widths.W)
        direct.factor(self._Z)
        return direct

    def _take_hindsight(self, later: Hindsight | None, model: Model, steady: bool) -> None:
        self._Omega = self._forces = None
        if later is not None and steady and self._later.keeps:
            self._forces = self._later.forces(later)
        elif later is not None:
            keep = steady and has_memory(self.team, 2 * self._memory)
            self._Omega, self._forces = self._later.terms(later, self._Q(model.Q), keep)

    def _look_back(self, prior: Gaussian, model: Model, row: Row, steady: bool) -> Floats:
        if not steady:
            self._invert_with_hindsight(prior, model, row.present)
        if self._forces is None:
            return row.increments.copy()
        with self.team.meter.phase("solve"):
            b = self._transposed(model).columns @ self._forces
            self._stencil.add_to_owners(b)
            return row.increments + self._solve(self._wide, b[self._strip.own])

    def _invert_with_hindsight(self, prior: Gaussian, model: Model, present: Flags) -> None:
        strip = self._strip
        Z = self._S  # until its inverse takes its place
        self._information(model, present, None if prior.of_E_x is None else self._implicit(prior.of_E_x), Z)
        if self._Omega is not None:
            with self.team.meter.phase("hindsight"):
                Z = strip.band(self._widths.M)
                self._transposed(model).diagonals.sandwich(self._Omega, self._S[strip.first :], Z)
                self._Omega = None
        with self.team.meter.phase("invert"):
            pivots = self._wide.invert(Z, self._S)
        with self.team.together():
            if (lost := first_true(~(pivots > 0))) is not None:
                raise lost_hindsight(self.layout.owned[lost], "Raise filter.bandwidth")

    def _smoothed_arrays(self, of_E_x: Model | None) -> dict[str, Floats]:
        L = self._widths.L
        if of_E_x is None:
            return {"covariance": self._posterior()[:, : L + 1].copy()}
        smoothed = self._strip.band(L)
        self._stencil.fill(self._S)
        self._E(of_E_x).sandwich(self._S, self._strip.band(L), smoothed)
        return {"covariance": smoothed[self._strip.own]}

    def _solve(self, schur: Schur, columns: Floats) -> Floats:
        """The sweeps compare values with standard deviations, so each column is first brought to that scale."""
        strip = self._strip
        deviation = np.sqrt(self._posterior()[:, :1])
        sizes = self.team.max(*np.max(np.abs(columns) * deviation, axis=0, initial=0))
        result = np.zeros(columns.shape)
        b, x = strip.vector(), strip.vector()
        for column in np.flatnonzero(sizes):
            b[strip.own] = columns[:, column] / sizes[column]
            schur.solve(self._Z, b, x)
            result[:, column] = x[strip.own] * sizes[column]
        return result

    def _transpose(self, model: Model) -> _Transposed:
        strip = self._strip
        diagonals = Diagonals.of_transpose(model.F, self._ordering, self._widths.reach, strip, self._widths.M)
        rows = model.F.rows(self.layout.owned)
        on_strip = with_columns(rows, self._ordering.positions(rows.indices) - strip.origin, strip.rows)
        return _Transposed(diagonals, on_strip.T.tocsr())

    def _diagonals_of_E(self, model: Model) -> Diagonals:
        assert model.E is not None
        L = self._widths.L
        return Diagonals.of(model.E.rows(self._states_ahead(L)), self._ordering.positions, self._strip, L)
