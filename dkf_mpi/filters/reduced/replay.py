"""The online stage from the gains that an earlier run stored. It needs neither MPI nor PETSc."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dkf_mpi.arrays import Floats, Ints, listing
from dkf_mpi.errors import InputError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.gains import Gains
from dkf_mpi.filters.reduced.online import CoarseKalman, Gain


@dataclass(frozen=True, kw_only=True, eq=False)
class Replayed(Belief):
    #: the coarse estimate; under stationary gains, with the rows of its covariance below it
    coarse: Floats
    step: int = -1  # the last that is done

    def pack(self) -> Packed:
        return Packed({}, {"coarse": np.append(self.coarse, self.step)})

    def unpacked(self, packed: Packed) -> Self:
        flat = packed.shared["coarse"]
        return type(self)(coarse=flat[:-1].reshape(self.coarse.shape), step=int(flat[-1]), updated=True)


class Replay:
    """Nothing of fine size is touched until `lifted` is called."""

    def __init__(self, gains: Gains) -> None:
        self.gains = gains
        self.sensors, self.coarse = (gains.shape("prediction") or ())[-2:]
        self.stationary = gains.shape("resting") is not None
        #: whether the prior mean stays zero, so that the gains serve any number of steps
        self._resting = self.stationary and bool(gains.read("resting")[0])
        self._kalman = CoarseKalman(*map(gains.read, CoarseKalman._fields)) if self.stationary else None

    def initial(self) -> Replayed:
        return Replayed(coarse=np.zeros((1, self.coarse)) if self._kalman is None else self._kalman.initial())

    def advance(self, belief: Replayed, values: Floats) -> tuple[Replayed, Evidence]:
        """The prediction and the update of the next step."""
        gains = self.gains
        step = belief.step + 1
        if not self._covers(step):
            raise InputError(f"{gains.path}: its gains cover {gains.steps} steps. Design them for more.")
        if self._kalman is not None:
            prior = self._kalman.predict(belief.coarse) if step else belief.coarse
            coarse, evidence = self._kalman.update(prior, values - self._offset(step))
            return Replayed(coarse=coarse, step=step, updated=True), evidence
        gain = self._gain(step)
        if len(differing := np.flatnonzero(np.isnan(values) != (gain.whitening.diagonal() == 0))):
            raise InputError(
                f"{gains.path}: at step {step} its gains are for other gaps, in sensors {listing(differing)}. "
                "Design them on these observations, or with filter.stationary = true, which takes any gaps."
            )
        estimate, evidence = gain.apply(belief.coarse[0], values)
        return Replayed(coarse=estimate[None], step=step, updated=True), evidence

    def prediction(self, belief: Replayed) -> Floats:
        """Of the next row's values; NaN past the gains' end."""
        step = belief.step + 1
        if not self._covers(step):
            return np.full(self.sensors, np.nan)
        if self._kalman is None:
            return self._offset(step) + self.gains.read("prediction", step) @ belief.coarse[0]
        return self._offset(step) + self._kalman.prediction @ (self._kalman.transition @ belief.coarse[0])

    def coefficients(self, belief: Replayed) -> Floats:
        """Of the basis, for the departure from the prior mean."""
        _require_a_step(belief)
        return self.gains.read("coefficients", None if self.stationary else belief.step) @ belief.coarse[0]

    def lifted(self, belief: Replayed, states: slice) -> tuple[Floats, Floats]:
        """The mean and variance on the fine model."""
        _require_a_step(belief)
        gains = self.gains
        row = None if self._resting else gains.row_of(belief.step)
        lift = gains.read("lift", None if self.stationary else row, states)
        mean = lift @ belief.coarse[0] + (0 if self._resting else gains.read("prior_mean", row, states))
        if not self.stationary:
            return mean, gains.read("/variance", row, states)
        return mean, CoarseKalman.lifted_variance(belief.coarse, lift) + gains.read("unresolved", None, states)

    def covariance_with_noise(self, belief: Replayed, R: Floats, sensors: Ints, states: slice) -> Floats:
        """Of the mean on the fine model, with the noise of sensors that it has just used. R has their columns."""
        if self._kalman is not None:
            return self.gains.read("lift", None, states) @ self._kalman.covariance_with_noise(belief.coarse, sensors)
        return self.gains.read("lift", self.gains.row_of(belief.step), states) @ self._gain(belief.step).response(R)

    def _gain(self, step: int) -> Gain:
        return Gain(**{name: self.gains.read(name, step) for name in Gain.shapes(0, 0)})

    def _covers(self, step: int) -> bool:
        return self._resting or step < self.gains.steps

    def _offset(self, step: int) -> Floats | int:
        return 0 if self._resting else self.gains.read("offset", step)


def _require_a_step(belief: Replayed) -> None:
    if belief.step < 0:
        raise InputError("there is no estimate before the first step")
