"""A spatially invariant plant on the line, as exact rational functions of the spatial frequency λ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.polynomial.polynomial import polyval
from sympy import Poly, Rational

from dkf_mpi.case.keys.locality import LocalitySection, Spectrum
from dkf_mpi.errors import InputError

FREQUENCY = sympy.Symbol("frequency", real=True)


def polynomial(coefficients: list[float]) -> Poly:
    """Lowest power first. Each number is taken as the decimal that it prints as, so that 0.1² is 0.01."""
    return Poly([Rational(f"{value:.15g}") for value in reversed(coefficients)], FREQUENCY, domain="QQ")


def floats(exact: Poly) -> np.polynomial.Polynomial:
    return np.polynomial.Polynomial([float(value) for value in reversed(exact.all_coeffs())])


@dataclass(frozen=True)
class Ratio:
    """In lowest terms."""

    numerator: Poly
    denominator: Poly

    @classmethod
    def of(cls, numerator: Poly, denominator: Poly) -> "Ratio":
        return cls(*numerator.cancel(denominator, include=True))

    @property
    def degree(self) -> int:
        return int(self.numerator.degree() - self.denominator.degree())

    def __call__(self, frequency: Any) -> Any:
        numerator, denominator = self._coefficients
        return polyval(frequency, numerator) / polyval(frequency, denominator)

    @cached_property
    def _coefficients(self) -> tuple[Any, Any]:
        return floats(self.numerator).coef, floats(self.denominator).coef


@dataclass(frozen=True)
class Plant:
    dynamics: Poly  # the real part of the generator's symbol
    process: Ratio  # |B|²
    measurement: Ratio  # |G|²

    @classmethod
    def of(cls, section: LocalitySection) -> "Plant":
        dynamics, process, measurement = section.polynomials()
        plant = cls(_even("dynamics", dynamics), _spectrum("process", process), _spectrum("measurement", measurement))
        if plant.dynamics.degree() > 0 and plant.dynamics.LC() > 0:
            raise InputError(
                "locality.dynamics: not well posed: short waves grow without bound. The highest power needs a "
                "negative coefficient; diffusion is [0, 0, -1]."
            )
        if roots := plant.measurement.numerator.real_roots():
            raise InputError(
                f"locality.measurement_spectrum: it vanishes at the frequency {float(roots[-1]):.6g}, where the "
                "gain would have a real pole. Add some white noise."
            )
        if plant.error_degree > -2:
            raise InputError(
                "locality: the error variance is infinite: short waves are neither damped nor measured well enough. "
                "Add diffusion to the dynamics, or make the spectra fall with the frequency."
            )
        return plant

    @property
    def error_degree(self) -> float:
        """The power of λ with which the error's spectrum ends."""
        a = self.dynamics
        q = self.process.degree
        r = self.measurement.degree
        if a.is_zero:
            return (q + r) / 2
        return min(q - int(a.degree()), (q + r) / 2) if a.LC() < 0 else max(r, (q + r) / 2)


def _even(key: str, coefficients: list[float]) -> Poly:
    if any(coefficients[1::2]):
        raise InputError(
            f"locality.{key}: it has odd powers, but the spectra of real fields, and the real part of a real "
            "operator's symbol, are even. List the coefficients from the lowest power, zeros included."
        )
    return polynomial(coefficients)


def _spectrum(name: str, given: Spectrum) -> Ratio:
    key = f"{name}_spectrum"
    numerator = _even(f"{key}.numerator", given.numerator)
    denominator = _even(f"{key}.denominator", given.denominator)
    if numerator.is_zero or denominator.is_zero:
        raise InputError(f"locality.{key}: its numerator or denominator is zero. A spectrum must be positive.")
    ratio = Ratio.of(numerator, denominator)
    if poles := ratio.denominator.real_roots():
        raise InputError(f"locality.{key}: it has a real pole, at the frequency {float(poles[-1]):.6g}. Remove it.")
    changes_sign = any(power % 2 and factor.count_roots() for factor, power in ratio.numerator.sqf_list()[1])
    if changes_sign or ratio.numerator.LC() * ratio.denominator.LC() < 0:
        raise InputError(f"locality.{key}: it is negative at some frequencies. A spectrum must not be.")
    return ratio
