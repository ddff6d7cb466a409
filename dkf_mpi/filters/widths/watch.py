"""Estimates a run's approximation error again while its covariance is still changing."""

from collections.abc import Callable
from typing import Any

from dkf_mpi.arrays import Floats
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.widths.sample import SETTLED, Accuracy
from dkf_mpi.parallel.team import Team

_CHECKED_AT = (32, 128, 512)  # steps


class WidthWatch:
    """A settled covariance costs it two sums. Otherwise it runs the samples for as long as the run has gone."""

    def __init__(self, team: Team, problem: Problem, plan: type[Plan], settings: Any) -> None:
        """`settings` has the widths that are in force."""
        self._team = team
        self._problem = problem
        self._plan = plan
        self._settings = settings
        self._halfway: float | None = None
        self._watching = plan.search is not None

    def look(self, done: int, variance: Callable[[], Floats]) -> None:
        """Collective. It warns once."""
        if self._watching and 2 * done in _CHECKED_AT:
            self._halfway = self._team.sum(variance().sum())[0]
        elif self._watching and done in _CHECKED_AT and self._halfway:
            change = self._team.sum(variance().sum())[0] / self._halfway - 1
            if abs(change) > SETTLED and self._problem.neighborhood.extent.local:
                self._check(done)

    def _check(self, done: int) -> None:
        assert self._plan.search is not None
        search = self._plan.search(self._team, self._problem, self._plan, self._settings)
        if not (search.errors_build_up and search.can_judge(given=True)):
            return
        search.steps = search.fewest_steps = done
        target = self._problem.target
        try:
            accuracy = search.attempt({}, Accuracy(*target, float("inf"), float("inf"))).accuracy
        except (InputError, NumericalError):
            return
        if accuracy.excess > target.excess or accuracy.calibration > target.calibration:
            self._watching = False
            keys = " and ".join(f"filter.{key}" for key in search.keys if getattr(self._settings, key) is not None)
            self._team.warn(
                f"by step {done} the errors have outgrown {keys}. On a sample, the squared error is "
                f"{accuracy.excess:.1%} too large and the variances are off by {accuracy.calibration:.1%}, or worse. "
                f"{search.remedy}"
            )
