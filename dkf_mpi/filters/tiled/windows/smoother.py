"""The backward pass in windows, and the products of a gain or a covariance with columns."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse
from dkf_mpi.filters.backward import Hindsight, Row
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.hindsight import Later
from dkf_mpi.filters.tiled.windows.backward import BackwardWindows, Knots, solve_in_windows, solved
from dkf_mpi.filters.tiled.windows.filter import WindowsFilter
from dkf_mpi.filters.tiled.windows.symbolic import Factor
from dkf_mpi.kernels.windows import Engine
from dkf_mpi.models.model import Model
from dkf_mpi.parallel.resources import blas_threads


class WindowsSmoother(WindowsFilter):
    _read_aside = False

    def gain_times(self, innovations: Floats) -> Floats:
        white = np.ascontiguousarray(self._whitening.T @ self._in_seats(innovations, 0))
        engine = self._windows.engine
        x = np.empty((len(self._subsystem.local_nodes), white.shape[1]))

        def load(factor: Factor) -> Floats:
            engine.load_readings(factor.window, white, x)
            return x

        knots = self._gain_at_knots(white)
        return solve_in_windows(engine, self._windows.factors(), load, self._subsystem.owned, x.shape[1], knots)

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        near = self._mean_halo.gather(columns)
        x = np.empty((len(self._subsystem.local_nodes), columns.shape[1]))

        def load(factor: Factor) -> Floats:
            states = factor.patch.states[: len(factor.patch.states) - len(factor.patch.knots)]
            x[states] = near[states]
            return x

        engine, factors = self._factored(belief)
        knots = self._covariance_at_knots(engine, factors(), columns)
        return solve_in_windows(engine, factors(), load, self._subsystem.owned, x.shape[1], knots)

    def covariance_both_ways(self, belief: Gaussian, columns: Floats) -> tuple[Floats, Floats]:
        """The part that passes through the knots is symmetric."""
        engine = self._windows.engine
        owned = self._subsystem.owned
        product, transposed = self._both_ways_given_knots(columns)
        knots = self._covariance_at_knots(engine, self._windows.factors(), columns)
        if knots is None:
            return product, transposed
        x = np.empty((len(self._subsystem.local_nodes), columns.shape[1]))

        def load(factor: Factor) -> Floats:
            x[factor.patch.states] = 0
            return x

        through_knots = solve_in_windows(engine, self._windows.factors(), load, owned, x.shape[1], knots)
        return product + through_knots, transposed + through_knots

    def _both_ways_given_knots(self, columns: Floats) -> tuple[Floats, Floats]:
        """A window in which the columns are zero is skipped, so local columns cost little."""
        engine = self._windows.engine
        owned = self._subsystem.owned
        states = len(self._subsystem.states)
        near = np.zeros((len(self._subsystem.local_nodes), columns.shape[1]))
        near[:states] = self._mean_halo.gather(columns)
        x = np.empty(near.shape)
        spread = np.zeros(near.shape)
        product = np.zeros(columns.shape)
        transposed = np.zeros(columns.shape)
        with blas_threads(1):
            for factor in self._windows.factors(lambda patch: bool(near[patch.states].any())):
                patch = factor.patch
                at_knots = np.zeros((len(patch.knots), x.shape[1]))
                x[patch.states] = near[patch.states]
                product[patch.owned] = solved(engine, factor, x, at_knots)[owned[patch.owned]]
                x[patch.states] = 0
                x[owned[patch.owned]] = columns[patch.owned]
                spread[patch.states] += solved(engine, factor, x, at_knots)[patch.states]
        self._mean_halo.add_to_owners(spread[:states], transposed)
        return product, transposed

    def _gain_at_knots(self, white: Floats) -> list[Floats] | None:
        return None

    def _covariance_at_knots(self, engine: Engine, factors: Iterable[Factor], columns: Floats) -> list[Floats] | None:
        return None

    def _factored(self, belief: Gaussian) -> tuple[Engine, Callable[[], Iterable[Factor]]]:
        """The engine that made the latest belief, and what gives its windows' factors."""
        if belief is self._smoothed:
            return self._backward.engine, self._backward.factors
        return self._windows.engine, self._windows.factors

    @cached_property
    def _backward(self) -> BackwardWindows:
        return BackwardWindows(self._plan, self._families)

    def _room_for_prior(self) -> Floats:
        """The priors of this step and the next take turns in two arrays."""
        assert self._plan.keeps_prior
        self._read_aside = True
        return self._forecast[: self._families.own_entries]

    def _take_hindsight(self, later: Hindsight | None, model: Model, steady: bool) -> None:
        if self._read_aside and not steady:
            self._P, self._forecast = self._forecast, self._P
        self._read_aside = False
        super()._take_hindsight(later, model, steady)

    def _look_back(self, prior: Gaussian, model: Model, row: Row, steady: bool) -> Floats:
        self._windows.forget()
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

    def _forecast_of_members(self, model: Model) -> tuple[Sparse, Floats, Ints]:
        """A row for each member of each owned family; and the noise that joins them, with each family's start."""
        members = self._subsystem.family_members[: self._shift_count()]
        return self._F(model)[members], self._Q(model), self._Q_starts

    def _noise_with_ghosts(self, noise: Floats, starts: Ints) -> tuple[Floats, Ints]:
        families = self._families
        sent = np.concatenate([np.zeros(0, np.int64), *self._subsystem.tile_halo.readers.values()])
        packed = families.spelt_out(noise, starts, sent)
        self._exchange.start(packed).finish()
        if len(packed) == families.own_entries:
            return noise, starts
        ghost_starts = families.starts[len(starts) : -1] - families.own_entries + len(noise)
        return np.concatenate([noise, packed[families.own_entries :]]), np.concatenate([starts, ghost_starts])

    def _load_backward(self, prior: Gaussian, model: Model, present: Flags) -> None:
        forecasts, noise, starts = self._forecast_of_members(model)
        self._exchange.start(self._P).finish()
        later = None
        if self._later_shifts is not None:
            later = Later(self._later_P, self._later_S, *self._noise_with_ghosts(noise, starts))
            for packed in (later.predicted, later.smoothed):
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
