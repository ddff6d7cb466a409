"""What the tiled filters share: a covariance that is held family by family, with its forecast beside it."""

from collections.abc import Iterator

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, listing
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.backward import Hindsight, TwoFilterRecursion
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.kernels.windows import NUGGETS
from dkf_mpi.models.model import Model

KNOT_ROUNDING = 100.0  # a knot is nearly a sum of its family's states, which costs digits


class FamilyRecursion(TwoFilterRecursion):
    """A family is predicted while the inverse that holds it is at hand, so each update leaves a forecast."""

    forecasts_in_update = True

    def __init__(self, plan: Plan, families: Families, keeps_prior: bool = True) -> None:
        """Unless it `keeps_prior`, an update writes the forecast over that."""
        super().__init__(plan)
        self._families = families
        self._P = np.zeros(families.starts[-1])
        self._forecast = np.zeros(families.starts[-1]) if keeps_prior else self._P
        self._S = np.zeros(families.own_entries)
        self._nugget = 0.0
        #: the next step's estimates, in the backward pass
        self._later_P: Floats = np.zeros(0)
        self._later_S: Floats = np.zeros(0)
        self._later_shifts: Floats | None = None

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        return self._families.places()

    def covariance_values(self, belief: Gaussian) -> Iterator[Floats]:
        return self._families.values(belief.covariance)

    def covariance_count(self) -> int:
        return self._families.count()

    def _prior(self) -> Floats:
        return self._P[: self._families.own_entries]

    def _posterior(self) -> Floats:
        return self._S

    def _carried(self, updated: bool) -> dict[str, Floats]:
        return {"forecast": self._forecast[: self._families.own_entries]} if updated else {}

    def _posterior_as_prior(self) -> None:
        self._prior()[:] = self._S

    def _diagonal(self, belief: Gaussian) -> Floats:
        return belief.covariance[self._families.diagonal]

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        return self._families.scaled_entries(self._S)

    def _held(self, belief: Gaussian, first: Ints, second: Ints) -> Floats:
        return self._families.held(belief.covariance, first, second)

    def _conditionals(self, belief: Gaussian) -> Sparse:
        return self._families.conditionals(belief.covariance)

    def _take_hindsight(self, later: Hindsight | None, model: Model, steady: bool) -> None:
        self._later_shifts = None if later is None else later.shifts
        if later is not None and not steady:
            own = slice(self._families.own_entries)
            if not len(self._later_S):
                self._later_S = np.empty(len(self._forecast))
            self._later_P = self._forecast  # which the backward pass has no use for
            self._later_P[own] = later.predicted["covariance"]
            self._later_S[own] = later.smoothed["covariance"]

    def _tell_of_nugget(self, largest: float) -> None:
        """Collective."""
        self._nugget = self.team.max(largest)[0]
        self.team.warn(
            f"some families' covariances were nearly singular, so {self._nugget:g} of their variance was added to them"
        )


def singular_family(states: Ints, variances: Floats) -> NumericalError:
    certain = ~(variances > 0)
    return NumericalError(
        f"the predicted covariance of states {listing(states[certain] if certain.any() else states)} stays "
        f"singular with a nugget of {NUGGETS[-1]:g}. Give every state some variance under [initial] and "
        '[process_noise], or set filter.method = "exact".'
    )


def singular_information(state: int) -> NumericalError:
    return NumericalError(
        f"the information matrix is singular to rounding near state {state}. "
        'Raise the variance under [observations], give a smooth kernel a nugget, or use method "exact".'
    )
