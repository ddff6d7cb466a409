"""The exact filter, smoother and forecast at a few states and regions, as one regression on all the readings.

It shares no code with the package.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Errors(NamedTuple):
    """Each at the worst step."""

    excess: float
    calibration: float
    single_states: float  # the relative error of the variance within which 98% lie
    loglikelihood: float  # a value, over the whole run


class EstimateErrors(NamedTuple):
    """Of a smoother or a forecast, each at the worst step."""

    excess: float
    calibration: float
    single_states: float
    regions: float  # the largest relative error of a region's variance
    regions_excess: float


class Moments(NamedTuple):
    """Steps × targets."""

    mean: np.ndarray
    variance: np.ndarray

    def of(self, steps=slice(None), targets=slice(None)):
        return Moments(self.mean[steps][:, targets], self.variance[steps][:, targets])


class Regression:
    """It draws readings of its own. Its targets are some states, and then the regions."""

    def __init__(self, states, joint, cross, prior, forecast=0):
        """`joint` is the lower triangle of all readings' covariance, step after step. For each step, and for each
        of the forecast, `cross` has that of the readings with the targets, and `prior` the targets' variances."""
        root = scipy.linalg.cholesky(joint, lower=True, overwrite_a=True)
        white = np.random.default_rng(3).normal(size=len(root))
        steps = len(prior) - forecast
        self.states, self.values = states, (root @ white).reshape(steps, -1)
        so_far, given_all = (Moments(np.empty_like(prior), prior.copy()) for _ in range(2))
        for step in range(len(prior)):
            gain = scipy.linalg.solve_triangular(root, cross[step], lower=True)
            for moments, known in (so_far, slice(self.values[: step + 1].size)), (given_all, slice(None)):
                moments.mean[step] = white[known] @ gain[known]
                moments.variance[step] -= np.sum(gain[known] ** 2, axis=0)
        self.filtered, self.smoothed = so_far.of(slice(steps)), given_all.of(slice(steps))
        self.forecast = given_all.of(slice(steps, None))
        self.loglikelihood = -0.5 * (white @ white + len(white) * np.log(2 * np.pi)) - np.log(root.diagonal()).sum()

    def errors(self, result):
        per_value = abs(result.loglikelihood.sum() - self.loglikelihood) / self.values.size
        return Errors(*self._at_states(result, self.filtered), float(per_value))

    def estimate_errors(self, result):
        """Of a result with summaries of the regions: for the filter, the smoother and the forecast."""
        pairs = (result, self.filtered), (result.smoothed, self.smoothed), (result.forecast, self.forecast)
        return [
            EstimateErrors(*self._at_states(found, exact), *region_errors(found.summaries, self.of_regions(exact)))
            for found, exact in pairs
        ]

    def of_regions(self, moments):
        return moments.of(targets=slice(len(self.states), None))

    def _at_states(self, found, exact):
        chosen = Moments(found.mean, found.variance).of(targets=self.states)
        return state_errors(chosen, exact.of(targets=slice(len(self.states))))


def state_errors(found, exact):
    return (
        float(np.max(np.mean((found.mean - exact.mean) ** 2, axis=1) / exact.variance.mean(axis=1))),
        float(np.abs(found.variance.mean(axis=1) / exact.variance.mean(axis=1) - 1).max()),
        float(np.quantile(np.abs(found.variance / exact.variance - 1), 0.98, axis=1).max()),
    )


def region_errors(found, exact):
    excess = np.mean((found.mean - exact.mean) ** 2 / exact.variance)
    return float(np.abs(found.variance / exact.variance - 1).max()), float(excess)
