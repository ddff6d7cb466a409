"""The exact filter and smoother on a drifting, diffusing plate of any size, as one regression on all its readings.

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
    velocity: tuple[float, float] = (0.0, 0.0)  # neither part negative
    forecast: int = 0  # steps; with any, the case also smooths and summarises the regions

    def case(self, **filter_keys):
        noise = {"kernel": self.kernel, "length": self.length}
        H = sp.eye_array(self.side**2, format="csr")[self._sensors @ [self.side, 1]]
        regions = sp.csr_array(self._regions.reshape(-1, self.side**2))
        beyond = {"smooth": True, "forecast": self.forecast, "summaries": regions}
        transport = {"diffusion": DIFFUSION, "decay": DECAY, "velocity": list(self.velocity)}
        return {
            "model": {"kind": "grid", "shape": [self.side] * 2} | transport,
            "process_noise": {"variance": PROCESS} | noise,
            "initial": {"variance": INITIAL} | noise,
            "observations": {"H": H, "variance": SENSOR, "values": self.exact.values},
            "filter": {"method": "tiled"} | filter_keys,
            "output": {"covariance": False} | (beyond if self.forecast else {}),
        }

    def errors(self, result):
        return self.exact.errors(result)

    @cached_property
    def _inside(self):
        width = int(
            min(self.side - 2 * (self.steps + self.forecast), (self.most_sensors / self.fraction + self.hole**2) ** 0.5)
        )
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
    def _regions(self):
        """The weights of means: over all cells inside, half of them, a line, and squares of several sizes."""
        first, last = self._inside.min(), self._inside.max() + 1
        width = last - first
        boxes = [(0, width, 0, width), (0, width // 2, 0, width), (width // 3, 1, 0, width)]
        for size in (width // 3, width // 8, 3):
            boxes += [
                (row, size, column, size)
                for row, column in np.random.default_rng(size).integers(width - size, size=(3, 2))
            ]
        weights = np.zeros((len(boxes), self.side, self.side))
        for weight, (row, height, column, breadth) in zip(weights, boxes, strict=True):
            weight[first + row :, first + column :][:height, :breadth] = 1 / (height * breadth)
        return weights

    @cached_property
    def exact(self):
        lag = np.abs(scipy.fft.fftfreq(2 * self.side, 1 / (2 * self.side)))
        kernel = scipy.fft.rfft2(KERNELS[self.kernel](np.hypot(lag[:, None], lag) / self.length)).real
        bend = 4 * np.sin(np.pi * lag / (2 * self.side)) ** 2
        F = 1 - DECAY - DIFFUSION * (bend[:, None] + bend[: self.side + 1])
        upwind = np.exp(-2j * np.pi * scipy.fft.fftfreq(2 * self.side)) - 1
        F = F + self.velocity[0] * upwind[:, None] + self.velocity[1] * upwind[: self.side + 1]

        regions = self._regions[: None if self.forecast else 0]
        transforms = scipy.fft.rfft2(regions, (2 * self.side, 2 * self.side))

        sensors, cells, m = self._sensors, self._cells, len(self._sensors)
        steps = self.steps + self.forecast
        joint = SENSOR * np.eye(self.steps * m)
        cross = np.zeros((steps, self.steps, m, len(cells) + len(regions)))
        variance = np.empty((steps, cross.shape[-1]))

        def with_sensors(spectrum):
            """Their covariance with the cells and the regions, from its spectrum."""
            with_regions = scipy.fft.irfft2(spectrum * transforms)[:, *sensors.T]
            return np.hstack([_between(scipy.fft.irfft2(spectrum), sensors, cells), with_regions.T])

        spectrum = INITIAL * kernel
        for earlier in range(steps):
            of_regions = scipy.fft.irfft2(spectrum * transforms)[:, : self.side, : self.side]
            variance[earlier, : len(cells)] = scipy.fft.irfft2(spectrum)[0, 0]
            variance[earlier, len(cells) :] = np.sum(of_regions * regions, axis=(1, 2))
            for later in range(earlier, steps):
                between_steps = F ** (later - earlier) * spectrum
                if earlier < self.steps:
                    cross[later, earlier] = with_sensors(between_steps.conj())
                if later < self.steps:
                    cross[earlier, later] = with_sensors(between_steps)
                    rows, columns = (slice(step * m, (step + 1) * m) for step in (later, earlier))
                    joint[rows, columns] += _between(scipy.fft.irfft2(between_steps), sensors, sensors)
            spectrum = np.abs(F) ** 2 * spectrum + PROCESS * kernel

        cross = cross.reshape(steps, len(joint), -1)
        return Regression(cells @ [self.side, 1], joint, cross, variance, self.forecast)


def _between(by_lag, first, second):
    return by_lag[first[:, None, 0] - second[:, 0], first[:, None, 1] - second[:, 1]]
