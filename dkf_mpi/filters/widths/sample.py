"""A twin experiment on an excerpt of a problem, on one rank, against which widths are tried."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, tee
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

SETTLED = 0.1  # the relative change of the mean variance over the later half of the steps so far
_POOLED = 4  # steps whose excess is averaged, since that of one is a small random sample


class Accuracy(NamedTuple):
    """Each at its worst step."""

    excess: float
    calibration: float  # the relative error of the mean variance
    single_state: float  # the largest relative error of any state's variance


class _Step(NamedTuple):
    mean: Floats
    variance: Floats


class _Reference(NamedTuple):
    """The twin's rows, and what the exact filter makes of them."""

    rows: list[Floats]
    steps: list[_Step]
    last: Any  # belief
    settled: bool


@dataclass(frozen=True)
class Sample:
    """It runs from step 0 until the exact covariance settles, or for all rows of `present`."""

    problem: Problem
    present: Flags  # steps × sensors
    fewest_steps: int
    centre: int  # the state round which it was taken
    miniature: bool  # whether it is a small part that stands for the whole
    team: Team = field(default_factory=Team.alone)

    @property
    def steps(self) -> int:
        return len(self._exact.steps)

    @property
    def settles(self) -> bool:
        return self._exact.settled

    def exact_covariance(self) -> Floats:
        """At the last step."""
        return self._exact.last.covariance

    def vagueness(self) -> float:
        """How many times the mean variance falls, from its greatest."""
        variances = [step.variance.mean() for step in self._exact.steps]
        return float(max(variances) / min(variances))

    def accuracy(self, plan: Plan, enough: Accuracy | None = None) -> Accuracy:
        """It stops early once a figure is past `enough`."""
        worst = np.zeros(3)
        excesses = []
        try:
            for (found, _), exact in zip(_filtered(plan.build(), self._exact.rows), self._exact.steps, strict=True):
                excesses.append(np.mean((found.mean - exact.mean) ** 2) / exact.variance.mean())
                calibration = abs(found.variance.mean() / exact.variance.mean() - 1)
                scale = np.maximum(exact.variance, 1e-12 * exact.variance.max())
                single = np.max(np.abs(found.variance - exact.variance) / scale)
                worst = np.maximum(worst, [sum(excesses[-_POOLED:]) / _POOLED, calibration, single])
                if enough is not None and np.any(worst > enough):
                    break
        except NumericalError:
            return Accuracy(np.inf, np.inf, np.inf)
        return Accuracy(*worst.tolist())

    @cached_property
    def _exact(self) -> _Reference:
        exact = ExactPlan(self.team, self.problem).build()
        twin = Twin(self.problem.system, exact.propagators, exact.sensors, Chance())
        drawn = (np.where(present, twin.observe(step, None), np.nan) for step, present in enumerate(self.present))
        rows, kept = tee(drawn)
        steps: list[_Step] = []
        for step, belief in _filtered(exact, rows):
            steps.append(step)
            change = step.variance.mean() / steps[(len(steps) - 1) // 2].variance.mean() - 1
            settled = len(steps) >= self.fewest_steps and bool(abs(change) < SETTLED)
            if settled or len(steps) == len(self.present):
                return _Reference(list(islice(kept, len(steps))), steps, belief, settled)
        raise ValueError("a sample needs at least one step")


def _filtered(method: Method[Any], rows: Iterable[Floats]) -> Iterator[tuple[_Step, Any]]:
    order = np.argsort(method.layout.owned)
    model = method.system.model
    belief = method.initial()
    for step, row in enumerate(rows):
        if step:
            belief = method.predict(belief, model, None)
        belief, _ = method.update(belief, model, row[method.sensors])
        yield _Step(method.mean(belief)[order], method.variance(belief)[order]), belief
