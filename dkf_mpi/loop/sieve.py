"""The screen for readings that carry their places. It also seats them, and stands for the likelihood's remainder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Flags, Floats, Ints, distinct
from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.quality import Status, gross_outliers
from dkf_mpi.case.scattered.batch import Batch, Picked, values_in
from dkf_mpi.case.scattered.record import Scattered, batch_of
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.loop.screen import FLAGS, beyond_gate
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.model import Model
from dkf_mpi.models.probes import Probes
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.scene import rejected_readings

_NONE = np.zeros(0, np.int64)
_Runs = dict[str, tuple[int, Array]]


class Sieve:
    """Its methods are those of `Screen`. A rank judges the readings in its own cells. Everything is collective."""

    sensors = _NONE  # it takes nothing from the feed

    def __init__(self, team: Team, case: Case, scattered: Scattered, method: Method[Any], recording: bool) -> None:
        self._team = team
        self._baseline = case.baseline
        self._system = case.system
        self._outline = scattered.outline
        self._method = method
        self.gate = case.settings.observations.gate
        self._cells = cells = scattered.outline.cells
        self._probes = Probes(team, method.layout, cells)
        self._needed = distinct(np.append(cells.of_seats(method.sensors), self._probes.own))
        self._is_own = np.isin(np.arange(len(cells.corners)), self._probes.own)
        self._keeps_innovations = recording and case.settings.output.innovations
        self.validates = recording and case.settings.validation is not None
        self.verdicts: dict[int, Flags] | None = None
        #: by step, the numbers of the readings that the gate has kept out
        self._rejected: dict[int, Ints] = {}
        #: by dataset, for this rank's readings and for the withheld among them
        self._row: dict[str, Floats] = {}
        self._review: dict[str, Floats] = {}
        self._step: int | None = None
        self._remainder = np.zeros(3)
        self.model = case.system.model

    def admit(self, step: int, model: Model, belief: Belief, values: Floats) -> Floats:
        batch = self._turn_to(step, model)
        rejected = None if self.verdicts is None else self.verdicts.get(step)
        gating = self.gate is not None and rejected is None
        own = self._own
        if gating or self._keeps_innovations:
            self._probes.take(own.cells, own.weights, batch.occupied)
            mean = self._probes.of(self._method.mean(belief))
            innovation = self._departures(own) - mean
            variance = self._method.probed(belief, self._probes, insist=gating) + own.variances
            self._row = {"innovation": innovation, "innovation_variance": variance}
            if gating:
                assert self.gate is not None
                rejected = (own.status == Status.USED) & beyond_gate(self.gate, innovation, variance, mean)
        if self.gate is not None and rejected is not None:
            self._rejected[step] = np.sort(self._team.allgatherv(own.numbers[rejected]))
            if self.verdicts is not None:
                self.verdicts[step] = rejected
        return self._seated(step)

    def completed(self, evidence: Evidence) -> Evidence:
        count, log_determinant, chi_square = self._team.sum(*self._remainder)
        return Evidence(
            evidence.values + int(count), evidence.log_determinant + log_determinant, evidence.chi_square + chi_square
        )

    def admitted(self) -> Floats:
        """Nothing, since the readings can be had again."""
        return np.zeros(0)

    def readmit(self, step: int, model: Model, admitted: Floats) -> Floats:
        self._turn_to(step, model)
        return self._seated(step)

    def recall(self, result: Path, steps: int) -> None:
        if self.gate is not None:
            starts = self._outline.starts[: steps + 1]
            rejected = self._team.on_leader(lambda: rejected_readings(result, int(starts[-1])))
            parts = np.split(rejected, np.searchsorted(rejected, starts[1:-1]))
            self._rejected = {step: part - starts[step] for step, part in enumerate(parts)}

    def gross_outliers(self, steps: int, gate: float) -> dict[int, Flags]:
        """All readings count as one sensor's."""
        scale = self._baseline.transform if self._baseline else lambda values: values
        low, high = scale(self._outline.deciles)
        own = (batch_of(self._system.model_at(step)).within(self._probes.own) for step in range(steps))
        return {
            step: (each.status == Status.USED) & gross_outliers(scale(each.values), low, high, gate)
            for step, each in enumerate(own)
        }

    def review(self, belief: Belief) -> dict[str, float]:
        self.validate(belief)
        return {"rejected": len(batch_of(self.model).rejected)} if self.gate else {}

    def validate(self, belief: Belief) -> None:
        if self.validates:
            withheld = self._own.only(self._own.status == Status.WITHHELD)
            self._probes.take(withheld.cells, withheld.weights, batch_of(self.model).occupied)
            level = self._level(withheld)
            mean: Floats = self._probes.of(self._method.mean(belief)) + level
            variance: Floats = self._method.probed(belief, self._probes) + withheld.variances
            if self._baseline:
                mean, variance = self._baseline.transform.of_reading(mean, variance)
                level = self._baseline.transform.inverse(level)
            self._review = {"validation/mean": mean, "validation/variance": variance, "validation/baseline": level}

    def extras(self) -> dict[str, Extra]:
        every = Extra("each", (), axes=("reading",), starts=self._outline.starts)
        withheld = Extra("each", (), axes=("withheld",), starts=self._outline.withheld_starts)
        extras = {}
        if self._keeps_innovations or self.gate:
            extras["status"] = every._replace(dtype=np.int8, attributes=FLAGS)
        if self._keeps_innovations:
            axes = len(self._system.geometry.axis_names)
            extras |= dict.fromkeys(("innovation", "innovation_variance", "readings/value"), every)
            extras |= dict.fromkeys(("readings/step", "readings/row"), every._replace(dtype=np.int64))
            extras["readings/place"] = every._replace(shape=(axes,), axes=("reading", "readings/axis"))
        if self.validates:
            extras |= {f"validation/{name}": withheld for name in ("value", "mean", "variance", "baseline")}
            extras |= dict.fromkeys(("validation/step", "validation/row"), withheld._replace(dtype=np.int64))
        return extras

    def rows(self) -> _Runs:
        if self._step is None:
            return {}
        batch = batch_of(self.model)
        status = batch.columns["status"]
        runs: _Runs = {}
        if self._keeps_innovations or self.gate:
            part = self._run_of(len(status))
            found = self._in_runs(self._row, self._own.numbers, len(status)) | self._described("readings", part)
            found["readings/place"] = batch.columns["place"][part]
            found["status"] = np.where(np.isin(part, batch.rejected), np.int8(Status.REJECTED), status[part])
            runs |= self._at_offsets(found, self._outline.starts, len(status))
        if self.validates:
            withheld = np.flatnonzero(status == Status.WITHHELD)
            own = np.searchsorted(withheld, self._own.numbers[self._own.status == Status.WITHHELD])
            found = self._in_runs(self._review, own, len(withheld))
            found |= self._described("validation", withheld[self._run_of(len(withheld))])
            runs |= self._at_offsets(found, self._outline.withheld_starts, len(withheld))
        return runs

    def _turn_to(self, step: int, model: Model) -> Batch:
        self._step = step
        self.model = model
        self._row = {}
        self._near = batch_of(model).within(self._needed)
        self._own = self._near.only(self._is_own[self._near.cells])
        return batch_of(model)

    def _seated(self, step: int) -> Floats:
        """Takes the rejected readings out of the model, and returns the values of the method's seats."""
        batch = batch_of(self.model)
        heard = self._near.only(self._near.status == Status.USED)
        if len(rejected := self._rejected.get(step, _NONE)):
            batch = batch.without(rejected)
            heard = heard.only(~np.isin(heard.numbers, rejected))
            revision = self.model.revision._replace(sensors=(self.model.revision.sensors, rejected.tobytes()))
            self.model = replace(self.model, H=batch, revision=revision)
        seated = batch.seated(heard, self._departures(heard))
        variances = heard.variances[self._is_own[heard.cells]]
        seats = np.sum(self._is_own[self._cells.of_seats(seated.seats)])
        self._remainder = np.array(
            [
                len(variances) - seats,
                np.log(variances).sum() - seats * np.log(batch.variance),
                seated.remainders[self._is_own[seated.crowded]].sum() / batch.variance,
            ]
        )
        return values_in(self._method.sensors, seated)

    def _level(self, picked: Picked) -> Floats:
        if self._baseline is None or self._step is None:
            return np.zeros(len(picked.cells))
        shapes = self._baseline.through(self._cells.matrix(picked.cells, picked.weights))
        return shapes @ self._baseline.weights(self._step)

    def _departures(self, picked: Picked) -> Floats:
        """From the baseline, on the model's scale."""
        return self._baseline.transform(picked.values) - self._level(picked) if self._baseline else picked.values

    def _run_of(self, count: int) -> Ints:
        return np.arange(*even_bounds(count, self._team.size)[self._team.rank : self._team.rank + 2])

    def _described(self, group: str, numbers: Ints) -> dict[str, Array]:
        columns = batch_of(self.model).columns
        found = {f"{group}/{name}": columns[name][numbers] for name in ("row", "value")}
        return found | {f"{group}/step": np.full(len(numbers), self._step)}

    def _in_runs(self, found: dict[str, Floats], places: Ints, count: int) -> dict[str, Array]:
        """From what each rank has found at some places among so many, this rank's run; NaN where none has any."""
        if not found:
            return {}
        team = self._team
        bounds = even_bounds(count, team.size)
        owners = np.searchsorted(bounds, places, "right") - 1
        table = np.stack(list(found.values()))
        letters = {int(rank): (places[owners == rank], table[:, owners == rank]) for rank in distinct(owners)}
        kept = [letters.pop(team.rank)] if team.rank in letters else []
        run = np.full((len(found), bounds[team.rank + 1] - bounds[team.rank]), np.nan)
        for at, values in (*kept, *team.sparse_all_to_all(letters).values()):
            run[:, at - bounds[team.rank]] = values
        return dict(zip(found, run, strict=True))

    def _at_offsets(self, runs: dict[str, Array], starts: Ints, count: int) -> _Runs:
        first = int(starts[self._step] + even_bounds(count, self._team.size)[self._team.rank])
        return {name: (first * int(np.prod(run.shape[1:])), run) for name, run in runs.items()}
