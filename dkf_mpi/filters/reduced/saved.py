"""The online stage from the gains that an earlier run stored."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dkf_mpi.arrays import Array, Floats, as_slice, listing
from dkf_mpi.errors import InputError
from dkf_mpi.filters.base import DiagonalFilter
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.reduced.online import CoarseKalman, Gain
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.gains import ReducedGains


class Replay:
    """Steps through saved gains. Nothing of fine size is touched until `lifted` is called."""

    def __init__(self, gains: ReducedGains) -> None:
        self.gains, self.step = gains, -1  # the last step done
        self._estimate = np.zeros(gains.coarse)
        self._kalman = None
        if gains.stationary:
            names = ("transition", "noise", "prediction", "sensor_noise", "prior")
            self._kalman = CoarseKalman(*(gains.read(name) for name in names))

    @property
    def estimate(self) -> Floats:
        return self._estimate if self._kalman is None else self._kalman.estimate

    def advance(self, values: Floats) -> Evidence:
        gains = self.gains
        step = self.step + 1
        if step >= gains.steps and not gains.resting:
            raise InputError(f"{gains.path}: its gains cover {gains.steps} steps. Design them for more.")
        if self._kalman is not None:
            if step:
                self._kalman.predict()
            evidence = self._kalman.update(values - (0 if gains.resting else gains.read("offset", step)))
        else:
            gain = Gain(**{name: gains.read(name, step) for name in Gain.shapes(0, 0)})
            if len(differing := np.flatnonzero(np.isnan(values) != (gain.whitening.diagonal() == 0))):
                raise InputError(
                    f"{gains.path}: at step {step} its gains are for other gaps, in sensors {listing(differing)}. "
                    "Design them on these observations, or with filter.stationary = true, which takes any gaps."
                )
            self._estimate, evidence = gain.apply(self._estimate, values)
        self.step = step
        return evidence

    def prediction(self) -> Floats:
        """Of the next row's values; NaN past the gains' end."""
        gains = self.gains
        step = self.step + 1
        kalman = self._kalman
        if step >= gains.steps and not gains.resting:
            return np.full(gains.sensors, np.nan)
        offset = 0 if gains.resting else gains.read("offset", step)
        if kalman is None:
            return offset + gains.read("prediction", step) @ self.estimate
        return offset + kalman.prediction @ (kalman.transition @ self.estimate)

    def coefficients(self) -> Floats:
        """Of the basis, for the departure from the prior mean."""
        return self._after_a_step().read("coefficients", None if self._kalman else self.step) @ self.estimate

    def lifted(self, states: slice) -> tuple[Floats, Floats]:
        """The mean and variance on the fine model."""
        gains = self._after_a_step()
        row = None if gains.resting else gains.row_of(self.step)
        prior_mean = 0 if gains.resting else gains.read("prior_mean", row, states)
        if self._kalman is None:
            return prior_mean + gains.read("lift", row, states) @ self.estimate, gains.read("/variance", row, states)
        lift = gains.read("lift", None, states)
        return prior_mean + lift @ self.estimate, self._kalman.lifted_variance(lift) + gains.read(
            "unresolved", None, states
        )

    def _after_a_step(self) -> ReducedGains:
        if self.step < 0:
            raise InputError("there is no estimate before the first step")
        return self.gains

    def state(self) -> Floats:
        coarse = self._estimate if self._kalman is None else self._kalman.state().ravel()
        return np.append(coarse, self.step)

    def restore(self, state: Floats) -> None:
        self.step = int(state[-1])
        if self._kalman is None:
            self._estimate = state[:-1]
        else:
            self._kalman.restore(state[:-1].reshape(-1, self.gains.coarse))


class SavedFilter(DiagonalFilter):
    def __init__(self, team: Team, layout: Layout, gains: ReducedGains) -> None:
        self._team = team
        self.layout = layout
        self.sensors = np.arange(gains.sensors)
        self._replay = Replay(gains)
        self._predicted = True
        self._lifted: tuple[int, tuple[Floats, Floats]] | None = None

    @property
    def mean(self) -> Floats:
        return self._fields()[0]

    @property
    def variance(self) -> Floats:
        return self._fields()[1]

    def predict(self, inputs: Floats | None) -> None:
        gains = self._replay.gains
        step = self._replay.step + 1
        with self._in_turn(predicted=False):
            if inputs is not None and step < gains.steps and not np.array_equal(inputs, gains.read("inputs", step)):
                raise InputError(f"model.inputs: row {step - 1} is not the one that {gains.path} was designed for.")

    def update(self, values: Floats) -> Evidence:
        with self._in_turn(predicted=True), self._team.meter.phase("online"):
            return self._replay.advance(values)

    def predicted(self, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        own = readings.sensors.owned
        return self._replay.prediction()[own], np.full(len(own), np.nan)

    def snapshot(self) -> dict[str, Array]:
        self._saved = self._replay.state()[: None if self._team.leads else 0]
        return {"coarse": self._saved}

    def restored(self) -> None:
        self._replay.restore(self._team.broadcast(self._saved))
        self._predicted = False

    @contextmanager
    def _in_turn(self, predicted: bool) -> Iterator[None]:
        if self._predicted != predicted:
            raise InputError("filter.gains: with saved gains, update and predict must alternate, update first")
        yield
        self._predicted = not predicted

    def _fields(self) -> tuple[Floats, Floats]:
        if self._predicted:
            raise InputError("filter.gains: with saved gains, the fine fields are known only after an update")
        if self._lifted is None or self._lifted[0] != self._replay.step:
            states = as_slice(self.layout.owned)
            self._lifted = self._replay.step, self._replay.lifted(states if isinstance(states, slice) else slice(0, 0))
        return self._lifted[1]
