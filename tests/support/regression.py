"""The exact filter at a few states, as one regression on all the readings. It shares no code with the package."""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Errors(NamedTuple):
    """Each at the worst step."""

    excess: float
    calibration: float
    single_states: float  # the relative error of the variance within which 98% lie
    loglikelihood: float  # a value, over the whole run


class Regression:
    """It draws readings of its own."""

    def __init__(self, states, joint, cross, prior):
        """`joint` is the lower triangle of all readings' covariance, step after step. For each step, `cross` has
        that of the readings with the states, and `prior` the states' variances."""
        root = scipy.linalg.cholesky(joint, lower=True, overwrite_a=True)
        white = np.random.default_rng(3).normal(size=len(root))
        self.states, self.values = states, (root @ white).reshape(len(prior), -1)
        self.mean, self.variance = np.empty_like(prior), prior.copy()
        for step in range(len(prior)):
            known = slice(self.values[: step + 1].size)
            gain = scipy.linalg.solve_triangular(root[known, known], cross[step, known], lower=True)
            self.mean[step] = white[known] @ gain
            self.variance[step] -= np.sum(gain**2, axis=0)
        self.loglikelihood = -0.5 * (white @ white + len(white) * np.log(2 * np.pi)) - np.log(root.diagonal()).sum()

    def errors(self, result):
        mean, claimed, variance = result.mean[:, self.states], result.variance[:, self.states], self.variance
        return Errors(
            float(np.max(np.mean((mean - self.mean) ** 2, axis=1) / variance.mean(axis=1))),
            float(np.abs(claimed.mean(axis=1) / variance.mean(axis=1) - 1).max()),
            float(np.quantile(np.abs(claimed / variance - 1), 0.98, axis=1).max()),
            float(abs(result.loglikelihood.sum() - self.loglikelihood) / self.values.size),
        )
