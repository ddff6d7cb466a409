"""One step of a case: its row of data, the prediction and the update."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.belief import Packed
from dkf_mpi.filters.evidence import Evidence, Evidences
from dkf_mpi.filters.stride import Rows, Stride
from dkf_mpi.loop.ahead import read_ahead
from dkf_mpi.loop.choice import Choice
from dkf_mpi.loop.feeds import inputs_into, open_feed
from dkf_mpi.loop.screen import Screen
from dkf_mpi.loop.sieve import Sieve
from dkf_mpi.models.model import Model
from dkf_mpi.models.twin import Twin
from dkf_mpi.parallel.team import Team

_FEWEST_STEPS = 16  # of a case for which strides repay their set-up
_CAUTIOUS_STRIDE = 32  # steps, after a stride was cut short and its other rows were read in vain
_GROWTH = 16


class Strode(NamedTuple):
    stride: Stride
    truths: Floats | None  # of a twin, a row for each step

    @property
    def steps(self) -> int:
        return len(self.stride.means)


@contextmanager
def at_step(step: int) -> Iterator[None]:
    """Names the step in a failure."""
    try:
        yield
    except (InputError, NumericalError) as error:
        raise type(error)(f"step {step}: {error}") from None


class Stepper:
    """A method with its data and its latest belief. Everything here is collective."""

    def __init__(self, team: Team, case: Case, choice: Choice, recording: bool) -> None:
        if case.baseline and not choice.plan.can.take_baseline:
            raise InputError(f'[baseline] does not go with method "{choice.method}". Give initial.mean instead.')
        if case.settings.observations.gate and not choice.plan.can.gate:
            raise InputError("observations.gate: saved gains do not give the innovations' variance. Leave it out.")
        self._team = team
        self._case = case
        self.method = choice.plan.build()
        self.belief = self.method.initial()
        #: the models that read the latest step and that led to it, as the method has linearised them
        self.model = case.system.model
        self.led_by: Model | None = None
        #: whether `pack` still gives the last finished step, though the next has begun
        self.intact = False
        self.screen: Screen | Sieve = (
            Sieve(team, case, case.scattered, self.method, recording)
            if case.scattered
            else Screen(team, case, self.method, recording)
        )
        self.feed = open_feed(case, self.method.propagators, self.screen.sensors)
        system = case.system
        constant = system.structure.linear and system.models is None and self.model.sensing is None
        #: whether the case allows strides; the method has its own say
        self.can_stride = constant and not (case.scattered or self.screen.validates) and case.steps >= _FEWEST_STEPS
        self._next_stride = case.steps

    def step(self, step: int) -> Evidence:
        """Steps must come in order."""
        return self.update(step, self.prepare(step))

    def prepare(self, step: int) -> Floats:
        """The first half of a step: predicts, and returns the values that the update is to use."""
        with at_step(step), np.errstate(over="ignore", invalid="ignore"):  # the outcome is checked
            with self._team.meter.phase("data"):
                inputs = inputs_into(self._case, step)
                values = self.feed.observe(step, inputs)
            if step:
                self._predict(step, inputs)
            self._read_by(step)
            with self._team.meter.phase("screen"):
                values = self.screen.admit(step, self.model, self.belief, values)
        self.model = self.screen.model
        return values

    def update(self, step: int, values: Floats) -> Evidence:
        with at_step(step), np.errstate(over="ignore", invalid="ignore"):
            self.belief, evidence = self.method.update(self.belief, self.model, values)
        self.intact = self.feed.truth is None  # a twin's truth moves on first
        return self.screen.completed(evidence)

    def coast(self, step: int) -> None:
        """A step without readings."""
        with at_step(step):
            self._predict(step, inputs_into(self._case, step))
            self.model = self._case.system.agreed_model(self._team, step)
        self.update(step, self.method.no_values())

    def stride(self, first: int, stop: int, priors: bool = False) -> Strode | None:
        """Some of these steps at once, unless the first must be taken by itself."""
        if not self.can_stride:
            return None
        count = min(stop - first, self._next_stride, self.method.longest_stride(self.belief, priors))
        if not count:
            return None
        assert isinstance(self.screen, Screen)
        phase = self._team.meter.phase
        with np.errstate(over="ignore", invalid="ignore"):
            with phase("data"):
                ahead = read_ahead(self._case, self.method, self.feed, self.screen.sensors, first, count)
            with phase("screen"):
                admitted = self.screen.admit_rows(first, ahead.values)
            with phase("update"):
                rows = Rows(admitted.values, admitted.gates, ahead.inputs)
                self.belief, stride = self.method.stride(self.belief, rows, priors)
        taken = len(stride.means)
        self._next_stride = max(self._next_stride, _GROWTH * taken) if taken == len(ahead.values) else _CAUTIOUS_STRIDE
        if not taken:
            return None
        with phase("screen"):
            self.screen.review_rows(first, admitted, stride)
        if isinstance(self.feed, Twin) and ahead.truths is not None:
            self.feed.truth = ahead.truths[taken - 1, self.method.layout.owned]
        self.led_by = self.model
        self.intact = self.feed.truth is None
        return Strode(stride, None if ahead.truths is None else ahead.truths[:taken])

    def advance(self, steps: int) -> Iterator[tuple[int, Evidence | Evidences]]:
        """Does the first steps without storing them. After each step or stride, gives the number done so far."""
        done = 0
        while done < steps:
            if strode := self.stride(done, steps):
                done += strode.steps
                yield done, strode.stride.evidence
            else:
                evidence = self.step(done)
                with at_step(done):
                    finite_loglikelihood(evidence)
                done += 1
                yield done, evidence

    def evidence(self, steps: int, progress: Callable[[int, int], None] = lambda done, total: None) -> Evidences:
        """That of each of the first steps."""
        parts = []
        progress(0, steps)
        for done, evidence in self.advance(steps):
            parts.append(evidence)
            progress(done, steps)
        return Evidences.joined(parts)

    def run(self, steps: int, progress: Callable[[int, int], None] = lambda done, total: None) -> Evidence:
        """The same in sum."""
        return self.evidence(steps, progress).total

    def pack(self) -> Packed:
        """All that a checkpoint holds."""
        belief = self.belief.pack()
        rest = self._beside_the_belief()
        return Packed(belief.own | rest.own, belief.shared | rest.shared)

    def restore(self, read: Callable[[Packed], None]) -> None:
        """`read` fills arrays from a checkpoint."""
        self.belief = self.method.restore(read)
        read(self._beside_the_belief())

    def restore_baseline(self, read: Callable[[Packed], None]) -> None:
        """For a run that starts again, and is to repeat its earlier rows."""
        read(Packed({}, self._beside_the_belief().shared))

    def _predict(self, step: int, inputs: Floats | None) -> None:
        self.led_by = self._case.system.agreed_model(self._team, step - 1)
        if self.led_by.stepping is not None:
            self.led_by = self.method.linearised(self.led_by, self.method.mean(self.belief))
        self.intact = False
        self.belief = self.method.predict(self.belief, self.led_by, inputs)

    def _read_by(self, step: int) -> None:
        with self._team.meter.phase("data"):
            self.model = self._case.system.agreed_model(self._team, step)
        if self.model.sensing is not None:
            self.model = self.method.sensed(self.model, self.method.mean(self.belief))

    def _beside_the_belief(self) -> Packed:
        truth = self.feed.truth
        baseline = self._case.baseline
        return Packed(
            {} if truth is None else {"truth": truth}, {} if baseline is None else {"baseline": baseline.coefficients}
        )


def until_checkpoint(every: int | None, done: int) -> int:
    """The most steps that a stride may take."""
    return every - done % every if every else sys.maxsize


def finite_loglikelihood(evidence: Evidence) -> float:
    if not np.isfinite(evidence.loglikelihood):
        raise NumericalError("the likelihood has overflowed. Check the model's stability and the values' size.")
    return evidence.loglikelihood
