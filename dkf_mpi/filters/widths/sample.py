"""A twin experiment on an excerpt of a problem, on one rank, against which widths are tried."""

from collections.abc import Callable, Iterator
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

SETTLED = 0.1  # the relative change of the mean variance over the later half of the steps so far
_POOLED = 4  # steps whose excess is averaged, since that of one is a small random sample


class Accuracy(NamedTuple):
    """Each at its worst step."""

    excess: float
    calibration: float  # the relative error of the mean variance
    single_state: float  # the largest relative error of any state's variance


class _Estimate(NamedTuple):
    """With a row for each named field, since each is judged in its own units."""

    mean: Floats
    variance: Floats

    @property
    def level(self) -> Floats:
        """Each field's mean variance."""
        return np.maximum(self.variance.mean(axis=1), 1e-300)


class _Track:
    """A method's estimates, row by row, in the order of the states."""

    def __init__(self, method: Method[Any]) -> None:
        self._method = method
        self._order = np.argsort(method.layout.owned).reshape(method.system.geometry.layers, -1)
        self._step = 0
        self.belief = method.initial()

    def take(self, row: Floats) -> _Estimate:
        method = self._method
        if self._step:
            self.belief = method.predict(self.belief, method.system.model_at(self._step - 1), None)
        self.belief, _ = method.update(self.belief, method.system.model_at(self._step), row[method.sensors])
        self._step += 1
        return _Estimate(method.mean(self.belief)[self._order], method.variance(self.belief)[self._order])


class _Reference:
    """The twin's rows, and what the exact filter makes of them. Each is worked out when it is first asked for."""

    def __init__(self, sample: "Sample") -> None:
        exact = sample.reference(sample.team, sample.problem).build()
        # Keeping the sample itself would make a cycle, and its dense arrays would outlive the search.
        self._present = sample.present
        self._fewest_steps = sample.fewest_steps
        self._twin = Twin(sample.problem.system, exact.propagators, exact.sensors, Chance())
        self._known: list[tuple[Floats, _Estimate]] = []
        self.track = _Track(exact)
        self.settled = False

    def __iter__(self) -> Iterator[tuple[Floats, _Estimate]]:
        for step, present in enumerate(self._present):
            if step == len(self._known):
                if self.settled:
                    return
                row = np.where(present, self._twin.observe(step, None), np.nan)
                self._known.append((row, self.track.take(row)))
                change = self._known[step][1].level / self._known[step // 2][1].level - 1
                self.settled = step + 1 >= self._fewest_steps and bool(np.all(abs(change) < SETTLED))
            yield self._known[step]


@dataclass(frozen=True)
class Sample:
    """It runs from step 0 until the exact covariance settles, or for all rows of `present`."""

    problem: Problem
    present: Flags  # steps × sensors
    fewest_steps: int
    centre: int  # the state round which it was taken
    miniature: bool  # whether it is a small part that stands for the whole
    team: Team = field(default_factory=Team.alone)
    #: the exact filter, or one that may stand for it
    reference: Callable[[Team, Problem], Plan] = ExactPlan

    def steps(self) -> int:
        return len(self._mean_variances())

    def settles(self) -> bool:
        self._mean_variances()
        return self._exact.settled

    def exact_covariance(self) -> Floats:
        """At the last step."""
        self._mean_variances()
        return self._exact.track.belief.covariance

    def vagueness(self) -> float:
        """The greatest mean variance over the least."""
        variances = self._mean_variances()
        return float(np.max(variances.max(axis=0) / variances.min(axis=0)))

    def accuracy(self, plan: Plan, enough: Accuracy | None = None, states: float = 1) -> Accuracy:
        """It stops early once a figure is past `enough`. Single states are judged by the best share `states`."""
        worst = np.zeros(3)
        excesses = []
        track = _Track(plan.build())
        for row, exact in self._exact:
            try:
                found = track.take(row)
            except NumericalError:
                return Accuracy(np.inf, np.inf, np.inf)
            excesses.append(np.mean((found.mean - exact.mean) ** 2, axis=1) / exact.level)
            calibration = np.max(abs(found.level / exact.level - 1))
            scale = np.maximum(exact.variance, 1e-12 * exact.variance.max(axis=1, keepdims=True))
            single = np.quantile(np.abs(found.variance - exact.variance) / scale, states)
            worst = np.maximum(worst, [np.max(sum(excesses[-_POOLED:])) / _POOLED, calibration, single])
            if enough is not None and np.any(worst > enough):
                break
        return Accuracy(*worst.tolist())

    def _mean_variances(self) -> Floats:
        """Runs the exact filter to the end."""
        return np.array([exact.level for _, exact in self._exact])

    @cached_property
    def _exact(self) -> _Reference:
        return _Reference(self)
