"""The Kalman recursion that exact, banded and tiled share."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, pieces
from dkf_mpi.filters.base import Filter
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.steady import SteadyState
from dkf_mpi.models.propagator import Propagator
from dkf_mpi.models.readings import Readings
from dkf_mpi.models.system import System
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


class KalmanRecursion(Filter):
    """The order of events that the deterministic filters share, with the pause once they are steady."""

    def __init__(self, team: Team, system: System, layout: Layout, sensors: Ints) -> None:
        self.team = team
        self.system = system
        self.layout = layout
        self.sensors = sensors
        self._mean = np.array(system.initial.mean[layout.owned])
        self.steady = SteadyState(team)
        self.propagate = self._propagate = Propagator(team, layout, system.structure, system.model)
        self._awaits_update = True
        #: whether the prior is that of E x, as after an implicit step, and not that of x
        self.prior_is_loaded = False

    @property
    def mean(self) -> Floats:
        return self._mean

    @property
    def variance(self) -> Floats:
        """Collective between an implicit prediction and its update, where it takes an inversion."""
        if self._awaits_update and self.prior_is_loaded:
            nothing = np.full(len(self.sensors), np.nan)
            self.steady.forget()
            self._assimilate(nothing, ~np.isnan(nothing), steady=False)
            return self._posterior_variance()
        return self._prior_variance() if self._awaits_update else self._posterior_variance()

    def predict(self, inputs: Floats | None) -> None:
        if self._awaits_update:
            self.update(np.full(len(self.sensors), np.nan))
        with self.team.meter.phase("predict"):
            self._mean = self._propagate(self._mean, inputs)
            if not self.steady.reached:
                self._predict_covariance()
                self.prior_is_loaded = self._leaves_prior_loaded
        self._awaits_update = True

    def update(self, values: Floats) -> Evidence:
        if not self._awaits_update:
            self._posterior_as_prior()
            self.prior_is_loaded = False
            self.steady.forget()
        present = ~np.isnan(values)
        self.steady.see_network(present)
        evidence = self._assimilate(values, present, self.steady.reached)
        if self.steady.watching:
            with self.team.meter.phase("watch"):
                self.steady.see_variance(self._posterior_variance(), self._posterior_entries)
        self._awaits_update = False
        return evidence

    def predicted(self, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        if self.prior_is_loaded and self._awaits_update and not insist:
            return readings.of(self.mean), np.full(len(readings.sensors.owned), np.nan)
        return super().predicted(readings, insist)

    def reading_variance(self, readings: Readings) -> Floats:
        prior = self._awaits_update and not self.prior_is_loaded
        return readings.variance(self.variance, lambda first, second: self._held(first, second, prior))

    def _held(self, first: Ints, second: Ints, prior: bool) -> Floats:
        """The covariance of pairs of states, of which the first are owned; NaN unless it is held in that order."""
        raise NotImplementedError

    def covariance_among(self, states: Ints) -> Floats:
        """Collective, after an update. The maximum-entropy completion of what the filter holds; the cost is global."""
        order = self.team.allgatherv(self.layout.owned)
        W = sp.vstack(self.team.allgather(self._conditionals()), format="csc")[:, order]
        solver = splu(W, "NATURAL", diag_pivot_thresh=0)
        at = np.argsort(order)[states]
        own = np.array_split(at, self.team.size)[self.team.rank]
        rows = np.empty((len(own), len(states)))
        for part in pieces(len(own), 32):
            picked = np.zeros((len(order), part.stop - part.start), order="F")
            picked[own[part], np.arange(picked.shape[1])] = 1
            rows[part] = solver.solve(solver.solve(picked, "T"))[at].T
        return self.team.allgatherv(rows)

    def _conditionals(self) -> Sparse:
        """The owned rows of W, which is triangular in the layout's order, with Wᵀ W the posterior's inverse."""
        raise NotImplementedError

    def restored(self) -> None:
        self.steady.forget()
        self._awaits_update = False

    @property
    def _leaves_prior_loaded(self) -> bool:
        return self.system.model.E is not None

    @abstractmethod
    def _predict_covariance(self) -> None:
        """Leaves the posterior as it is."""

    @abstractmethod
    def _assimilate(self, values: Floats, present: Flags, steady: bool) -> Evidence:
        """Corrects the mean and, unless steady, turns the prior into the posterior. Leaves the prior as it is."""

    @abstractmethod
    def _posterior_as_prior(self) -> None: ...

    @abstractmethod
    def _prior_variance(self) -> Floats: ...

    @abstractmethod
    def _posterior_variance(self) -> Floats: ...

    @abstractmethod
    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        """The posterior in pieces, each with the products of standard deviations that give it a scale."""
