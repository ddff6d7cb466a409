"""A change of the readings' scale, on which they are more nearly Gaussian, and the way back to their units."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dkf_mpi.arrays import Flags, Floats


@dataclass(frozen=True)
class Transform:
    """The model describes kind(reading + shift). Back in their units, the field is the mean of a reading."""

    kind: str = "none"  # or "sqrt" or "log"
    shift: float = 0.0
    noise: float = 0.0  # a usual sensor's variance, on the model's scale

    def __call__(self, readings: Floats) -> Floats:
        if self.kind == "none":
            return readings
        return np.sqrt(readings + self.shift) if self.kind == "sqrt" else np.log(readings + self.shift)

    def refuses(self, readings: Floats) -> Flags:
        return readings + self.shift < 0 if self.kind == "sqrt" else readings + self.shift <= 0

    def inverse(self, values: Floats) -> Floats:
        if self.kind == "none":
            return values
        return (np.maximum(values, 0) ** 2 if self.kind == "sqrt" else np.exp(values)) - self.shift

    def of_reading(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance in the readings' units, from those of a reading on the model's scale."""
        if self.kind == "none":
            return mean, variance
        if self.kind == "log":
            level = np.exp(mean + variance / 2)
            return level - self.shift, level**2 * np.expm1(variance)
        deviation = np.sqrt(np.maximum(variance, 1e-200))
        ratio = np.clip(mean / deviation, -40, 40)
        above = ndtr(ratio)
        edge = mean * deviation * np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
        square = mean**2
        second = np.maximum((square + variance) * above + edge, 0)
        fourth = (square**2 + 6 * square * variance + 3 * variance**2) * above + (square + 5 * variance) * edge
        return second - self.shift, np.maximum(fourth - second**2, 0)

    def scatter(self, mean: Floats, variance: Floats) -> Floats:
        """The variance of a reading about a field of this mean and variance, all in the readings' units."""
        level = mean + self.shift
        if self.kind == "log":
            return (level**2 + variance) * np.expm1(self.noise)
        if self.kind == "sqrt":
            return self.noise * np.maximum(4 * level - 2 * self.noise, 2 * level)
        return np.full_like(mean, self.noise)

    def of_field(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The same for the field."""
        if self.kind == "log":
            return self.of_reading(mean + self.noise / 2, variance)
        if self.kind == "none":
            return mean, variance
        return self.of_reading(mean, variance + self.noise)[0], self.of_reading(mean, variance)[1]
