"""The time loop of every method."""

import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import listing
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.formats.times import Times
from dkf_mpi.loop.alarms import Alarms
from dkf_mpi.loop.choice import Choice, choose, width_watch
from dkf_mpi.loop.pace import CheckpointClock, StopRequest
from dkf_mpi.loop.start import starting_point
from dkf_mpi.loop.steps import Stepper, at_step, finite_loglikelihood
from dkf_mpi.loop.summary import costs, scores
from dkf_mpi.models.extras import Extra
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.meter import Meter
from dkf_mpi.parallel.resources import CoreShare
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.checkpoint import Checkpoint, set_aside_damaged, write_checkpoint
from dkf_mpi.store.contents import Contents
from dkf_mpi.store.folder import CHECKPOINTS, RESULT, claimed, replacing
from dkf_mpi.store.notes import write_notes
from dkf_mpi.store.recorder import FileRecorder, MemoryRecorder, Recorder
from dkf_mpi.store.result import Result
from dkf_mpi.store.scene import placed_sensors
from dkf_mpi.store.schedule import row_of, stored_steps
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


def run_case(team: Team, case: Case, request: Request) -> Result:
    """Collective."""
    case.require_data()
    with ExitStack() as cleanup:
        cleanup.enter_context(CoreShare(team).held())
        cleanup.enter_context(np.errstate(over="ignore", invalid="ignore"))  # each step checks its outcome
        if request.folder is not None:
            cleanup.enter_context(claimed(team, request.folder))
        return _Run(team, case, request, cleanup).finish()


