"""The Kalman recursion (Kalman, 1960), as exact, banded and tiled share it.

    predict   E x⁻ = F x + B u + f       Cov(E x⁻) = F S Fᵀ + Q
    update    S⁻¹ = P⁻¹ + Hᵀ R⁻¹ H       x = x⁻ + S Hᵀ R⁻¹ (y − H x⁻)

P is the prior covariance and S the posterior one. The methods differ in which of their entries they hold.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dkf_mpi.arrays import Array, Floats, Ints, Sparse, distinct, pieces
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.extended import Linearising, dynamics_checksum
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.steady import SteadyState
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.probes import Probes
from dkf_mpi.models.readings import Readings
from dkf_mpi.models.seats import Seating

_FORECAST_BY = "forecast_by"


@dataclass(frozen=True, kw_only=True, eq=False)
class Gaussian(Belief):
    """The owned states' mean, and their entries of the covariance in the method's own packing."""

    mean: Floats
    covariance: Floats
    #: after an implicit step, the model whose E makes `covariance` that of E x, and not that of x
    of_E_x: Model | None = None
    #: what else the method carries from one step to the next
    carried: dict[str, Floats] = field(default_factory=dict)
    #: where it carries a forecast: a checksum of the dynamics that made it, which is 0 for constant ones
    forecast_by: Array = field(default_factory=lambda: np.zeros(1, np.uint64))

    def pack(self) -> Packed:
        shared = {_FORECAST_BY: self.forecast_by} if self.forecast_by[0] else {}
        return Packed({"mean": self.mean, "covariance": self.covariance} | self.carried, shared)


class KalmanRecursion(Linearising[Gaussian]):
    """The order of events, with the pause once the covariance is steady.

    A subclass works in arrays of its own for P and S. The beliefs that it returns are views of these, and any
    other belief is first copied into them.
    """

    #: whether an implicit prediction leaves the covariance of E x
    predicts_E_x = True
    #: whether `_assimilate` makes the forecast too, from the dynamics of the model that it is given
    forecasts_in_update = False
    #: how many times the usual its covariance's rounding is, for the pause
    rounding = 1.0

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.steady = SteadyState(self.team, self.rounding)
        self.propagators(self.system.model)  # a singular E is refused before the first step
        self._latest: Gaussian | None = None
        self._revision = self.system.model.revision
        #: the sensors of the planned system that this rank needs; the hooks' models and values are in their terms
        self._seats = plan.sensors
        self._seating: Seating | None = None
        self._seatings: Derived[Seating] | None = None
        if plan.system.unseated is not None and (seats := self.system.structure.seats) is not None:
            self.sensors = distinct(seats.takers[plan.sensors].indices)
            self._seatings = Derived(seats.seating, "sensors")

    def initial(self) -> Gaussian:
        self._evaluate_initial()
        self.steady.forget()
        return self._prior_belief(np.array(self.system.initial.mean[self.layout.owned]), None)

    def restore(self, read: Callable[[Packed], None]) -> Gaussian:
        self.steady.forget()
        belief = self._posterior_belief(np.empty(len(self.layout.owned)))
        read(Packed(belief.pack().own, {_FORECAST_BY: belief.forecast_by}, (_FORECAST_BY,)))
        return belief

    def restore_prior(self, read: Callable[[Packed], None], led_by: Model | None) -> Gaussian:
        prior = Gaussian(
            mean=np.empty(len(self.layout.owned)),
            covariance=self._room_for_prior(),
            of_E_x=led_by if self.predicts_E_x and led_by is not None and led_by.E is not None else None,
            carried={name: np.empty_like(array) for name, array in self._carried(False).items()},
        )
        read(prior.pack())
        return prior

    def predict(self, belief: Gaussian, model: Model, inputs: Floats | None) -> Gaussian:
        if not belief.updated:
            belief, _ = self.update(belief, model, self.no_values())
        model = self.linearised(model, belief.mean)
        if self.forecasts_in_update and belief.forecast_by[0] != dynamics_checksum(model):
            # The update did not know these dynamics. Its posterior serves as the prior of one that does.
            belief, _ = self.update(belief, model, self.no_values())
        self._take_up(belief, model)
        with self.team.meter.phase("predict"):
            mean = self._advance(belief, model, inputs)
        return self._prior_belief(mean, model if self.predicts_E_x and model.E is not None else None)

    def update(self, belief: Gaussian, model: Model, values: Floats) -> tuple[Gaussian, Evidence]:
        if model.sensing is not None:
            model = self.sensed(model, belief.mean)
            assert model.offset is not None
            values = values - model.offset(self.sensors)
        self._take_up(belief, model)
        if belief.updated:
            self._posterior_as_prior()
            self.steady.forget()
            belief = self._prior_belief(belief.mean, None)
        self.steady.see_network(~np.isnan(values))
        model, values = self._seated(model, values)
        if self.forecasts_in_update and model.stepping is not None:
            mean = self._corrected_mean(belief, model, values)
            # If the step's function fails, this row still stands. It is `predict` that needs it, and will say so.
            with suppress(InputError, NumericalError):
                model = self.linearised(model, mean)
            _, evidence = self._assimilate(belief, model, values, steady=False)
        else:
            mean, evidence = self._assimilate(belief, model, values, self.steady.reached)
        belief = self._posterior_belief(mean)
        belief.forecast_by[0] = dynamics_checksum(model) if self.forecasts_in_update else 0
        if self.steady.watching:
            with self.team.meter.phase("watch"):
                self.steady.see_variance(self._diagonal(belief), self._posterior_entries)
        return belief, evidence

    def mean(self, belief: Gaussian) -> Floats:
        return belief.mean

    def variance(self, belief: Gaussian) -> Floats:
        return self._diagonal(self._of_x(belief))

    def predicted(self, belief: Gaussian, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        if belief.of_E_x is not None and not insist:
            return readings.of(belief.mean), np.full(len(readings.sensors.owned), np.nan)
        return super().predicted(belief, readings, insist)

    def reading_variance(self, belief: Gaussian, readings: Readings) -> Floats:
        of_x = self._of_x(belief)
        return readings.variance(self._diagonal(of_x), lambda first, second: self._held(of_x, first, second))

    def probed(self, belief: Gaussian, probes: Probes, insist: bool = True) -> Floats:
        if belief.of_E_x is not None and not insist:
            return np.full(1, np.nan)
        of_x = self._of_x(belief)
        return probes.variance(self._diagonal(of_x), lambda first, second: self._held(of_x, first, second))

    def covariance_among(self, belief: Gaussian, states: Ints) -> Floats:
        """The maximum-entropy completion of what the belief holds; the cost is global."""
        order, W = self._triangle(belief)
        solver = splu(W.tocsc()[:, order], "NATURAL", diag_pivot_thresh=0)
        at = np.argsort(order)[states]
        own = np.array_split(at, self.team.size)[self.team.rank]
        rows = np.empty((len(own), len(states)))
        for part in pieces(len(own), 32):
            picked = np.zeros((len(order), part.stop - part.start), order="F")
            picked[own[part], np.arange(picked.shape[1])] = 1
            rows[part] = solver.solve(solver.solve(picked, "T"))[at].T
        return self.team.allgatherv(rows)

    def _advance(self, belief: Gaussian, model: Model, inputs: Floats | None) -> Floats:
        """Returns the predicted mean and, unless steady, turns S into P."""
        mean = self._predict_mean(belief.mean, model, inputs)
        if not self.steady.reached:
            self._predict_covariance(model)
        return mean

    def _predict_mean(self, mean: Floats, model: Model, inputs: Floats | None) -> Floats:
        return self.propagators(model)(mean, inputs)

    def _triangle(self, belief: Gaussian) -> tuple[Ints, Sparse]:
        """All rows of W, with the order of the columns in which it is triangular."""
        W = sp.vstack(self.team.allgather(self._conditionals(belief)), format="csc")
        return self.team.allgatherv(self.layout.owned), W

    def _of_x(self, belief: Gaussian) -> Gaussian:
        """With the covariance of x itself. From that of E x, this takes an update without values."""
        if belief.of_E_x is None:
            return belief
        self._take_up(belief, belief.of_E_x)
        self.steady.forget()
        self._assimilate(belief, *self._seated(belief.of_E_x, self.no_values()), steady=False)
        return Gaussian(mean=belief.mean, covariance=self._posterior(), updated=True)

    def _seated(self, model: Model, values: Floats) -> tuple[Model, Floats]:
        if self._seatings is None:
            return model, values
        self._seating = self._seatings(model)
        return self._seating.applied(model), self._in_seats(values, np.nan)

    def _in_seats(self, values: Floats, empty: float) -> Floats:
        """The rows of `sensors`, as they sat at the latest update."""
        return values if self._seating is None else self._seating.arranged(values, self.sensors, self._seats, empty)

    def _take_up(self, belief: Gaussian, model: Model) -> None:
        """The pause holds only while the model stays and each belief is the last that was returned."""
        if belief is not self._latest:
            self._adopt(belief)
        if belief is not self._latest or model.revision != self._revision:
            self.steady.forget()
        self._revision = model.revision

    def _adopt(self, belief: Gaussian) -> None:
        """Copies a belief into the work arrays."""
        (self._posterior() if belief.updated else self._prior())[...] = belief.covariance
        for name, array in self._carried(belief.updated).items():
            array[...] = belief.carried[name]

    def _prior_belief(self, mean: Floats, of_E_x: Model | None) -> Gaussian:
        self._latest = Gaussian(mean=mean, covariance=self._prior(), of_E_x=of_E_x, carried=self._carried(False))
        return self._latest

    def _posterior_belief(self, mean: Floats) -> Gaussian:
        self._latest = Gaussian(mean=mean, covariance=self._posterior(), updated=True, carried=self._carried(True))
        return self._latest

    @abstractmethod
    def _prior(self) -> Floats:
        """The owned part of the work array for P."""

    @abstractmethod
    def _posterior(self) -> Floats:
        """The owned part of the work array for S."""

    def _corrected_mean(self, prior: Gaussian, model: Model, values: Floats) -> Floats:
        """What `_assimilate` would return, where that can be had for less."""
        return self._assimilate(prior, model, values, steady=False)[0]

    def _room_for_prior(self) -> Floats:
        """For one that is read back."""
        return np.empty_like(self._prior())

    def _carried(self, updated: bool) -> dict[str, Floats]:
        """The other work arrays that belong to a belief."""
        return {}

    @abstractmethod
    def _evaluate_initial(self) -> None:
        """P ← the initial covariance."""

    @abstractmethod
    def _predict_covariance(self, model: Model) -> None:
        """P ← F S Fᵀ + Q, leaving S as it is."""

    @abstractmethod
    def _assimilate(self, prior: Gaussian, model: Model, values: Floats, steady: bool) -> tuple[Floats, Evidence]:
        """Returns the corrected mean and, unless steady, turns P into S. Leaves P as it is."""

    @abstractmethod
    def _posterior_as_prior(self) -> None:
        """P ← S."""

    @abstractmethod
    def _diagonal(self, belief: Gaussian) -> Floats:
        """Of the belief's covariance."""

    @abstractmethod
    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        """S in pieces, each with the products of standard deviations that give it a scale."""

    def _held(self, belief: Gaussian, first: Ints, second: Ints) -> Floats:
        """The covariance of pairs of states, of which the first are owned; NaN unless it is held in that order."""
        raise NotImplementedError

    def _conditionals(self, belief: Gaussian) -> Sparse:
        """The owned rows of W, which is triangular in the layout's order, with Wᵀ W the inverse of S."""
        raise NotImplementedError
