"""Finds the nearest maximum of a log-likelihood, checks it, and measures the curvature there."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, minimize

from dkf_mpi.analysis.fitting.objective import CLOSE, NEGLIGIBLE, Objective
from dkf_mpi.analysis.fitting.scoring import scored
from dkf_mpi.arrays import Floats

_UNIT_CHANGE = 5.0  # in log-likelihood, over the unit of a coordinate that has none: three standard errors
_STEP_CHANGE = 2e-3  # the same over a finite difference
_LONGEST_STEP = 0.1  # of a logarithm
_FAR = math.log(100)
_BOX = 10.0  # by which a logarithm may move in one search; much farther, a filter may lose its digits
_FLAT = 3e-4  # curvature, as a share of that along the axes, which the differences cannot tell from none
_RIDGE = 0.02  # the same, below which keys nearly make up for each other
_VAGUE = 10.0  # a logarithm's standard error that says nothing


@dataclass(frozen=True)
class Maximum:
    at: Floats
    value: float
    converged: bool
    #: -1 or 1 for a coordinate that can go no further down or up, or that gains for ever that way
    bound: Floats
    errors: Floats  # NaN for a coordinate at a bound, or one that the data do not determine
    steps: Floats  # of the finite differences
    ridge: bool = False  # whether some coordinates nearly make up for each other

    @classmethod
    def unchecked(cls, at: Floats, value: float) -> "Maximum":
        return cls(at, value, False, np.zeros(len(at)), np.full(len(at), np.nan), np.ones(len(at)))


def units(objective: Objective) -> Floats:
    at = objective.best
    return np.array(
        [
            1.0 if logarithmic else objective.reach(at, axis, _UNIT_CHANGE, abs(at[axis]) / 4 or 0.1)
            for axis, logarithmic in enumerate(objective.space.logarithmic)
        ]
    )


def nearest_maximum(objective: Objective, values: int) -> Maximum:
    """Scoring is tried first. COBYQA is slower, but needs no gradient and steps back from invalid points. Newton's
    steps then check and polish the answer.

    `values` is the number of data, which sets the likelihood's scale.
    """
    space = objective.space
    for attempt in range(8):
        before = objective.top
        if space.variances.any():
            objective.climb(space.variances * 1.0)
        for axis in np.flatnonzero(~space.logarithmic):
            objective.climb(units(objective)[axis] * objective.axes[axis])
        unit = units(objective)
        quick = not attempt and scored(objective, unit)
        if not quick:
            # A logarithm's unit is many standard errors if the data are many, and the other coordinates must keep up.
            _cobyqa(objective, np.where(space.logarithmic, 1, unit * max(1, math.sqrt(values) / 12)), max(values, 10))
        steps = np.where(space.logarithmic, 0.01, unit / 50)
        for _ in range(5):
            found = examined(objective, objective.best, steps)
            steps = found.steps
            gain = objective.top - found.value
            if gain < 1e-7 or (found.converged and not found.ridge):
                break
        if found.converged or (objective.top < before + CLOSE and not quick):
            break
    return replace(found, at=objective.best, value=objective.top)


def _cobyqa(objective: Objective, unit: Floats, scale: float) -> None:
    start = objective.best
    top = objective.top
    space = objective.space
    box = np.where(space.logarithmic, _BOX, 1e3)

    def loss(moved: Floats) -> float:
        """Far below the start the values are compressed, or one wild point would spoil the quadratic model."""
        fall = min(top - objective(objective.within(start + moved * unit)), 1e3 * scale)
        return fall if fall <= 0 else scale * math.log1p(fall / scale)

    bounds = Bounds(np.maximum((space.low - start) / unit, -box), np.minimum((space.high - start) / unit, box))
    options = {"maxfev": 30 * (len(start) + 1), "initial_tr_radius": 1.0, "final_tr_radius": 3e-2}
    minimize(loss, np.zeros(len(start)), method="COBYQA", bounds=bounds, options=options)


def examined(objective: Objective, at: Floats, guesses: Floats) -> Maximum:
    """Whether this is a maximum. The better points that are tried on the way stay with the objective."""
    value = objective(at)
    logarithmic = objective.space.logarithmic
    longest = np.where(logarithmic, _LONGEST_STEP, math.inf)
    steps = np.array([objective.reach(at, i, _STEP_CHANGE, guesses[i], longest[i]) for i in range(len(at))])
    bound = np.array([_bound(objective, at, axis, step) for axis, step in enumerate(steps)])
    free = bound == 0
    gradient, curvature = _derivatives(objective, at, np.diag(steps)[free])
    errors = np.full(len(at), np.nan)
    if not (np.isfinite(curvature).all() and np.isfinite(gradient).all()):
        return Maximum(at, value, False, bound, errors, steps)
    scale = np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-3 * _STEP_CHANGE))
    sizes, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    # Differences find some curvature along a level ridge that bends, but a logarithm is then all but free on it.
    spans = np.abs(vectors.T) / scale * (steps * logarithmic)[free] / np.sqrt(np.maximum(sizes, _FLAT))[:, None]
    firm = (sizes > _FLAT) & ((sizes > _RIDGE) | (spans.max(axis=1, initial=0) < _VAGUE / 2))
    newton = vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(sizes), _FLAT)) / scale
    loose = np.sum(vectors[:, ~firm] ** 2, axis=1) > 0.01
    errors[free] = np.where(loose, np.nan, np.sqrt(vectors[:, firm] ** 2 @ (1 / sizes[firm])) / scale * steps[free])
    errors[logarithmic & (errors > _VAGUE)] = np.nan
    move = newton @ np.diag(steps)[free]
    move /= max(1, np.abs(move[logarithmic]).max(initial=0) / _FAR)
    base = np.where(free, at, objective.best)
    for share in (1, 0.3, 0.1, 0.01):
        if objective(objective.within(base + share * move)) >= value:
            break
    converged = np.all(sizes > -10 * _FLAT) and gradient @ newton / 2 < CLOSE and objective.top < value + 2 * CLOSE
    return Maximum(at, value, bool(converged), bound, errors, steps, bool(np.any(sizes < _RIDGE)))


def _bound(objective: Objective, at: Floats, axis: int, step: float) -> int:
    """The side on which the axis ends, or levels out as it does when a variance tends to zero; otherwise 0."""
    value = objective(at)
    along = objective.axes[axis]
    for sign, limit in ((-1, objective.space.low[axis]), (1, objective.space.high[axis])):
        if objective(at + sign * step * along) == -math.inf:
            if abs(limit - at[axis]) < step:
                objective(np.where(along, limit, at))
            return sign
    if not objective.space.logarithmic[axis] or step < _LONGEST_STEP / 3:
        return 0
    down, up = (objective(objective.within(at + sign * _FAR * along)) - value for sign in (-1, 1))
    if max(down, up) < -NEGLIGIBLE or abs(up - down) < 1e-9:
        return 0
    return 1 if up > down else -1


def _derivatives(objective: Objective, at: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The gradient, and minus the Hessian, by central differences and in units of these steps."""

    def fall(step: Floats) -> float:
        return 2 * objective(at) - objective(at + step) - objective(at - step)

    moves = [*steps, *(one + other for one, other in itertools.combinations(steps, 2))]
    objective.shares([at + sign * move for move in moves for sign in (1, -1)])  # side by side, for what follows
    gradient = np.array([(objective(at + step) - objective(at - step)) / 2 for step in steps])
    falls = [fall(step) for step in steps]
    curvature = np.diag(np.array(falls, float))
    for i, j in itertools.combinations(range(len(steps)), 2):
        both = fall(steps[i] + steps[j]) - falls[i] - falls[j]
        if not math.isfinite(both):  # the edge of what is valid passes close by
            both = falls[i] + falls[j] - fall(steps[i] - steps[j])
        curvature[i, j] = curvature[j, i] = both / 2
    return gradient, curvature