class _Run:
    def __init__(self, team: Team, case: Case, request: Request, cleanup: ExitStack) -> None:
        self.team = team
        self.request = request
        self.discard_replaced: Callable[[], None] = lambda: None
        began = time.perf_counter()
        case, self.identity, earlier = starting_point(team, case, request.folder, request.resume, request.overwrite)
        self.case = case
        self.done = self.first = earlier.steps if earlier else 0
        if case.steps < self.done:
            raise InputError(f"twin.steps: {case.steps}, but {self.done} are done already. Ask for at least those.")
        self.last = max(self.done, min(case.steps, request.steps or case.steps))

        self.choice = choose(team, case, earlier.filter if earlier else None)
        request.announce(self.choice)
        self.stepper = Stepper(team, case, self.choice, recording=True)
        self.method = self.stepper.method
        self.feed = self.stepper.feed
        if earlier is not None:
            self.stepper.restore(partial(earlier.restore, team, self.method.layout.owned))
            set_aside_damaged(team, earlier)
        self.recorder = self._open_recorder(earlier.run if earlier else team.broadcast(uuid.uuid4().hex), cleanup)
        self.setup_seconds = time.perf_counter() - began

    def finish(self) -> Result:
        team = self.team
        clock = CheckpointClock(self.case.settings.output.checkpoint_every)
        alarms = Alarms(team, self.recorder.series, self.choice.plan.remedy_for_overconfidence)
        watch = width_watch(team, self.case, self.choice)
        stopped = 0
        team.meter = meter = Meter()
        if self.done == self.last:
            self._record(self.done - 1)
            self._secure()
        self.request.progress(self.done, self.last)
        while self.done < self.last and not stopped:
            self._step(self.done)
            with meter.phase("output"):
                self._record(self.done)
            self.done += 1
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
        result = self.recorder.result()
        result.summary = self._summary(meter, bool(stopped) and self.done < self.last)
        if scored := team.on_leader(lambda: validation_scores(result)):
            result.summary["validation"] = scored
        return result

    def _step(self, step: int) -> None:
        evidence = self.stepper.step(step)
        with at_step(step), self.team.meter.phase("score"):
            # A reduced filter from saved gains has fine fields at the stored steps only.
            scored = self.feed.truth is not None or row_of(self.recorder.contents.stored, step) is not None
            twin = self._score() if scored else {}
            row = {
                "loglikelihood": finite_loglikelihood(evidence),
                "observed": evidence.values,
                "chi_square": evidence.chi_square,
            } | self.stepper.screen.review(self.stepper.belief)
        self.recorder.record_series(step, row | twin)

    def _score(self) -> dict[str, float]:
        """Also where an overflow is caught, since it shows in these sums."""
        mean = self.method.mean(self.stepper.belief)
        variance = self.method.variance(self.stepper.belief)
        truth = self.feed.truth
        error = mean if truth is None else mean - truth
        sums = self.team.sum(error @ error, variance.sum())
        if not np.isfinite(sums).all():
            worst = self.method.layout.owned[~(np.abs(error) + variance < 1e150)]
            raise NumericalError(
                f"the estimate has overflowed at states {listing(self.team.allgatherv(worst[:6]))}. "
                "Check that the model is stable where no sensor sees it."
            )
        rmse, spread = np.sqrt(sums / self.case.system.states)
        return {} if truth is None else {"rmse": rmse, "spread": spread}

    def _record(self, step: int) -> None:
        self.recorder.record_fields(step, partial(self.stepper.fields, step))
        self.recorder.record_covariance(step, self.method.covariance_values(self.stepper.belief))
        rows = self.stepper.screen.rows()
        if "sensors/place" in self.recorder.contents.extras and not self.recorder.constants_written:
            own = even_runs(self.team, self.case.system.sensors).owned
            places = placed_sensors(self.case, own)
            rows["sensors/place"] = self.team.exclusive_scan(places.size), places
        self.recorder.record_extras(
            step,
            lambda name: [rows[name]] if name in rows else self.method.extra_values(self.stepper.belief, name),
            step < self.first,
        )

    def _secure(self) -> None:
        """The result goes first, so that a checkpoint never gets ahead of it."""
        folder = self.request.folder
        self.recorder.secure(self.done, complete=False)
        if folder is not None and self.done > self.first:
            run = self.recorder.contents.run
            identity = self.identity.after(self.done, self.team, self.case)
            checkpoint = Checkpoint(folder / CHECKPOINTS[0], run, self.done, self.choice.settings, identity)
            write_checkpoint(self.team, checkpoint, self.method.layout.owned, self.stepper.pack())
            self.discard_replaced()
            spent = {"ranks": self.team.size, **costs(self.team, self.team.meter, self.done - self.first)}
            self.team.on_leader(lambda: write_notes(folder, run, spent, self.method.layout))
        if self.done == self.case.steps:
            self.recorder.secure(self.done, complete=True)

    def _contents(self, run: str) -> Contents:
        case = self.case
        output = self.case.settings.output
        times = (case.values and case.values.times) or Times(np.arange(self.last), {})
        gains = output.gains and self.request.folder
        of_twin = ("rmse", "spread") if case.values is None else ()
        gated = ("rejected",) if case.settings.observations.gate else ()
        extras = {name: e for name, e in self.method.extras().items() if gains or not name.startswith("gains/")}
        if case.system.geometry.placed:
            extras["sensors/place"] = Extra("once", (case.system.sensors, len(case.system.geometry.axis_names)))
        return Contents(
            run=run,
            method=self.choice.method,
            case=case.resolved() | {"filter": self.choice.settings},
            identity=self.identity,
            states=case.system.states,
            steps=self.last,
            times=times,
            fields=("mean", "variance") if self.feed.truth is None else ("mean", "variance", "truth"),
            extras=extras | self.stepper.screen.extras(),
            source=case,
            series=("loglikelihood", "observed", "chi_square", *of_twin, *gated),
            stored=stored_steps(output.every, self.last),
            covariance_stored=stored_steps(output.covariance_every, self.last)[: None if output.covariance else 0],
            own_entries=self.method.covariance_count() if output.covariance else 0,
        )

    def _open_recorder(self, run: str, cleanup: ExitStack) -> Recorder:
        layout = self.method.layout
        folder = self.request.folder
        contents = self._contents(run)
        if folder is None:
            return MemoryRecorder(self.team, layout, contents, self.method.covariance_places())
        if not self.done:
            self.discard_replaced = cleanup.enter_context(replacing(self.team, folder))
        recorder = FileRecorder(self.team, layout, contents, folder / RESULT, cleanup)
        recorder.open(self.method.covariance_places(), self.done)
        return recorder

    def _summary(self, meter: Meter, stopped: bool) -> dict[str, Any]:
        figures = scores(self.recorder.series, self.done)
        system = self.case.system
        folder = self.request.folder
        return {
            "method": self.choice.method,
            "reason": self.choice.reason,
            "filter": self.choice.settings,
            "states": system.states,
            "sensors": system.sensors,
            "steps": self.done,
            "first_step": self.first,
            "complete": self.done == self.case.steps,
            "stopped": stopped,
            "ranks": self.team.size,
            "oversubscribed": self.team.crowded,
            "output": None if folder is None else str(folder),
            **figures,
            **self.method.figures(self.stepper.belief),
            "setup_seconds": self.setup_seconds,
            **costs(self.team, meter, self.done - self.first),
        }
