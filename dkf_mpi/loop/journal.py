"""What each step of the filter leaves in the result."""

import numpy as np

from dkf_mpi.arrays import listing
from dkf_mpi.case.load import Case
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.loop.estimates import Estimates
from dkf_mpi.loop.steps import Stepper, at_step, finite_loglikelihood
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.store.recorder import Recorder
from dkf_mpi.store.scene import placed_sensors
from dkf_mpi.store.schedule import row_of


class Journal:
    """Everything here is collective, and comes right after the step's update."""

    def __init__(self, case: Case, stepper: Stepper, recorder: Recorder, estimates: Estimates) -> None:
        self._case = case
        self._stepper = stepper
        self._method = stepper.method
        self._team = stepper.method.team
        self._recorder = recorder
        self._estimates = estimates

    def record_scores(self, step: int, evidence: Evidence) -> None:
        with at_step(step), self._team.meter.phase("score"):
            # A reduced filter from saved gains has fine fields at the stored steps only.
            scored = self._stepper.feed.truth is not None or row_of(self._recorder.contents.stored, step) is not None
            twin = self._score() if scored else {}
            row = {
                "loglikelihood": finite_loglikelihood(evidence),
                "observed": evidence.values,
                "chi_square": evidence.chi_square,
            } | self._stepper.screen.review(self._stepper.belief)
        self._recorder.record_series(step, row | twin)

    def _score(self) -> dict[str, float]:
        """Also where an overflow is caught, since it shows in these sums."""
        mean = self._method.mean(self._stepper.belief)
        variance = self._method.variance(self._stepper.belief)
        truth = self._stepper.feed.truth
        error = mean if truth is None else mean - truth
        sums = self._team.sum(error @ error, variance.sum())
        if not np.isfinite(sums).all():
            worst = self._method.layout.owned[~(np.abs(error) + variance < 1e150)]
            raise NumericalError(
                f"the estimate has overflowed at states {listing(self._team.allgatherv(worst[:6]))}. "
                "Check that the model is stable where no sensor sees it."
            )
        rmse, spread = np.sqrt(sums / self._case.system.states)
        return {} if truth is None else {"rmse": rmse, "spread": spread}

    def record_estimates(self, step: int, restored: bool = False) -> None:
        """`restored` says that the belief comes from a checkpoint."""
        truth = {} if self._stepper.feed.truth is None else {"truth": self._stepper.feed.truth}
        self._recorder.record_fields(step, lambda: self._estimates.fields(step, self._stepper.belief) | truth)
        self._recorder.record_covariance(step, self._method.covariance_values(self._stepper.belief))
        rows = self._stepper.screen.rows()
        if "sensors/place" in self._recorder.contents.extras and not self._recorder.constants_written:
            own = even_runs(self._team, self._case.system.sensors).owned
            places = placed_sensors(self._case, own)
            rows["sensors/place"] = self._team.exclusive_scan(places.size), places
        self._recorder.record_extras(
            step,
            lambda name: [rows[name]] if name in rows else self._method.extra_values(self._stepper.belief, name),
            restored,
        )
        row = row_of(self._recorder.contents.stored, step)
        if self._case.summaries is not None and row is not None and row >= self._recorder.rows_inherited:
            if restored:  # a restored belief comes without the factors of its update
                self._stepper.update(step, self._method.no_values())
            self._estimates.record_summaries("summaries", row, step, self._stepper.belief)
