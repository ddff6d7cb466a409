"""The tiled filter with coarse levels, with its states in windows.

Given the knots z, the states are correlated over a few cells only, and so narrow windows serve any range.

    up        each tile turns its readings into a message about the knots around it
    across    the knots are a filter of their own, with the messages as its sensors
    down      each window works out p(x | z, y), and from the knots' posterior that of its states
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, restricted, with_columns
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.messages.coarse import CoarseLevels
from dkf_mpi.filters.tiled.messages.knots import KnotForecasts, Regressed
from dkf_mpi.filters.tiled.messages.readings import Messenger
from dkf_mpi.filters.tiled.recursion import KNOT_ROUNDING
from dkf_mpi.filters.tiled.windows.filter import WindowsFilter
from dkf_mpi.filters.tiled.windows.updates import GivenKnots
from dkf_mpi.kernels.levels import KNOT_NOISE
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.parallel.heap import give_up_contents, return_freed_memory
from dkf_mpi.parallel.resources import blas_threads

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.messages.plan import MessagesPlan


class MessagesFilter(WindowsFilter):
    rounding = KNOT_ROUNDING
    _plan: "MessagesPlan"

    def __init__(self, plan: "MessagesPlan") -> None:
        super().__init__(plan)
        self._coarse = CoarseLevels(plan)
        self._messenger = Messenger(plan, self._families)
        self._own_forecasts = Derived(lambda model: self._messenger.forecasts(self._F(model)), "dynamics")
        # The posterior's array is idle until the windows write it.
        self._forecasts = KnotForecasts(plan, self._families, self._coarse.families, self._S)
        self._knot_variances = self._families.variances_of_knots()

    def figures(self, belief: Gaussian) -> dict[str, object]:
        return {"largest_front": int(self._plan.dissection.sizes.max())}

    def _local(self, operator: Operator) -> Sparse:
        """With the knots' rows after the states'."""
        rows = super()._local(operator)
        knots = restricted(self._plan.levels.weights[self._subsystem.knots], self._subsystem.states)
        both = sp.vstack([rows, knots @ rows], format="csr")
        return with_columns(both, both.indices, both.shape[0])

    def _block(self, covariance: Covariance, family: Ints) -> Floats:
        return covariance.of_sums(self._plan.levels.weights[family])

    def _carried(self, updated: bool) -> dict[str, Floats]:
        coarse = self._coarse
        if updated:
            return super()._carried(updated) | {"knots": coarse.posterior, "knots_forecast": coarse.forecast}
        return {"knots": coarse.prior}

    def _evaluate_initial(self) -> None:
        super()._evaluate_initial()
        self._P[self._knot_variances] *= 1 + KNOT_NOISE
        self._coarse.start(self.system.initial.covariance)

    def _predict_covariance(self, model: Model) -> None:
        super()._predict_covariance(model)
        self._coarse.predict()

    def _posterior_as_prior(self) -> None:
        super()._posterior_as_prior()
        self._coarse.prior[:] = self._coarse.posterior

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        yield from super()._posterior_entries()
        yield from self._coarse.families.scaled_entries(self._coarse.posterior)

    def _assimilate(
        self, prior: Gaussian, model: Model, values: Floats, steady: bool, invert: bool = True
    ) -> tuple[Floats, Evidence]:
        factor = self._windows.must_factor(steady)
        # If nothing will reuse the knots' work, it takes turns with the states' posterior in one stretch of memory.
        lean = factor and self._windows.is_large and not self._windows.will_reuse
        if lean:
            give_up_contents(self._S)
        outcome = self._up_across_and_down(prior, model, values, factor, invert, lean)
        if lean:
            self._windows.use_knots(sp.csr_array((int(self._subsystem.knot_counts.sum()), 1)))
            return_freed_memory()
        return outcome

    def _up_across_and_down(
        self, prior: Gaussian, model: Model, values: Floats, factor: bool, invert: bool, lean: bool
    ) -> tuple[Floats, Evidence]:
        phase = self.team.meter.phase
        present = ~np.isnan(values)
        covariances: list[Floats] = []
        with phase("fuse"), blas_threads(1):
            if factor:
                fine, coarse = self._send_up(prior, model, present)
            innovation = self._innovation(prior, model, values)
            white, right_sides = self._messages.about(innovation)
        with phase("fronts"):
            if factor:
                rise, covariances = self._coarse.assimilate(self._messages, self._coarse.stage(coarse, model.Q))
                self._log_determinant += rise + self._messages.log_determinant
            explained, increments = self._coarse.solve(right_sides)
            if lean:
                self._coarse.inversion.drop_factor()
                return_freed_memory()
        with phase("windows"), self._in_windows():
            found = self._windows.update(innovation, factor, invert, knots=GivenKnots(increments, covariances))
            if factor and invert:
                self._forecast[fine.places] += fine.noise
                self._forecast[self._knot_variances] *= 1 + KNOT_NOISE
        nugget = max(self._windows.engine.nugget, self._coarse.inversion.nugget, self._messenger.nugget)
        return prior.mean + found.increment, self._evidence(present, float(white @ white) - explained, nugget)

    def _send_up(self, prior: Gaussian, model: Model, present: Flags) -> tuple[Regressed, Regressed]:
        """Makes the messages, and returns the knots' model for the states' families and for their own."""
        H = self._load(prior, model, present)
        self._exchange.start(self._P).finish()
        self._messages = self._messenger(self._P, H, self._own_forecasts(model), self._forecasts.records)
        fine, coarse = self._forecasts()
        self._windows.use_knots(fine.B)
        return fine, coarse

    def _triangle(self, belief: Gaussian) -> tuple[Ints, Sparse]:
        """The coarsest level comes first."""
        states, fine = super()._triangle(belief)
        knots, coarse = self._coarse.inversion.triangle(belief.carried["knots"])
        coarse = with_columns(coarse, coarse.indices + self.system.states, fine.shape[1])
        return np.concatenate([knots + self.system.states, states]), sp.vstack([coarse, fine], format="csr")
