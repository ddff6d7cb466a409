"""What happens to a row between the data and the filter: the baseline, the outlier gate and withholding."""

from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Flags, Floats
from dkf_mpi.case.load import Case
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.method import Method
from dkf_mpi.loop.shared_noise import SharedNoise
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team


class Status(IntEnum):
    USED = 0
    MISSING = 1
    REJECTED = 2
    WITHHELD = 3
    OUTSIDE = 4


_FLAGS = {"flag_values": np.array(list(Status), np.int8), "flag_meanings": " ".join(s.name.lower() for s in Status)}


class Screen:
    """Works on this rank's own sensors. Everything here is collective."""

    def __init__(self, team: Team, case: Case, method: Method[Any], recording: bool) -> None:
        settings = case.settings
        self._team = team
        self._case = case
        self._method = method
        self.gate = settings.observations.gate
        self._readings = Readings(team, method.layout, case.system.model)
        self.sensors = own = self._readings.sensors.owned
        self._deliver = Halo(team, self._readings.sensors, method.sensors)
        self._noise = case.system.model.R.diagonal(own)
        self._role = np.full(len(own), Status.USED, np.int8)
        self._role[np.isin(own, case.roles.withheld)] = Status.WITHHELD
        self._role[np.isin(own, case.roles.outside)] = Status.OUTSIDE
        self._keeps_innovations = recording and settings.output.innovations
        self._validates = recording and len(case.roles.withheld) > 0
        self._shared = None
        if self._validates and (groups := case.system.structure.sensor_groups) is not None:
            self._shared = SharedNoise(method, case.system.model, groups, case.roles.withheld)
        self._shapes = case.baseline.on_sensors(own) if case.baseline else np.zeros(0)
        self._row: dict[str, Array] = {}
        self._admitted = np.full(len(own), np.nan)
        #: by step; where an entry is there already, it takes the gate's place
        self.verdicts: dict[int, Flags] | None = None

    def admit(self, step: int, belief: Belief, values: Floats) -> Floats:
        """After the prediction. Takes the own sensors' values, and returns those that the filter is to use."""
        level = self._level(step)
        status = np.where(np.isnan(values), np.int8(Status.MISSING), self._role)
        self._row = {"status": status, "validation/value": values, "validation/baseline": level}
        values = values - level
        rejected = None if self.verdicts is None else self.verdicts.get(step)
        gating = self.gate is not None and rejected is None
        if gating or self._keeps_innovations:
            mean, variance = self._method.predicted(belief, self._readings, insist=gating)
            innovation = np.where(status == Status.OUTSIDE, np.nan, values - mean)
            variance = variance + self._noise
            self._row |= {"innovation": innovation, "innovation_variance": variance}
            if gating:
                rejected = (status == Status.USED) & (
                    np.abs(innovation) > self.gate * np.sqrt(variance) + 1e-9 * abs(mean)
                )
        if rejected is not None:
            status[rejected] = Status.REJECTED
            if self.verdicts is not None:
                self.verdicts[step] = rejected
        self._admitted = np.where(status == Status.USED, values, np.nan)
        return self._deliver.gather(self._admitted)

    def admitted(self) -> Floats:
        """The latest row as the filter got it, on an even run of the sensors."""
        return self._slabs[0][1].gather(self._admitted)

    def readmit(self, step: int, admitted: Floats) -> Floats:
        """Goes back to an earlier row, given what `admitted` was then. Returns what `admit` did."""
        self._admitted = self._from_slab.gather(admitted)
        self._row = {"validation/baseline": self._level(step)}
        return self._deliver.gather(self._admitted)

    def review(self, belief: Belief) -> dict[str, float]:
        """After the update. Returns the row's own series."""
        self.validate(belief)
        return {"rejected": self._team.sum(np.sum(self._row["status"] == Status.REJECTED))[0]} if self.gate else {}

    def validate(self, belief: Belief) -> None:
        """Adds an updated or smoothed belief's estimates of the withheld readings to the row."""
        if self._validates:
            mean = self._readings.of(self._method.mean(belief)) + self._row["validation/baseline"]
            variance = self._method.reading_variance(belief, self._readings) + self._noise
            if self._shared is not None:
                self._shared.correct(belief, self.sensors, self.sensors[~np.isnan(self._admitted)], variance)
            self._row |= {"validation/mean": mean, "validation/variance": variance}

    def extras(self) -> dict[str, Extra]:
        """The result's datasets with a value for each step and sensor."""
        every = (self._case.system.sensors,)
        withheld = (len(self._case.roles.withheld),)
        extras = {}
        if self._keeps_innovations:
            extras = dict.fromkeys(("innovation", "innovation_variance"), Extra("each", every, axes=("sensor",)))
            extras["status"] = Extra("each", every, axes=("sensor",), dtype=np.int8, attributes=_FLAGS)
        for name in ("value", "mean", "variance", "baseline") if self._validates else ():
            extras[f"validation/{name}"] = Extra("each", withheld, axes=("withheld",))
        return extras

    def rows(self) -> dict[str, tuple[int, Array]]:
        """This rank's run of each extra's latest row, with its offset."""
        slabs = {name: self._slabs[name.startswith("validation/")] for name in self.extras() if name in self._row}
        return {name: (start, halo.gather(self._row[name])) for name, (start, halo) in slabs.items()}

    def _level(self, step: int) -> Floats:
        baseline = self._case.baseline
        return np.zeros(len(self.sensors)) if baseline is None else self._shapes @ baseline.weights(step)

    @cached_property
    def _from_slab(self) -> Halo:
        return Halo(self._team, even_runs(self._team, self._case.system.sensors), self.sensors)

    @cached_property
    def _slabs(self) -> list[tuple[int, Halo]]:
        team = self._team
        withheld = self._case.roles.withheld
        runs = even_runs(team, self._case.system.sensors).owned, withheld[even_runs(team, len(withheld)).owned]
        return [(team.exclusive_scan(len(run)), Halo(team, self._readings.sensors, run)) for run in runs]
