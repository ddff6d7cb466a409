"""A twin experiment on an excerpt of a problem, on one rank, against which widths are tried."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.exact.plan import ExactPlan
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.widths.track import Estimate, Track
from dkf_mpi.models.twin import Chance, Twin
from dkf_mpi.parallel.team import Team

SETTLED = 0.1  # the relative change of the mean variance over the later half of the steps so far
_POOLED = 4  # steps whose excess is averaged, since that of one is a small random sample


class Accuracy(NamedTuple):
    """Each at its worst step."""

    excess: float
    calibration: float  # the relative error of the mean variance
    single_state: float  # the largest relative error of any state's variance
    regions: float = 0.0  # the largest relative error of a wide sum's variance, where the case has summaries


class _Reference:
    """The twin's rows, and what the exact filter makes of them. Each is worked out when it is first asked for."""

    def __init__(self, sample: "Sample") -> None:
        exact = sample.reference(sample.team, sample.problem).build()
        # Keeping the sample itself would make a cycle, and its dense arrays would outlive the search.
        self._present = sample.present
        self._fewest_steps = sample.fewest_steps
        self._twin = Twin(sample.problem.system, exact.propagators, exact.sensors, Chance())
        self._known: list[tuple[Floats, Estimate]] = []
        self.track = Track(exact, sample.problem.smooths, sample.problem.summarises)
        self.settled = False

    def __iter__(self) -> Iterator[tuple[Floats, Estimate]]:
        for step, present in enumerate(self._present):
            if step == len(self._known):
                if self.settled:
                    return
                row = np.where(present, self._twin.observe(step, None), np.nan)
                self._known.append((row, self.track.take(row)))
                change = self._known[step][1].level / self._known[step // 2][1].level - 1
                self.settled = step + 1 >= self._fewest_steps and bool(np.all(abs(change) < SETTLED))
            yield self._known[step]

    @cached_property
    def smoothed(self) -> list[Estimate]:
        """Once all rows have been taken."""
        return list(self.track.go_back())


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
    #: whether errors also count against each state's own variance, so that a part without sensors hides none
    by_state: bool = False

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

    def accuracy(self, plan: Plan, enough: Accuracy | None = None, states: float = 1, smooth: bool = False) -> Accuracy:
        """It stops early once a figure is past `enough`. Single states are judged by the best share `states`."""
        worst = np.zeros(len(Accuracy._fields))
        track = Track(plan.build(), smooth, self.problem.summarises)
        try:
            filtered = _errors(self._filtered(track), states, self.by_state)
            smoothed = _errors(self._smoothed(track), states, self.by_state) if smooth else iter(())
            for errors in chain(filtered, smoothed):
                worst = np.maximum(worst, errors)
                if enough is not None and np.any(worst > enough):
                    break
        except _Failure:
            return Accuracy(np.inf, np.inf, np.inf)
        return Accuracy(*worst.tolist())

    def _smoothed(self, track: Track) -> Iterator[tuple[Estimate, Estimate]]:
        exact = self._exact.smoothed
        with _failing():
            yield from zip(track.go_back(), exact, strict=True)

    def _filtered(self, track: Track) -> Iterator[tuple[Estimate, Estimate]]:
        for row, exact in self._exact:
            with _failing():
                found = track.take(row)
            yield found, exact

    def _mean_variances(self) -> Floats:
        """Runs the exact filter to the end."""
        return np.array([exact.level for _, exact in self._exact])

    @cached_property
    def _exact(self) -> _Reference:
        return _Reference(self)


class _Failure(Exception):
    """Of the widths on trial, and not of the reference."""


@contextmanager
def _failing() -> Iterator[None]:
    try:
        yield
    except NumericalError as error:
        raise _Failure from error


def _errors(pairs: Iterator[tuple[Estimate, Estimate]], states: float, by_state: bool) -> Iterator[Accuracy]:
    """Step by step, of an estimate beside the exact one."""
    excesses = []
    for found, exact in pairs:
        scale = np.maximum(exact.variance, 1e-12 * exact.variance.max(axis=1, keepdims=True))
        squares = (found.mean - exact.mean) ** 2
        excess = squares.mean(axis=1) / exact.level
        calibration = abs(found.level / exact.level - 1)
        if by_state:
            excess = np.maximum(excess, np.mean(squares / scale, axis=1))
            calibration = np.maximum(calibration, abs(np.mean((found.variance - exact.variance) / scale, axis=1)))
        excesses.append(excess)
        yield Accuracy(
            float(np.max(sum(excesses[-_POOLED:]))) / _POOLED,
            float(np.max(calibration)),
            float(np.quantile(np.abs(found.variance - exact.variance) / scale, states)),
            float(np.max(np.abs(found.regions - exact.regions) / np.maximum(exact.regions, 1e-300), initial=0)),
        )
