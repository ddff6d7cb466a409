"""The backward pass of every method that smooths, and what the forward pass stores for it."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.stride import Stride
from dkf_mpi.loop.datasets import MOMENTS
from dkf_mpi.loop.estimates import Estimates
from dkf_mpi.loop.pace import CheckpointClock, StopRequest
from dkf_mpi.loop.steps import Stepper, at_step, until_checkpoint
from dkf_mpi.loop.twins import Twins
from dkf_mpi.models.model import Model
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.store.beliefs import BELIEFS, BeliefFile
from dkf_mpi.store.checkpoint import Checkpoint, latest_checkpoint, set_aside_damaged, write_checkpoint
from dkf_mpi.store.folder import CHECKPOINTS
from dkf_mpi.store.identity import Identity
from dkf_mpi.store.recorder import Recorder
from dkf_mpi.store.schedule import row_of
from dkf_mpi.store.slabs import writing


class Smoother:
    """Make it before the first step. Everything here is collective."""

    def __init__(self, case: Case, stepper: Stepper, folder: Path | None, run: str) -> None:
        output = case.settings.output
        self._case = case
        self._stepper = stepper
        self._method = stepper.method
        self._team = stepper.method.team
        self._folder = folder
        self._run = run
        rows = len(self._method.layout.owned) + len(self._method.sensors)
        require_memory(self._team, 48.0 * rows * output.samples, f"output.samples = {output.samples}", "Lower it.")
        self._twins = Twins(self._method, output.samples, output.seed)
        self._increments = np.zeros((len(self._method.layout.owned), 1 + output.samples))
        template = self._record()
        template.own["increments"] = self._increments
        self._template = template
        self._file = BeliefFile(self._team, folder, run, template)

    @property
    def bytes_per_step(self) -> int:
        return self._file.record

    def open(self, rows: int, cleanup: ExitStack) -> None:
        """For a run of so many rows. The checkpoints of a backward pass over others are dropped."""
        self._file.open(cleanup)
        if self._folder is not None and ((found := self._checkpoint()) is None or found.filter["rows"] != rows):
            with self._team.together(), writing(self._folder / BELIEFS):
                for name in CHECKPOINTS if self._team.leads else ():
                    (self._folder / BELIEFS / name).unlink(missing_ok=True)

    def carried(self) -> Packed:
        """What the filter's checkpoint must hold as well."""
        return Packed({"twins": self._twins.errors} if self._twins.count else {}, {})

    def before_update(self, step: int) -> None:
        if self._twins.count:
            with self._team.meter.phase("samples"):
                self._twins.predict(step, self._stepper.led_by)
        with self._team.meter.phase("output"):
            self._file.write(step, self._record())
            self._increments[:, 0] = -self._method.mean(self._stepper.belief)

    def after_update(self, step: int, values: Floats) -> None:
        if self._twins.count:
            with self._team.meter.phase("samples"):
                self._increments[:, 1:] = self._twins.update(step, self._stepper.model, values)
        with self._team.meter.phase("output"):
            self._increments[:, 0] += self._method.mean(self._stepper.belief)
            self._file.write(step, Packed({"increments": self._increments}, {}))

    def after_stride(self, first: int, stride: Stride) -> None:
        assert stride.priors is not None and stride.increments is not None
        beside = {"admitted": stride.used, "increments": stride.increments}
        self._file.write_rows(first, stride.priors.own | stride.priors.shared | beside)

    def go_back(
        self, recorder: Recorder, estimates: Estimates, stop: StopRequest, progress: Callable[[int, int], None]
    ) -> bool:
        """Returns whether it has reached step 0; if not, it was stopped, and has written a checkpoint."""
        rows = recorder.contents.steps
        clock = CheckpointClock(self._case.settings.output.checkpoint_every)
        left, hindsight = self._resumed(rows)
        stopped = self._team.any(stop.signal)
        progress(rows - left, rows)
        while left and not stopped:
            try:
                with at_step(left - 1):
                    taken, hindsight = self._stride(rows, left, hindsight, estimates)
                    if not taken:
                        hindsight = self._step(left - 1, hindsight, recorder, estimates)
                left -= taken or 1
            except (InputError, NumericalError) as error:
                kept = " The filter's results are whole." * (self._folder is not None)
                raise type(error)(f"smoothing {error}{kept}") from None
            progress(rows - left, rows)
            stopped, due = self._team.max(stop.signal, clock.due(rows - left))
            if left and (stopped or due):
                assert hindsight is not None
                with clock.timing():
                    recorder.secure_smoothed(left)
                    self._secure(rows, left, hindsight)
        recorder.secure_smoothed(left)
        return not left

    def _stride(self, rows: int, left: int, later: Belief | None, estimates: Estimates) -> tuple[int, Belief | None]:
        """Takes some of the steps that are left, or none. Returns their number, and the hindsight."""
        output = self._case.settings.output
        count = min(
            left, until_checkpoint(output.checkpoint_every, rows - left), self._method.longest_stride(later, True)
        )
        if not (count and self._stepper.can_stride) or output.samples or self._case.summaries is not None:
            return 0, later
        stored = self._file.read_rows(left - count, count, self._template)
        values = self._team.allgatherv(stored.own["admitted"].T).T
        means, variances, hindsight = self._method.stride_back(stored, values, later)
        if len(means):
            estimates.record_rows("smoothed", left - len(means), {"mean": means, "variance": variances})
        return len(means), hindsight

    def _step(self, step: int, later: Belief | None, recorder: Recorder, estimates: Estimates) -> Belief:
        screen = self._stepper.screen
        admitted = np.empty(len(screen.admitted()))
        self._file.read(step, Packed({"admitted": admitted, "increments": self._increments} | self.carried().own, {}))
        prior = self._method.restore_prior(partial(self._file.read, step), self._led_by(step))
        model = self._linearised(step, prior, leads_on=later is not None)
        values = screen.readmit(step, model, admitted)
        model = screen.model
        innovations = self._twins.innovations(step, model, values)
        smoothed = self._method.smooth(prior, model, values, later, innovations, self._increments)

        if (row := row_of(recorder.contents.stored, step)) is not None:
            estimates.record("smoothed", row, step, smoothed.belief)
            if self._twins.count:
                estimates.record_samples(row, step, smoothed.belief, self._twins.errors - smoothed.corrections)
        if screen.validates:
            screen.validate(smoothed.belief)
            runs = screen.rows()
            recorder.record_runs(step, {f"smoothed/validation/{name}": runs[f"validation/{name}"] for name in MOMENTS})
        return smoothed.hindsight

    def _led_by(self, step: int) -> Model | None:
        return self._case.system.agreed_model(self._team, step - 1) if step else None

    def _linearised(self, step: int, prior: Belief, leads_on: bool) -> Model:
        """The step's model, about the means that the filter had."""
        method = self._method
        model = method.sensed(self._case.system.agreed_model(self._team, step), method.mean(prior))
        return method.linearised(model, method.mean(prior) + self._increments[:, 0]) if leads_on else model

    def _record(self) -> Packed:
        prior = self._method.pack_prior(self._stepper.belief)
        return Packed(prior.own | {"admitted": self._stepper.screen.admitted()} | self.carried().own, prior.shared)

    def _secure(self, rows: int, left: int, hindsight: Belief) -> None:
        if self._folder is not None:
            path = self._folder / BELIEFS / CHECKPOINTS[0]
            checkpoint = Checkpoint(path, self._run, left, {"rows": rows}, Identity({}, {}, {}))
            write_checkpoint(self._team, checkpoint, self._method.layout.owned, hindsight.pack())

    def _resumed(self, rows: int) -> tuple[int, Belief | None]:
        """The steps that are left, and the hindsight of the last that was done."""
        checkpoint = self._checkpoint()
        if checkpoint is None:
            return rows, None
        set_aside_damaged(self._team, checkpoint)
        hindsight = self._method.blank_hindsight(self._twins.count)
        checkpoint.restore(self._team, self._method.layout.owned, hindsight.pack())
        return checkpoint.steps, hindsight

    def _checkpoint(self) -> Checkpoint | None:
        """Without a sound one, the pass starts again."""
        try:
            with self._team.quiet():
                return None if self._folder is None else latest_checkpoint(self._team, self._folder / BELIEFS)
        except InputError:
            return None
