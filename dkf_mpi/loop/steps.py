"""One step of a case: its row of data, the prediction and the update."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.belief import Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.loop.choice import Choice
from dkf_mpi.loop.feeds import inputs_into, open_feed
from dkf_mpi.loop.screen import Screen
from dkf_mpi.loop.sieve import Sieve
from dkf_mpi.models.model import Model
from dkf_mpi.parallel.team import Team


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


def finite_loglikelihood(evidence: Evidence) -> float:
    if not np.isfinite(evidence.loglikelihood):
        raise NumericalError("the likelihood has overflowed. Check the model's stability and the values' size.")
    return evidence.loglikelihood
