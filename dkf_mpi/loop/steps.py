"""One step of a case: its row of data, the prediction and the update."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.feeds import inputs_into, open_feed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.registry import Choice
from dkf_mpi.loop.screen import Screen
from dkf_mpi.parallel.team import Team


@contextmanager
def at_step(step: int) -> Iterator[None]:
    """Names the step in a failure."""
    try:
        yield
    except (InputError, NumericalError) as error:
        raise type(error)(f"step {step}: {error}") from None


class Stepper:
    """A filter with its data. Everything here is collective."""

    def __init__(self, team: Team, case: Case, choice: Choice, recording: bool) -> None:
        self._team = team
        self._case = case
        self.filter = choice.plan.build()
        self.screen = Screen(team, case, choice.method, self.filter, recording)
        self.feed = open_feed(team, case, self.filter.layout, self.screen.sensors, self.filter.propagate)

    def step(self, step: int) -> Evidence:
        with at_step(step), np.errstate(over="ignore", invalid="ignore"):  # the outcome is checked
            with self._team.meter.phase("data"):
                inputs = inputs_into(self._case, step)
                values = self.feed.observe(step, inputs)
            if step:
                self.filter.predict(inputs)
            with self._team.meter.phase("screen"):
                values = self.screen.admit(step, values)
            return self.filter.update(values)

    def run(self, steps: int, progress: Callable[[int, int], None] = lambda done, total: None) -> Evidence:
        """Does the first steps without storing them, and returns their evidence in sum."""
        total = Evidence(0, 0.0, 0.0)
        progress(0, steps)
        for step in range(steps):
            evidence = self.step(step)
            with at_step(step):
                finite_loglikelihood(evidence)
            total = Evidence._make(map(operator.add, total, evidence))
            progress(step + 1, steps)
        return total

    def fields(self) -> dict[str, Array]:
        """On the owned states, with the baseline put back."""
        mean = self.filter.mean
        baseline = self._case.baseline
        if baseline is not None:
            mean = mean + baseline.on_states(self.filter.layout.owned) @ baseline.weights(self.screen.step)
        return {"mean": mean, "variance": self.filter.variance} | self.feed.snapshot()

    def snapshot(self) -> dict[str, Array]:
        baseline = self._case.baseline
        own = slice(None if self._team.leads else 0)
        kept = {} if baseline is None else {"baseline": baseline.coefficients[own]}
        return self.filter.snapshot() | self.feed.snapshot() | kept

    def restored(self, done: int) -> None:
        self.filter.restored()
        self.screen.step = done - 1
        baseline = self._case.baseline
        if baseline is not None:
            baseline.coefficients[:] = self._team.broadcast(baseline.coefficients)


def finite_loglikelihood(evidence: Evidence) -> float:
    if not np.isfinite(evidence.loglikelihood):
        raise NumericalError("the likelihood has overflowed. Check the model's stability and the values' size.")
    return evidence.loglikelihood
