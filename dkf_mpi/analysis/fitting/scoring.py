"""Climbs a log-likelihood by the method of Berndt, Hall, Hall and Hausman.

The steps' shares of the likelihood are uncorrelated, so the scatter of their gradients is the information. One
evaluation a key thus gives both the gradient and the curvature, and those evaluations can run side by side.
"""

import numpy as np

from dkf_mpi.analysis.fitting.objective import CLOSE, Objective
from dkf_mpi.arrays import Flags, Floats

_DIFFERENCE = 1e-4  # of a unit
_STRIDE = 1.5  # the longest step of a logarithm
_ITERATIONS = 15
_ROWS_A_KEY = 3


def scored(objective: Objective, unit: Floats) -> bool:
    """Says whether it has come to rest. If not, the objective's best point is no worse than before."""
    space = objective.space
    for _ in range(_ITERATIONS):
        at = objective.best
        top = objective.top
        moves = _DIFFERENCE * unit * np.where(at + _DIFFERENCE * unit > space.high, -1, 1)
        shares = objective.shares([at, *(at + np.diag(moves))])
        if shares is None or np.count_nonzero(shares[0]) < _ROWS_A_KEY * (len(at) + 1):
            return False
        slopes = (shares[1:] - shares[0]) * (unit / moves)[:, None]
        gradient = slopes.sum(axis=1)
        free = np.where(gradient > 0, at < space.high, at > space.low)
        step = np.zeros(len(at))
        step[free] = _damped(slopes[free], space.logarithmic[free])
        if gradient @ step < CLOSE:
            return True
        if not any(objective(objective.within(at + share * step * unit)) > top for share in (1, 0.3, 0.1)):
            return False
        if objective.top > top + 0.75 * gradient @ step:  # far from the top, the scatter overstates the curvature
            objective.climb(objective.best - at)
        if objective.top < top + CLOSE:
            return True
    return False


def _damped(slopes: Floats, logarithmic: Flags) -> Floats:
    gradient = slopes.sum(axis=1)
    centred = slopes - slopes.mean(axis=1, keepdims=True)
    information = centred @ centred.T
    damping = 1e-6
    while True:
        step = np.linalg.lstsq(information + damping * np.eye(len(gradient)), gradient)[0]
        if not np.abs(step[logarithmic]).max(initial=0) > _STRIDE:
            return step
        damping *= 4
