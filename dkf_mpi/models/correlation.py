"""Stationary correlation functions."""

import math
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Floats

_SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": math.inf}


@dataclass(frozen=True)
class Correlation:
    name: str
    length: float

    @property
    def smoothness(self) -> float:
        """Matérn's ν."""
        return _SMOOTHNESS[self.name]

    def __call__(self, distance: Floats) -> Floats:
        if self.name == "gaussian":
            return np.exp(-0.5 * (distance / self.length) ** 2)
        minus_r = distance * (-math.sqrt(2 * self.smoothness) / self.length)
        result = np.exp(minus_r)
        if self.name == "matern32":
            result *= 1 - minus_r
        elif self.name == "matern52":
            result *= 1 + minus_r * (minus_r * (1 / 3) - 1)
        return result

    def by_log_length(self, distance: Floats, correlation: Floats) -> Floats:
        """The derivative by the logarithm of the length, given the correlation at these distances."""
        if self.name == "gaussian":
            return (distance / self.length) ** 2 * correlation
        r = distance * (math.sqrt(2 * self.smoothness) / self.length)
        if self.name == "exponential":
            return r * correlation
        square = r * r
        return square * correlation / (1 + r if self.name == "matern32" else 3 + square / (1 + r))

    def reach(self, level: float) -> float:
        """A distance beyond which the correlation is below the level."""
        distances = self.length * np.arange(0.25, 50, 0.25)
        return float(distances[np.argmax(self(distances) < level)])
