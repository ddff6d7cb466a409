"""The Kalman gain of a spatially invariant plant: its symbol, its kernel, and how fast that decays.

With dynamics a and spectra q and r, equation 8 gives the gain L = a + √(a² + q/r) and the error's spectrum r L.
"""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from scipy.integrate import quad

from dkf_mpi.analysis.locality.plant import Plant, Ratio, floats
from dkf_mpi.arrays import Array, Floats

_MATCHED = 1e-12  # relative misfit of the matching condition that rounding of the input explains
_COINCIDENT = 3e-6  # the distance by which such a misfit splits a double root
_KERNEL_POINTS = 2**19


class Theory:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.dynamics = floats(plant.dynamics)
        q = plant.process
        r = plant.measurement
        self._signal = Ratio.of(q.numerator * r.denominator, q.denominator * r.numerator)  # q / r
        self._radicand = plant.dynamics**2 * self._signal.denominator + self._signal.numerator

    def gain(self, frequency: Any) -> Any:
        a = self.dynamics(frequency)
        signal = self._signal(frequency)
        root = np.hypot(a, np.sqrt(signal))
        return np.where(a < 0, signal / np.maximum(root + np.abs(a), 1e-300), a + root)  # without cancellation

    def error_spectrum(self, frequency: Any) -> Any:
        return self.plant.measurement(frequency) * self.gain(frequency)

    @cached_property
    def matching_constant(self) -> float | None:
        """The ℓ with q = ℓ (ℓ − 2a) r at all frequencies, if there is one. The gain is then ℓ everywhere."""
        level = float(self.gain(0.0))
        denominator = floats(self._signal.denominator)
        sides = floats(self._signal.numerator), level**2 * denominator, 2 * level * self.dynamics * denominator
        size = max(len(side.coef) for side in sides)
        signal, constant, damped = (np.pad(np.asarray(side.coef, float), (0, size - len(side.coef))) for side in sides)
        allowed = _MATCHED * (np.abs(signal) + np.abs(constant) + np.abs(damped))
        return level if level > 0 and np.all(np.abs(signal - constant + damped) <= allowed) else None

    @cached_property
    def branch_points(self) -> Array:
        """In the plane of z = iλ. A root of even multiplicity is none, unless it makes a kink on the real line."""
        if self.matching_constant is not None:
            return np.zeros(0, complex)
        points = []
        for factor, power in self._radicand.sqf_list()[1]:
            roots = floats(factor).roots().astype(complex)
            real = np.abs(roots.imag) <= 1e-12 * np.abs(roots)
            points += list(roots if power % 2 else roots[real & (power % 4 == 2)])
        twins = [p for p, other in itertools.permutations(points, 2) if abs(p - other) < _COINCIDENT * abs(p)]
        return 1j * np.array([point for point in points if point not in twins], complex)

    @cached_property
    def poles(self) -> Array:
        """Of q / r, in the same plane. They limit the decay whatever their multiplicity."""
        return 1j * floats(self._signal.denominator.sqf_part()).roots().astype(complex)

    @cached_property
    def decay_rate(self) -> float | None:
        """Equation 50; None if the gain is a point distribution."""
        singular = np.concatenate([self.branch_points, self.poles])
        return float(np.abs(singular.real).min()) if len(singular) and self.matching_constant is None else None

    @property
    def information_length(self) -> float | None:
        """The paper's l*: where the highest derivative balances the noises' ratio at long waves."""
        order = self.dynamics.degree()
        signal = self._signal(0.0)
        return float((2 * abs(self.dynamics.coef[-1]) / np.sqrt(signal)) ** (1 / order)) if order and signal else None

    @cached_property
    def scales(self) -> Floats:
        """The frequencies at which the symbols bend, sorted."""
        plant = self.plant
        parts = self._radicand, self._signal.denominator, plant.measurement.numerator, plant.measurement.denominator
        roots = np.concatenate([floats(part.sqf_part()).roots() for part in parts])
        sizes = np.concatenate([np.abs(roots), np.abs(roots.real[np.abs(roots.real) > np.abs(roots.imag)])])
        return np.unique(sizes[sizes > 0]) if np.any(sizes > 0) else np.ones(1)

    @cached_property
    def error_variance(self) -> float:
        top = self.scales[-1]
        edges = np.unique(np.concatenate([[0], np.geomspace(self.scales[0] / 8, 8 * top, 25), self.scales]))
        body = sum(_integral(self.error_spectrum, *span) for span in itertools.pairwise(edges))
        tail = _integral(lambda u: self.error_spectrum(edges[-1] / u) * edges[-1] / u**2, 0, 1)
        return (body + tail) / np.pi

    @cached_property
    def dirac(self) -> float | None:
        """The weight of the gain's point at the origin; None if the symbol grows, as that of a derivative does."""
        degree = self.plant.error_degree - self.plant.measurement.degree
        return None if degree > 0 else 0.0 if degree < 0 else float(self.gain(1e8 * self.scales[-1]))

    @cached_property
    def kernel(self) -> tuple[Floats, Floats] | None:
        return self.kernel_on(_KERNEL_POINTS)

    def kernel_on(self, points: int) -> tuple[Floats, Floats] | None:
        """Distances from 0 on, and the gain's kernel there without its Dirac part."""
        if self.dirac is None:
            return None
        extent = max(40 / (self.decay_rate or self.scales[0]), 40 / self.scales[-1])
        x = np.linspace(0, extent, points + 1)
        return x, scipy.fft.dct(self.gain(_frequencies(x)) - self.dirac, 1) / (2 * extent)

    def cut_off(self, radius: float) -> dict[str, Any]:
        """The filter whose gain ignores measurements beyond the radius."""
        assert self.kernel is not None and self.dirac is not None
        x, kernel = self.kernel
        frequency = _frequencies(x)
        inside = np.clip((radius - x) / x[1] + 0.5, 0, 1)
        inside[0] = min(1, 2 * radius / x[1])
        gain = self.dirac + scipy.fft.dct(kernel * inside, 1) * x[1]
        damping = gain - self.dynamics(frequency)
        facts = {"radius": radius, "stable": bool(damping.min() > 0), "slowest_decay": float(damping.min())}
        if not facts["stable"]:
            return facts | {"error_variance": None, "excess": None}
        added = self.plant.measurement(frequency) * (gain - self.gain(frequency)) ** 2 / (2 * damping)
        extra = float(np.trapezoid(added, frequency) / np.pi)
        return facts | {"error_variance": self.error_variance + extra, "excess": extra / self.error_variance}


def _frequencies(x: Floats) -> Floats:
    return np.arange(len(x)) * np.pi / x[-1]


def _integral(function: Any, low: float, high: float) -> float:
    return quad(function, low, high, epsabs=0, epsrel=1e-10, limit=200, full_output=True)[0]
