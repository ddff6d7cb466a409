"""A twin experiment on an excerpt of a problem, on one rank, against which widths are tried."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.exact.plan import ExactPlan
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.models.twin import Chance, Twin
from dkf_mpi.parallel.team import Team


class Accuracy(NamedTuple):
    excess: float
    calibration: float  # the relative error of the mean variance
    single_state: float  # the largest relative error of any state's variance


class _Track(NamedTuple):
    """Steps × states, and the belief at the end."""

    mean: Floats
    variance: Floats
    last: Any


@dataclass(frozen=True)
class Sample:
    problem: Problem
    present: Flags  # steps × sensors
    centre: int  # the state round which it was taken
    miniature: bool  # whether it is a small part that stands for the whole
    team: Team = field(default_factory=Team.alone)

    def exact_covariance(self) -> Floats:
        """At the last step."""
        return self._exact[1].last.covariance

    def accuracy(self, plan: Plan) -> Accuracy:
        """Over the later steps, since errors build up."""
        rows, exact = self._exact
        try:
            found = _filtered(plan.build(), rows)
        except NumericalError:
            return Accuracy(np.inf, np.inf, np.inf)
        excess = np.mean((found.mean - exact.mean) ** 2) / exact.variance.mean()
        calibration = abs(found.variance.mean() / exact.variance.mean() - 1)
        single = np.abs(found.variance - exact.variance) / np.maximum(exact.variance, 1e-12 * exact.variance.max())
        return Accuracy(float(excess), float(calibration), float(single.max()))

    @cached_property
    def _exact(self) -> tuple[Floats, _Track]:
        """The twin's rows, and what the exact filter makes of them."""
        exact = ExactPlan(self.team, self.problem).build()
        twin = Twin(self.problem.system, exact.propagators, exact.sensors, Chance())
        rows = np.where(self.present, [twin.observe(step, None) for step in range(len(self.present))], np.nan)
        return rows, _filtered(exact, rows)


def _filtered(method: Method[Any], rows: Floats) -> _Track:
    order = np.argsort(method.layout.owned)
    model = method.system.model
    belief = method.initial()
    means = []
    variances = []
    for step, row in enumerate(rows):
        if step:
            belief = method.predict(belief, model, None)
        belief, _ = method.update(belief, model, row[method.sensors])
        means.append(method.mean(belief)[order])
        variances.append(method.variance(belief)[order])
    return _Track(np.array(means[len(rows) // 3 :]), np.array(variances[len(rows) // 3 :]), belief)
