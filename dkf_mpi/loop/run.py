"""The time loop of every method."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.loop.alarms import Alarms
from dkf_mpi.loop.backward import Smoother
from dkf_mpi.loop.choice import Choice, choose, width_watch
from dkf_mpi.loop.datasets import Run, contents_of
from dkf_mpi.loop.estimates import Estimates
from dkf_mpi.loop.journal import Journal
from dkf_mpi.loop.outputs import (
    require_able,
    require_forecast_inputs,
    require_room,
    times_with_forecast,
    with_baseline_at,
)
from dkf_mpi.loop.pace import CheckpointClock, StopRequest
from dkf_mpi.loop.start import starting_point
from dkf_mpi.loop.steps import Stepper, at_step
from dkf_mpi.loop.strides import Strides
from dkf_mpi.loop.summary import costs, scores
from dkf_mpi.parallel.launch import node_name
from dkf_mpi.parallel.meter import Meter
from dkf_mpi.parallel.resources import CoreShare
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.beliefs import discard_beliefs, holds_beliefs
from dkf_mpi.store.checkpoint import Checkpoint, set_aside_damaged, write_checkpoint
from dkf_mpi.store.contents import Contents
from dkf_mpi.store.file_recorder import FileRecorder
from dkf_mpi.store.folder import CHECKPOINTS, RESULT, claimed, replacing, require_shared
from dkf_mpi.store.notes import write_notes
from dkf_mpi.store.recorder import MemoryRecorder, Recorder
from dkf_mpi.store.result import Result
from dkf_mpi.store.validation import validation_scores


@dataclass(frozen=True)
class Request:
    folder: Path | None = None  # None keeps the result in memory
    steps: int | None = None
    resume: bool = False
    overwrite: bool = False
    stop: StopRequest = field(default_factory=StopRequest)
    announce: Callable[[Choice], None] = lambda choice: None
    progress: Callable[[int, int], None] = lambda done, total: None
    backward_progress: Callable[[int, int], None] = lambda done, total: None
    lazy: bool = False  # whether the result's arrays are read only when they are used


def run_case(team: Team, case: Case, request: Request) -> Result:
    """Collective."""
    case.require_data()
    with ExitStack() as cleanup:
        cleanup.enter_context(CoreShare(team).held())
        cleanup.enter_context(np.errstate(over="ignore", invalid="ignore"))  # each step checks its outcome
        if request.folder is not None:
            cleanup.enter_context(claimed(team, request.folder))
            require_shared(team, request.folder)
        return _Run(team, case, request, cleanup).finish()


class _Run:
    def __init__(self, team: Team, case: Case, request: Request, cleanup: ExitStack) -> None:
        self.team = team
        self.request = request
        self.discard_replaced: Callable[[], None] = lambda: None
        began = time.perf_counter()
        folder = request.folder
        case, self.identity, earlier, smoothed = starting_point(team, case, folder, request.resume, request.overwrite)
        self.done = earlier.steps if earlier else 0
        if case.steps < self.done:
            raise InputError(f"twin.steps: {case.steps}, but {self.done} are done already. Ask for at least those.")
        self.last = max(self.done, min(case.steps, request.steps or case.steps))
        require_forecast_inputs(case, self.last)
        times = times_with_forecast(case, self.last)
        self.case = case = with_baseline_at(case, times)
        smooths = case.settings.output.backward_pass and not smoothed == self.done == self.last
        if smooths and earlier and folder and not team.on_leader(lambda: holds_beliefs(folder, earlier.run)):
            team.warn(f"{folder}: the smoother needs the beliefs of the earlier rows, so they are filtered again")
            self.done = 0
        self.first = self.done

        self.choice = choose(team, case, earlier.filter if earlier else None)
        require_able(case, self.choice)
        request.announce(self.choice)
        self.stepper = Stepper(team, case, self.choice, recording=True)
        self.method = self.stepper.method
        run = earlier.run if earlier and self.done else team.broadcast(uuid.uuid4().hex)
        contents = contents_of(case, self.choice, self.stepper, Run(run, self.identity, times, folder is not None))
        if contents.closing or folder is None:  # before the samples take any memory
            require_room(team, folder, contents, 0, new_result=not self.done, beside=self.choice.plan.expected_memory)
        self.smoother = self._smoother(contents) if smooths else None
        if earlier is not None:
            self._restore(earlier)
        self.recorder = self._open_recorder(contents, smoothed == self.last, cleanup)
        self.estimates = Estimates(case, self.method, self.recorder)
        self.journal = Journal(case, self.stepper, self.recorder, self.estimates)
        self.strides = Strides(case, self.stepper, self.recorder, self.estimates, self.smoother)
        self.setup_seconds = time.perf_counter() - began

    def finish(self) -> Result:
        team = self.team
        clock = CheckpointClock(self.case.settings.output.checkpoint_every)
        alarms = Alarms(team, self.recorder.series, self.choice.plan.remedy_for_overconfidence)
        watch = width_watch(team, self.case, self.choice)
        stopped = 0
        team.meter = meter = Meter()
        if self.done == self.last:
            self.journal.record_estimates(self.done - 1, restored=True)
            self._secure()
        self.request.progress(self.done, self.last)
        while self.done < self.last and not stopped:
            with self._keeping_finished_steps():
                if not (taken := self.strides.take(self.done)):
                    self._step(self.done)
            self.done += taken or 1
            with meter.phase("output"):
                self.journal.record_estimates(self.done - 1)
            alarms.look(self.done)
            watch.look(self.done, lambda: self.method.variance(self.stepper.belief))
            self.request.progress(self.done, self.last)
            with meter.phase("output"):
                stopped, due = team.max(self.request.stop.signal, clock.due(self.done))
            if stopped or due or self.done == self.last:
                with meter.phase("checkpoint"), clock.timing():
                    self._secure()
        team.meter = Meter()
        alarms.look(self.done, last=True)
        figures = self.method.figures(self.stepper.belief)
        began = time.perf_counter()
        closed = self.done == self.last and self._close()
        if self.smoother is not None:
            figures["smoothing_seconds"] = time.perf_counter() - began
        result = self.recorder.result(self.request.lazy)
        result.summary = self._summary(meter, stopped=not closed) | figures
        if scored := team.on_leader(lambda: validation_scores(result)):
            result.summary["validation"] = scored
        return result

    @contextmanager
    def _keeping_finished_steps(self) -> Iterator[None]:
        """If the failed step has used up the belief, only the result is secured, with no checkpoint."""
        try:
            yield
        except (InputError, NumericalError):
            if self.stepper.intact:
                self._secure()
            else:
                self.recorder.secure(self.done)
            raise

    def _close(self) -> bool:
        """Does what needs all rows. Returns False if it was stopped."""
        request = self.request
        for row in range(self.case.settings.output.forecast):
            if self.team.any(request.stop.signal):
                return False
            self.stepper.coast(self.last + row)
            with at_step(self.last + row):
                self.estimates.record("forecast", row, self.last + row, self.stepper.belief)
        if self.smoother and not self.smoother.go_back(
            self.recorder, self.estimates, request.stop, request.backward_progress
        ):
            return False
        self.recorder.finish(complete=self.done == self.case.steps)
        if request.folder is not None and self.done == self.case.steps:
            discard_beliefs(self.team, request.folder)
        return True

    def _step(self, step: int) -> None:
        values = self.stepper.prepare(step)
        if self.smoother is not None:
            self.smoother.before_update(step)
        evidence = self.stepper.update(step, values)
        if self.smoother is not None:
            self.smoother.after_update(step, values)
        self.journal.record_scores(step, evidence)

    def _secure(self) -> None:
        """The result goes first, so that a checkpoint never gets ahead of it."""
        folder = self.request.folder
        with self.team.meter.phase("output"):
            self.recorder.secure(self.done)
        if folder is not None and self.done > self.first:
            run = self.recorder.contents.run
            identity = self.identity.after(self.done, self.team, self.case)
            checkpoint = Checkpoint(folder / CHECKPOINTS[0], run, self.done, self.choice.settings, identity)
            packed = self.stepper.pack()
            if self.smoother is not None:
                packed.own.update(self.smoother.carried().own)
            write_checkpoint(self.team, checkpoint, self.method.layout.owned, packed)
            self.discard_replaced()
            spent = {"ranks": self.team.size, **costs(self.team, self.team.meter, self.done - self.first)}
            self.team.on_leader(lambda: write_notes(folder, run, spent, self.method.layout))

    def _restore(self, earlier: Checkpoint) -> None:
        read = partial(earlier.restore, self.team, self.method.layout.owned)
        if not self.done:
            self.stepper.restore_baseline(read)
            return
        self.stepper.restore(read)
        if self.smoother is not None:
            read(self.smoother.carried())
            self.stepper.screen.recall(earlier.path.parent / RESULT, self.done)
        set_aside_damaged(self.team, earlier)

    def _smoother(self, contents: Contents) -> Smoother:
        folder = self.request.folder
        smoother = Smoother(self.case, self.stepper, folder, contents.run)
        require_room(self.team, folder, contents, self.last * smoother.bytes_per_step, new_result=not self.done)
        return smoother

    def _open_recorder(self, contents: Contents, smoothed: bool, cleanup: ExitStack) -> Recorder:
        layout = self.method.layout
        folder = self.request.folder
        if folder is not None and not self.done:
            discard_beliefs(self.team, folder)
        if self.smoother is not None:
            self.smoother.open(self.last, cleanup)
        if folder is None:
            return MemoryRecorder(self.team, layout, contents, self.method.covariance_places())
        if not self.done:
            self.discard_replaced = cleanup.enter_context(replacing(self.team, folder))
        recorder = FileRecorder(self.team, layout, contents, folder / RESULT, cleanup)
        recorder.open(self.method.covariance_places(), self.done, smoothed)
        return recorder

    def _summary(self, meter: Meter, stopped: bool) -> dict[str, Any]:
        figures = scores(self.recorder.series, self.done)
        folder = self.request.folder
        ranks_on_nodes = dict(Counter(self.team.allgather(node_name())))
        return {
            "method": self.choice.method,
            "reason": self.choice.reason,
            "filter": self.choice.settings,
            **self.case.sizes(self.done),
            "steps": self.done,
            "first_step": self.first,
            "complete": self.done == self.case.steps and not stopped,
            "stopped": stopped,
            "ranks": self.team.size,
            "nodes": len(ranks_on_nodes),
            "ranks_on_nodes": ranks_on_nodes,
            "oversubscribed": self.team.crowded,
            "output": None if folder is None else str(folder),
            **figures,
            "setup_seconds": self.setup_seconds,
            **costs(self.team, meter, self.done - self.first),
        }
