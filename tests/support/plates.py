"""The exact filter on a diffusing plate of any size, as one regression on all its readings.

Cells that lie more cells inside than there are steps cannot feel the boundary. The covariance between any two of
them, at any two steps, is then one FFT of the kernel times powers of F's symbol.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse as sp

from support.regression import Regression

KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
}
DIFFUSION, DECAY, PROCESS, INITIAL, SENSOR = 0.15, 0.05, 0.1, 1.0, 0.04


@dataclass(frozen=True)
class Plate:
    side: int
    kernel: str
    length: float
    fraction: float
    steps: int = 5
    hole: int = 0  # the width of a square without sensors in the middle
    most_sensors: int = 1200  # beyond these, sensors and test cells keep to the middle of the plate

    def case(self, **filter_keys):
        noise = {"kernel": self.kernel, "length": self.length}
        H = sp.eye_array(self.side**2, format="csr")[self._sensors @ [self.side, 1]]
        return {
            "model": {"kind": "grid", "shape": [self.side] * 2, "diffusion": DIFFUSION, "decay": DECAY},
            "process_noise": {"variance": PROCESS} | noise,
            "initial": {"variance": INITIAL} | noise,
            "observations": {"H": H, "variance": SENSOR, "values": self._exact.values},
            "filter": {"method": "tiled"} | filter_keys,
            "output": {"covariance": False},
        }

    def errors(self, result):
        return self._exact.errors(result)

    @cached_property
    def _inside(self):
        width = int(min(self.side - 2 * self.steps, (self.most_sensors / self.fraction + self.hole**2) ** 0.5))
        along = (self.side - width) // 2 + np.arange(width)
        return np.stack(np.meshgrid(along, along, indexing="ij"), axis=-1).reshape(-1, 2)

    @cached_property
    def _sensors(self):
        allowed = self._inside[np.abs(self._inside - self.side / 2).max(axis=1) >= self.hole / 2]
        return np.random.default_rng(1).choice(allowed, max(1, round(self.fraction * len(allowed))), replace=False)

    @cached_property
    def _cells(self):
        return np.random.default_rng(2).choice(self._inside, min(1000, len(self._inside)), replace=False)

    @cached_property
    def _exact(self):
        lag = np.abs(scipy.fft.fftfreq(2 * self.side, 1 / (2 * self.side)))
        kernel = scipy.fft.rfft2(KERNELS[self.kernel](np.hypot(lag[:, None], lag) / self.length)).real
        bend = 4 * np.sin(np.pi * lag / (2 * self.side)) ** 2
        F = 1 - DECAY - DIFFUSION * (bend[:, None] + bend[: self.side + 1])

        sensors, cells, m = self._sensors, self._cells, len(self._sensors)
        joint = SENSOR * np.eye(self.steps * m)
        cross = np.zeros((self.steps, self.steps * m, len(cells)))
        variance = np.empty((self.steps, len(cells)))
        spectrum = INITIAL * kernel
        for earlier in range(self.steps):
            for later in range(earlier, self.steps):
                by_lag = scipy.fft.irfft2(F ** (later - earlier) * spectrum)
                rows, columns = (slice(step * m, (step + 1) * m) for step in (later, earlier))
                joint[rows, columns] += _between(by_lag, sensors, sensors)
                cross[later, columns] = _between(by_lag, sensors, cells)
                if later == earlier:
                    variance[later] = by_lag[0, 0]
            spectrum = F**2 * spectrum + PROCESS * kernel

        return Regression(cells @ [self.side, 1], joint, cross, variance)


def _between(by_lag, first, second):
    return by_lag[first[:, None, 0] - second[:, 0], first[:, None, 1] - second[:, 1]]
