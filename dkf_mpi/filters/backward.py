"""The backward pass of the local methods: a two-filter smoother (Fraser and Potter, 1969).

    Zˢ = P⁻¹ + Hᵀ R⁻¹ H + Fᵀ Ω F        xˢ = x + (Zˢ)⁻¹ Fᵀ η

Ω is the information that the later readings give about the forecast F x, and η the force with which they pull on
it. Both are sums of local terms, made from the next step's predicted and smoothed estimates. So a step backwards
is the step's update again, with more terms on the sets of states that its forecast read.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.method import Smoothed
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.recursion import Gaussian, KalmanRecursion
from dkf_mpi.filters.steady import SteadyState
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.propagator import Product

_SLACK = 100  # the backward pass pauses sooner than the filter, since it settles at both of its ends


@dataclass(frozen=True, kw_only=True, eq=False)
class Hindsight(Belief):
    """A step's estimates before its readings and after all. Where its prior is of E x, so is everything here."""

    #: the prior's `covariance`, and the arrays that it carries
    predicted: dict[str, Floats]
    #: packed like the prior's
    smoothed: dict[str, Floats]
    #: the smoothed means less the predicted ones: a column for the run, and one for each twin
    shifts: Floats

    def pack(self) -> Packed:
        predicted = {f"predicted_{name}": array for name, array in self.predicted.items()}
        smoothed = {f"smoothed_{name}": array for name, array in self.smoothed.items()}
        return Packed(predicted | smoothed | {"shifts": self.shifts}, {})


class Row(NamedTuple):
    """What a step's update was given, and what it did."""

    values: Floats
    #: the twins' innovations
    twins: Floats
    #: of the owned states' mean: a column for the run, and one for each twin
    increments: Floats

    @property
    def present(self) -> Flags:
        return ~np.isnan(self.values)


class TwoFilterRecursion(KalmanRecursion):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._steady_backwards = SteadyState(self.team, _SLACK * self.rounding)
        self._times_E = Derived(self._product_with_E, "E")
        #: the latest smoothed belief, its hindsight, and the revisions of the models that made them
        self._smoothed: Gaussian | None = None
        self._hindsight: Hindsight | None = None
        self._revisions: object = None

    def smooth(
        self, prior: Gaussian, model: Model, values: Floats, later: Belief | None, twins: Floats, increments: Floats
    ) -> Smoothed[Gaussian]:
        assert later is None or isinstance(later, Hindsight)
        model, values = self._seated(model, values)
        row = Row(values, self._in_seats(twins, 0), increments)
        steady = self._steady_backwards
        if not self._repeats(prior, model, later):
            steady.forget()
        steady.see_network(row.present)
        with self.team.meter.phase("hindsight"):
            self._take_hindsight(later, model, steady.reached)
        self._adopt(prior)
        shifts = self._look_back(prior, model, row, steady.reached)
        belief = self._smoothed = self._posterior_belief(prior.mean + shifts[:, 0])
        if steady.watching:
            steady.see_variance(self._diagonal(belief), self._posterior_entries)
        self._latest = None  # the work arrays no longer hold the filter's own belief
        self._hindsight = Hindsight(
            predicted=self._predicted_arrays(),
            smoothed=self._smoothed_arrays(prior.of_E_x),
            shifts=self._shifts_to_pass_on(shifts, prior.of_E_x),
        )
        return Smoothed(belief, self._hindsight, shifts[:, 1:])

    def blank_hindsight(self, twins: int) -> Hindsight:
        return Hindsight(
            predicted={name: np.zeros(array.shape) for name, array in self._predicted_arrays().items()},
            smoothed={name: np.zeros(array.shape) for name, array in self._smoothed_arrays(None).items()},
            shifts=np.zeros((self._shift_count(), 1 + twins)),
        )

    def _repeats(self, prior: Gaussian, model: Model, later: Hindsight | None) -> bool:
        """Whether this step has the prior and the model of the one that was just smoothed."""
        before = self._revisions
        self._revisions = model.revision, None if prior.of_E_x is None else prior.of_E_x.revision
        if later is None or later is not self._hindsight or self._latest is not None or before != self._revisions:
            return False
        arrays = {"covariance": prior.covariance} | prior.carried
        return not self.team.any(not all(np.array_equal(arrays[name], later.predicted[name]) for name in arrays))

    def _predicted_arrays(self) -> dict[str, Floats]:
        return {"covariance": self._prior()} | self._carried(False)

    def _shifts_to_pass_on(self, shifts: Floats, of_E_x: Model | None) -> Floats:
        """By default a row for each owned state."""
        return shifts.copy() if of_E_x is None else self._times_E(of_E_x)(shifts)

    def _shift_count(self) -> int:
        return len(self.layout.owned)

    def _product_with_E(self, model: Model) -> Product:
        assert model.E is not None
        return Product(self.team, self.layout, model.E.rows(self.layout.owned))

    @abstractmethod
    def _take_hindsight(self, later: Hindsight | None, model: Model, steady: bool) -> None:
        """Keeps what `_look_back` needs, since it may live in the work arrays. If steady, only its shifts are new."""

    @abstractmethod
    def _look_back(self, prior: Gaussian, model: Model, row: Row, steady: bool) -> Floats:
        """Returns the owned states' smoothed means less the predicted ones, and turns P into the smoothed S."""

    @abstractmethod
    def _smoothed_arrays(self, of_E_x: Model | None) -> dict[str, Floats]:
        """After `_look_back`, the smoothed covariance of what the prior was of."""


def lost_hindsight(state: int, remedy: str) -> NumericalError:
    return NumericalError(
        f"the smoothed covariance is not positive definite near state {state}. {remedy}, give a smooth kernel a "
        'nugget, or set filter.method = "exact".'
    )
