"""What happens to a row between the data and the filter: the baseline, the outlier gate and withholding."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.arrays import Array, Flags, Floats
from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.quality import Status, gross_outliers
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.stride import Stride
from dkf_mpi.loop.shared_noise import SharedNoise
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team

FLAGS = {"flag_values": np.array(list(Status), np.int8), "flag_meanings": " ".join(s.name.lower() for s in Status)}


def beyond_gate(gate: float, innovation: Floats, variance: Floats, mean: Floats) -> Flags:
    return np.abs(innovation) > gate * np.sqrt(variance) + 1e-9 * abs(mean)


class Admitted(NamedTuple):
    """The rows of a stride, before the gate."""

    status: Array  # of the own sensors
    departures: Floats  # of their values from the baseline
    values: Floats  # for the filter
    gates: Floats


class Screen:
    """Works on this rank's own sensors. Everything here is collective."""

    def __init__(self, team: Team, case: Case, method: Method[Any], recording: bool) -> None:
        settings = case.settings
        self._team = team
        self._case = case
        self._method = method
        self.gate = settings.observations.gate
        self._readings = Readings(team, method.layout, case.system.structure, case.system.model)
        self.sensors = own = self._readings.sensors.owned
        self._deliver = Halo(team, self._readings.sensors, method.sensors)
        self._noise = Derived(lambda model: model.R.diagonal(own), "sensors")
        self._role = np.full(len(own), Status.USED, np.int8)
        self._role[np.isin(own, case.roles.withheld)] = Status.WITHHELD
        self._role[np.isin(own, case.roles.outside)] = Status.OUTSIDE
        self._keeps_innovations = recording and settings.output.innovations
        self.validates = recording and len(case.roles.withheld) > 0
        self._shared: Derived[SharedNoise] | None = None
        if self.validates and (groups := case.system.structure.sensor_groups) is not None:
            self._shared = Derived(lambda model: SharedNoise(method, model, groups, case.roles.withheld), "sensors")
        self._shapes = case.baseline.on_sensors(own) if case.baseline else np.zeros(0)
        self._row: dict[str, Array] = {}
        self._tables: dict[str, Array] | None = None
        self._admitted: Floats = np.full(len(own), np.nan)
        #: by step; where an entry is there already, it takes the gate's place
        self.verdicts: dict[int, Flags] | None = None

    @property
    def model(self) -> Model:
        """The one through which the latest row's values are to be read."""
        return self._readings.model

    def admit(self, step: int, model: Model, belief: Belief, values: Floats) -> Floats:
        """After the prediction. Takes the own sensors' values, and returns those that the filter is to use."""
        self._turn_to(step, model)
        status = np.where(np.isnan(values), np.int8(Status.MISSING), self._role)
        self._row |= {"status": status, "validation/value": values}
        baseline = self._case.baseline
        values = (baseline.transform(values) if baseline else values) - self._level
        rejected = None if self.verdicts is None else self.verdicts.get(step)
        gating = self.gate is not None and rejected is None
        if gating or self._keeps_innovations:
            mean, variance = self._method.predicted(belief, self._readings, insist=gating)
            innovation = np.where(status == Status.OUTSIDE, np.nan, values - mean)
            variance = variance + self._noise(model)
            self._row |= {"innovation": innovation, "innovation_variance": variance}
            if gating:
                assert self.gate is not None
                rejected = (status == Status.USED) & beyond_gate(self.gate, innovation, variance, mean)
        if rejected is not None:
            status[rejected] = Status.REJECTED
            if self.verdicts is not None:
                self.verdicts[step] = rejected
        self._admitted = np.where(status == Status.USED, values, np.nan)
        return self._deliver.gather(self._admitted)

    def admit_rows(self, first: int, values: Floats) -> Admitted:
        """As `admit`, for a stride, which applies the gate itself."""
        status = np.where(np.isnan(values), np.int8(Status.MISSING), self._role)
        if baseline := self._case.baseline:
            weights = baseline.weights_over(slice(first, first + len(values)))
            values = baseline.transform(values) - weights @ self._shapes.T
        gates = np.full(len(values), np.inf if self.gate is None else self.gate)
        if self.verdicts and (judged := [row for row in range(len(values)) if first + row in self.verdicts]):
            gates[judged] = np.inf
            status[judged] = np.where([self.verdicts[first + row] for row in judged], Status.REJECTED, status[judged])
        admitted = np.where(status == Status.USED, values, np.nan)
        return Admitted(status, values, self._deliver.gather(admitted.T).T, gates)

    def review_rows(self, first: int, admitted: Admitted, stride: Stride) -> None:
        """After a stride of one step or more. It leaves `tables`, and no `rows`."""
        count = len(stride.used)
        used = stride.used.take(self.sensors, axis=1)
        status = admitted.status[:count]
        status[(status == Status.USED) & np.isnan(used)] = Status.REJECTED
        if self.verdicts is not None:
            for row in np.flatnonzero(np.isfinite(admitted.gates[:count])).tolist():
                self.verdicts[first + row] = status[row] == Status.REJECTED
        self._tables = {"status": status, "admitted": used}
        if self._keeps_innovations:
            innovations = admitted.departures[:count] - stride.predicted.take(self.sensors, axis=1)
            self._tables["innovation"] = np.where(status == Status.OUTSIDE, np.nan, innovations)
            self._tables["innovation_variance"] = stride.innovation_variances.take(self.sensors, axis=1)
        self._row = {}
        self._admitted = used[-1]

    def tables(self) -> dict[str, Array]:
        """Of the own sensors, with a row for each step of the latest stride, or for the latest step. Not collective."""
        return self._tables or {name: row[None] for name, row in (self._row | {"admitted": self._admitted}).items()}

    def whole_tables(self) -> dict[str, Array]:
        """The extras' tables: whole on the first rank, and empty on the others."""
        tables = self.tables()
        return {name: self._to_leader.gather(tables[name].T).T for name in self.extras()}

    def completed(self, evidence: Evidence) -> Evidence:
        """That of the whole row, from the filter's."""
        return evidence

    def admitted(self) -> Floats:
        """The latest row as the filter got it, on an even run of the sensors."""
        return self._slabs[0][1].gather(self._admitted)

    def readmit(self, step: int, model: Model, admitted: Floats) -> Floats:
        """Goes back to an earlier row, given what `admitted` was then. Returns what `admit` did."""
        self._admitted = self._from_slab.gather(admitted)
        self._turn_to(step, model)
        return self._deliver.gather(self._admitted)

    def recall(self, result: Path, steps: int) -> None:
        """Before a resumed run: learns from its result what `readmit` needs beside its arguments."""

    def gross_outliers(self, steps: int, gate: float) -> dict[int, Flags]:
        """As `verdicts` on the first steps, the values that no model could explain."""
        case = self._case
        assert case.values is not None
        rows = np.array([case.values.row(step, self.sensors) for step in range(steps)])
        rows = case.baseline.transform(rows) if case.baseline else rows
        with warnings.catch_warnings(action="ignore"):  # of sensors without values
            low, high = np.nanquantile(rows, [0.1, 0.9], axis=0, method="nearest").reshape(2, rows.shape[1])
        return dict(enumerate(gross_outliers(rows, low, high, gate)))

    def review(self, belief: Belief) -> dict[str, float]:
        """After the update. Returns the row's own series."""
        self.validate(belief)
        return {"rejected": self._team.sum(np.sum(self._row["status"] == Status.REJECTED))[0]} if self.gate else {}

    def validate(self, belief: Belief) -> None:
        """Adds an updated or smoothed belief's estimates of the withheld readings to the row."""
        if self.validates:
            model = self._readings.model
            mean: Floats = self._readings.of(self._method.mean(belief)) + self._level
            variance: Floats = self._method.reading_variance(belief, self._readings) + self._noise(model)
            if self._shared is not None:
                self._shared(model).correct(belief, self.sensors, self.sensors[~np.isnan(self._admitted)], variance)
            if self._case.baseline:
                mean, variance = self._case.baseline.transform.of_reading(mean, variance)
            self._row |= {"validation/mean": mean, "validation/variance": variance}

    def extras(self) -> dict[str, Extra]:
        """The result's datasets with a value for each step and sensor."""
        every = (self._case.system.sensors,)
        withheld = (len(self._case.roles.withheld),)
        extras = {}
        if self._keeps_innovations:
            extras = dict.fromkeys(("innovation", "innovation_variance"), Extra("each", every, axes=("sensor",)))
            extras["status"] = Extra("each", every, axes=("sensor",), dtype=np.int8, attributes=FLAGS)
        for name in ("value", "mean", "variance", "baseline") if self.validates else ():
            extras[f"validation/{name}"] = Extra("each", withheld, axes=("withheld",))
        return extras

    def rows(self) -> dict[str, tuple[int, Array]]:
        """This rank's run of each extra's latest row, with its offset."""
        slabs = {name: self._slabs[name.startswith("validation/")] for name in self.extras() if name in self._row}
        return {name: (start, halo.gather(self._row[name])) for name, (start, halo) in slabs.items()}

    def _turn_to(self, step: int, model: Model) -> None:
        """Starts a row. Its level is what the sensors read beside H x."""
        self._readings.take(model)
        self._tables = None
        baseline = self._case.baseline
        self._level: Floats = np.zeros(len(self.sensors)) if model.offset is None else model.offset(self.sensors)
        if baseline is not None:
            self._level = self._shapes @ baseline.weights(step)
        self._row = {"validation/baseline": baseline.transform.inverse(self._level) if baseline else 0 * self._level}

    @cached_property
    def _to_leader(self) -> Halo:
        return Halo(self._team, self._readings.sensors, np.arange(self._case.system.sensors * self._team.leads))

    @cached_property
    def _from_slab(self) -> Halo:
        return Halo(self._team, even_runs(self._team, self._case.system.sensors), self.sensors)

    @cached_property
    def _slabs(self) -> list[tuple[int, Halo]]:
        team = self._team
        withheld = self._case.roles.withheld
        runs = even_runs(team, self._case.system.sensors).owned, withheld[even_runs(team, len(withheld)).owned]
        return [(team.exclusive_scan(len(run)), Halo(team, self._readings.sensors, run)) for run in runs]
