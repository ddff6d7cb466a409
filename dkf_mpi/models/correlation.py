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
        r = distance * (math.sqrt(2 * self.smoothness) / self.length)
        if self.name == "exponential":
            return np.exp(-r)
        return (1 + r if self.name == "matern32" else 1 + r + r * r / 3) * np.exp(-r)

    def reach(self, level: float) -> float:
        """A distance beyond which the correlation is below the level."""
        distances = self.length * np.arange(0.25, 50, 0.25)
        return float(distances[np.argmax(self(distances) < level)])
