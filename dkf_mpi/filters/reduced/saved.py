"""The reduced filter from saved gains, as a method."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.errors import InputError
from dkf_mpi.filters.belief import Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.reduced.replay import Replay, Replayed
from dkf_mpi.models.model import Model
from dkf_mpi.models.readings import Readings


class SavedFilter(Method[Replayed]):
    def __init__(self, plan: Plan, replay: Replay) -> None:
        super().__init__(plan)
        self._replay = replay
        owned = self.layout.owned
        self._states = slice(owned[0], owned[-1] + 1) if len(owned) else slice(0, 0)
        self._lifted: tuple[Replayed, tuple[Floats, Floats]] | None = None

    def initial(self) -> Replayed:
        return self._replay.initial()

    def restore(self, read: Callable[[Packed], None]) -> Replayed:
        blank = self.initial()
        packed = blank.pack()
        read(packed)
        return blank.unpacked(packed)

    def mean(self, belief: Replayed) -> Floats:
        return self._fields(belief)[0]

    def variance(self, belief: Replayed) -> Floats:
        return self._fields(belief)[1]

    def predict(self, belief: Replayed, model: Model, inputs: Floats | None) -> Replayed:
        """The gains hold the prediction, so this only checks that they apply."""
        self.require_planned(model)
        _require_turn(belief.updated)
        gains = self._replay.gains
        step = belief.step + 1
        if inputs is not None and step < gains.steps and not np.array_equal(inputs, gains.read("inputs", step)):
            raise InputError(f"model.inputs: row {step - 1} is not the one that {gains.path} was designed for.")
        return replace(belief, updated=False)

    def update(self, belief: Replayed, model: Model, values: Floats) -> tuple[Replayed, Evidence]:
        self.require_planned(model)
        _require_turn(not belief.updated)
        with self.team.meter.phase("online"):
            return self._replay.advance(belief, values)

    def predicted(self, belief: Replayed, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        own = readings.sensors.owned
        return self._replay.prediction(belief)[own], np.full(len(own), np.nan)

    def covariance_with_noise(self, belief: Replayed, model: Model, states: Ints, sensors: Ints) -> Floats:
        R = model.R.block(self.sensors, sensors)
        rows = self._replay.covariance_with_noise(belief, R, sensors, self._states)
        return self.gathered(states, lambda own: rows[own])

    def _fields(self, belief: Replayed) -> tuple[Floats, Floats]:
        if not belief.updated:
            raise InputError("filter.gains: with saved gains, the fine fields are known only after an update")
        if self._lifted is None or self._lifted[0] is not belief:
            self._lifted = belief, self._replay.lifted(belief, self._states)
        return self._lifted[1]


def _require_turn(in_turn: bool) -> None:
    if not in_turn:
        raise InputError("filter.gains: with saved gains, update and predict must alternate, update first")
