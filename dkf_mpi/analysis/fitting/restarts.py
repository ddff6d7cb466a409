"""Searches again wherever a maximum is of a kind that often hides a higher one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dkf_mpi.analysis.fitting.maximum import Maximum, nearest_maximum, units
from dkf_mpi.analysis.fitting.objective import CLOSE, Objective, Space
from dkf_mpi.arrays import Floats

_FELT = 0.5  # a change in log-likelihood that marks the end of a plateau
_SETTLED_SIGN = 10.0  # by which the log-likelihood must fall at zero
_EQUAL_SHARE = 0.1  # the fall for each value when the variance is twice what it should be
_DECADES = math.log(10) * np.array([0, -1, 1, -2, 2, -3, 3, 4, 5])
_ROUNDS = 4


def highest_maximum(function: Callable[[Floats], float], space: Space, start: Floats, values: int) -> Maximum:
    found = nearest_maximum(Objective(function, space, start), values)
    for _ in range(_ROUNDS):
        seen = Objective(function, space, found.at)
        for rival in _rivals(function, seen, found, values):
            nearest_maximum(rival, values)
            seen(rival.best)
            if seen.top > found.value + CLOSE:
                break
        if seen.top <= found.value + CLOSE:
            return found
        found = nearest_maximum(seen, values)
    return replace(found, converged=False)


def _rivals(function: Callable[[Floats], float], seen: Objective, found: Maximum, values: int) -> Iterator[Objective]:
    space = seen.space
    unit = units(seen)
    weak = np.isnan(found.errors) | (space.logarithmic & (found.errors > 1))
    at = found.at
    # A kernel's length is felt only once its variance is, so the variances go first.
    for axis in sorted(np.flatnonzero(weak).tolist(), key=lambda axis: not space.variances[axis]):
        if space.logarithmic[axis]:
            moved = _off_the_plateau(seen, at, axis, _FELT)
        else:
            moved = at - (found.bound[axis] * unit[axis] or at[axis]) * seen.axes[axis]
        at = moved if seen(moved) > -math.inf else at
    if np.any(at != found.at):
        yield Objective(function, space, at)
    # A kernel of a short length can stand in for noise. With the noise restored, other lengths get their chance.
    lengths = np.flatnonzero(space.logarithmic & ~space.variances)
    if len(lengths) and np.any(weak & space.variances):
        for axis in np.flatnonzero(weak & space.variances).tolist():
            at = _off_the_plateau(seen, at, axis, max(_EQUAL_SHARE * values, _FELT))
        for axis in lengths.tolist():
            at = max((seen.within(at + decades * seen.axes[axis]) for decades in _DECADES), key=seen)
        yield Objective(function, space, at)
    # Upwinding gives each sign of a velocity its own maximum, and a coefficient may matter mostly by its square.
    for axis in np.flatnonzero((space.low < 0) & (space.high > 0) & ~space.logarithmic).tolist():
        along = seen.axes[axis]
        size = math.copysign(max(abs(found.at[axis]), unit[axis] / 3), found.at[axis])
        beyond = [seen.within(np.where(along, -share * size, found.at)) for share in (0, 0.3, 1)]
        at_zero, *others = (seen(point) for point in beyond)
        if max(others) > -math.inf and (max(others) > at_zero or at_zero > found.value - _SETTLED_SIGN):
            side = {"high": np.where(along, 0, space.high)} if size > 0 else {"low": np.where(along, 0, space.low)}
            yield Objective(function, replace(space, **side), max(beyond[1:], key=seen))


def _off_the_plateau(seen: Objective, at: Floats, axis: int, change: float) -> Floats:
    """The nearest point along a logarithm at which its key is felt; a variance is felt only above."""
    level = seen(at)

    def moved(distance: float) -> Floats:
        return seen.within(at + distance * seen.axes[axis])

    def felt(distance: float) -> bool:
        return abs(seen(moved(distance)) - level) > change

    signs = (1,) if seen.space.variances[axis] else (1, -1)
    for far in (sign * 2.0**power for power in range(8) for sign in signs):
        if felt(far):
            near = far / 2
            while abs(far - near) > 1:
                middle = (near + far) / 2
                near, far = (near, middle) if felt(middle) else (middle, far)
            if seen(moved(far)) > -math.inf:
                return moved(far)
    return at
