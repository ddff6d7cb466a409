"""The cheapest widths that meet an accuracy target. Samples are placed by the problem alone, never by the ranks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.errors import InputError
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.widths.excerpt import excerpt
from dkf_mpi.filters.widths.sample import Accuracy, Sample
from dkf_mpi.models.grid import Grid
from dkf_mpi.parallel.petsc import require_petsc
from dkf_mpi.parallel.resources import blas_threads
from dkf_mpi.parallel.team import Team

LARGEST_SAMPLE = 1728
#: A sample is small and random, so it must do better than the target by these factors.
_EXCESS_MARGIN = 0.5
_CALIBRATION_MARGIN = 0.6
_SINGLE_STATES = 6  # times the target for the mean variance, for any one state's
_REGIONS = 1.5  # likewise, for a wide region's


@dataclass(frozen=True)
class Outcome:
    widths: dict[str, int]
    accuracy: Accuracy
    miss: float  # the greatest ratio of an error to what is allowed

    @property
    def met(self) -> bool:
        return self.miss <= 1


class Search(ABC):
    """A method's subclass says which widths to try, and where. All calls are collective."""

    #: those of [filter] that are measured
    keys: ClassVar[tuple[str, ...]]
    #: the size of the sample on which a step is timed
    timed_states: ClassVar[int]
    #: what to do when the widths turn out too small
    remedy: ClassVar[str]
    #: the most and the least that a sample runs for
    steps: int
    fewest_steps: int
    most_samples = 3
    #: by rule of thumb
    guess: dict[str, int]

    def __init__(self, team: Team, problem: Problem, plan: type[Plan], settings: Any) -> None:
        self.team = team
        self.problem = problem = problem.seated
        self.settings = settings
        self._plan = plan
        states = problem.system.states
        if problem.system.structure.E is not None:
            require_petsc(team)
        size = self._size_up()
        self.size = states if states <= 1.25 * size else size
        self.count = 1 if self.size == states or self.one_sample_serves else self.most_samples
        self._samples: list[Sample] | None = None

    @property
    def one_sample_serves(self) -> bool:
        """Whether the problem looks the same everywhere."""
        return False

    @property
    def errors_build_up(self) -> bool:
        """Whether the error grows with the range of the covariance."""
        return True

    def can_judge(self, given: bool) -> bool:
        """Whether samples say anything about this problem's widths, given ones or else measured ones."""
        return True

    def smoother_may_stray(self, plan: Plan) -> bool:
        """Whether its errors can be much larger than the filter's, and so must be measured too."""
        return True

    def unmeasured(self) -> dict[str, int]:
        """The keys to run with where the samples fail."""
        return {}

    @abstractmethod
    def cheapest(self) -> Outcome:
        """The first widths that meet the target, or the last that were tried."""

    @abstractmethod
    def adapted(self, settings: Any, sample: Sample) -> Any:
        """The settings as they serve on a sample."""

    def samples(self) -> list[Sample]:
        """Those that are dealt to this rank."""
        if self._samples is None:
            size = self.team.size
            turns = range(self.team.rank, -(-self.count // size) * size, size)
            made = [self._sample(turn if turn < self.count else None, self.size) for turn in turns]
            self._samples = [sample for sample in made if sample is not None]
        return self._samples

    def sample_to_time(self) -> Sample | None:
        """A larger one, on rank 0."""
        return self._sample(0 if self.team.leads else None, self.timed_states, miniature=False)

    def plan_on(self, sample: Sample, widths: dict[str, int]) -> Plan:
        """Not collective."""
        return self._plan(sample.team, sample.problem, self.adapted(replace(self.settings, **widths), sample))

    @property
    def allowed(self) -> Accuracy:
        """On a sample."""
        target = self.problem.target
        return Accuracy(
            _EXCESS_MARGIN * target.excess,
            _CALIBRATION_MARGIN * target.calibration,
            _SINGLE_STATES * target.calibration,
            _REGIONS * target.calibration,
        )

    def attempt(self, widths: dict[str, int], enough: Accuracy | None = None, states: float = 1) -> Outcome:
        """By the worst of the samples, or by the first step that is past `enough`.

        Which such step is found depends on the ranks, but not whether there is one.
        """
        found = [Accuracy(0, 0, 0)]
        with self._judging() as samples:
            for sample in samples:
                plan = self.plan_on(sample, widths)
                smooth = self.problem.smooths and self.smoother_may_stray(plan)
                found.append(sample.accuracy(plan, enough, states, smooth))
                if enough is not None and np.any(np.greater(found[-1], enough)):
                    break
        worst = Accuracy(*self.team.max(*np.max(found, axis=0)).tolist())
        return Outcome(widths, worst, float(np.max(np.divide(worst, self.allowed))))

    def greatest(self, figure: Callable[[Sample], float]) -> float:
        """Over the samples of all ranks."""
        with self._judging() as samples:
            found = max(map(figure, samples), default=0.0)
        return float(self.team.max(found)[0])

    @contextmanager
    def _judging(self) -> Iterator[list[Sample]]:
        samples = self.samples()
        with self.team.together(), blas_threads(1), np.errstate(all="ignore"):  # the same rounding on any ranks
            if any(not sample.problem.system.sensors for sample in samples):
                raise InputError("observations: the case is not local: no sensor fits in a sample of it.")
            yield samples

    @abstractmethod
    def _size_up(self) -> int:
        """Sets `guess`, and returns the number of states that a sample should have."""

    @abstractmethod
    def _around(self, centre: int, size: int) -> tuple[Ints, Grid | None]:
        """About so many states round one, with their grid if they fill a box. Not collective."""

    def _sample(self, number: int | None, size: int, miniature: bool = True) -> Sample | None:
        """Ranks without a sample to make still take part in reading the observations."""
        system = self.problem.system
        if number is None:
            self.problem.reporting(np.zeros(0, np.int64), self.steps)
            return None
        sensor = (2 * number + 1) * system.sensors // (2 * self.count)
        centre = int(system.structure.readout.rows(np.array([sensor])).indices[0])
        states, box = self._around(centre, size)
        small, sensors = excerpt(system, states, box, self.steps)
        present = self.problem.reporting(sensors, self.steps)
        at = int(np.flatnonzero(states == centre)[0])
        problem = Problem(small, smooths=self.problem.smooths, summarises=self.problem.summarises)
        return Sample(problem, present, self.fewest_steps, at, miniature and len(states) < system.states)
