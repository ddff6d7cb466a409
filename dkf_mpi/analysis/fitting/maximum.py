"""Finds a smooth function's maximum within bounds, checks it, and measures the curvature there."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from dkf_mpi.arrays import Flags, Floats

_CLOSE = 0.005  # in log-likelihood: a tenth of a standard error
_STEP = 0.01  # of the finite differences
_FLAT = 1e-3  # curvature, which is a standard error of 30


@dataclass(frozen=True)
class Maximum:
    at: Floats
    value: float
    converged: bool
    at_bound: Flags
    #: the inverse of the curvature; NaN for a coordinate at a bound, or one that the data do not determine
    covariance: Floats


def maximise(function: Callable[[Floats], float], start: Floats, low: Floats, high: Floats, budget: int) -> Maximum:
    """COBYQA needs no gradient and steps back from invalid points. Newton's steps then check and polish its answer."""
    at = start
    top = function(start)
    for radius in (1.0, 0.2):
        options = {"maxfev": max(budget, 1), "initial_tr_radius": radius, "final_tr_radius": 2e-3}
        found = minimize(_as_loss(function, top), at, method="COBYQA", bounds=Bounds(low, high), options=options)
        at = max(at, np.clip(found.x, low, high), key=function)
        budget = budget - found.nfev
        for _ in range(4):
            at, at_bound = _to_bounds(function, at, low, high)
            gradient, curvature = _derivatives(function, at, ~at_bound)
            covariance, step, concave = _newton(gradient, curvature, ~at_bound)
            outcome = Maximum(at, function(at), bool(concave and gradient @ step / 2 < _CLOSE), at_bound, covariance)
            tried = (np.clip(at + share * step, low, high) for share in (1, 0.3, 0.1))
            if outcome.converged or budget <= 0:
                return outcome
            if (better := next((point for point in tried if function(point) > outcome.value), None)) is None:
                break
            at = better
    return outcome


def _as_loss(function: Callable[[Floats], float], top: float) -> Callable[[Floats], float]:
    """Far below the start the values are compressed, or one wild point would spoil the quadratic model."""
    scale = max(abs(top), 10.0)

    def loss(at: Floats) -> float:
        fall = min(top - function(at), 1e3 * scale)
        return fall if fall <= 0 else scale * math.log1p(fall / scale)

    return loss


def _to_bounds(function: Callable[[Floats], float], at: Floats, low: Floats, high: Floats) -> tuple[Floats, Flags]:
    """Flags the coordinates that can go no further uphill. A variance that tends to zero is moved to its bound."""
    at, at_bound = at.copy(), np.zeros(len(at), bool)
    for index, unit in enumerate(np.eye(len(at))):
        for sign, limit in ((-1, low[index]), (1, high[index])):
            top = function(at)
            near = abs(limit - at[index]) < _STEP
            beside = -math.inf if near else function(at + sign * _STEP * unit)
            if near or beside > top - 1e-2 * _CLOSE * _STEP:
                edge = at + (limit - at[index]) * unit
                flat = abs(function(np.clip(at - sign * unit, low, high)) - top) < 1e-9 and abs(beside - top) < 1e-9
                if not flat and function(edge) > top - _CLOSE:
                    at = edge
                    at_bound[index] = True
                    break
            at_bound[index] |= beside == -math.inf
    return at, at_bound


def _derivatives(function: Callable[[Floats], float], at: Floats, free: Flags) -> tuple[Floats, Floats]:
    """The gradient, and minus the Hessian, by central differences."""
    steps = _STEP * np.eye(len(at))
    top = function(at)
    gradient = np.zeros(len(at))
    curvature = np.zeros((len(at), len(at)))

    def fall(step: Floats) -> float:
        return (2 * top - function(at + step) - function(at - step)) / _STEP**2

    for i in np.flatnonzero(free):
        gradient[i] = (function(at + steps[i]) - function(at - steps[i])) / (2 * _STEP)
        curvature[i, i] = fall(steps[i])
    for i, j in itertools.combinations(np.flatnonzero(free), 2):
        curvature[i, j] = curvature[j, i] = (fall(steps[i] + steps[j]) - curvature[i, i] - curvature[j, j]) / 2
    return gradient, curvature


def _newton(gradient: Floats, curvature: Floats, free: Flags) -> tuple[Floats, Floats, bool]:
    """The covariance, the step to the top, and whether there is a top."""
    covariance = np.full(curvature.shape, np.nan)
    step = np.zeros(len(gradient))
    block = np.ix_(free, free)
    if not np.isfinite(curvature).all():
        return covariance, step, False
    values, vectors = np.linalg.eigh(curvature[block])
    noise = _FLAT + 1e-5 * values.max(initial=0)  # what the differences cannot tell from zero
    firm = values > noise
    step[free] = vectors @ (vectors.T @ gradient[free] / np.maximum(np.abs(values), noise))
    inverse = (vectors[:, firm] / values[firm]) @ vectors[:, firm].T
    loose = np.sum(vectors[:, ~firm] ** 2, axis=1) > 0.01
    inverse[loose] = np.nan
    inverse[:, loose] = np.nan
    covariance[block] = inverse
    return covariance, step, bool(np.all(values > -10 * noise))
