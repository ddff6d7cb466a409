"""A log-likelihood within bounds, and what can be learnt along one line through it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from dkf_mpi.arrays import Flags, Floats

CLOSE = 0.005  # in log-likelihood: a tenth of a standard error
NEGLIGIBLE = 1e-5
_SLOPE = 30.0


@dataclass(frozen=True)
class Space:
    """The coordinates of a search. Only the logarithmic ones have a natural unit."""

    low: Floats
    high: Floats
    logarithmic: Flags
    variances: Flags  # among the logarithmic ones; they grow together when the values' unit changes


@runtime_checkable
class Stepwise(Protocol):
    """A log-likelihood that is a sum over steps."""

    def shares(self, points: Sequence[Floats]) -> Floats | None:
        """A row for each point and a column for each step; None if the function fails at any."""


class Objective:
    """Remembers the best point that it has been asked for."""

    def __init__(self, function: Callable[[Floats], float], space: Space, start: Floats) -> None:
        self._function = function
        self.space = space
        self.axes = np.eye(len(start))
        self.best = start
        self.top = function(start)

    def __call__(self, at: Floats) -> float:
        """Minus infinity beyond the bounds."""
        if np.any(at < self.space.low) or np.any(at > self.space.high):
            return -math.inf
        value = self._function(at)
        if value > self.top:
            self.best = at.copy()
            self.top = value
        return value

    def shares(self, points: Sequence[Floats]) -> Floats | None:
        """Those of a stepwise function, which may evaluate the points side by side, and remembers them."""
        inside = all(np.array_equal(at, self.within(at)) for at in points)
        return self._function.shares(points) if inside and isinstance(self._function, Stepwise) else None

    def within(self, at: Floats) -> Floats:
        return np.clip(at, self.space.low, self.space.high)

    def climb(self, step: Floats) -> None:
        """From the best point, either way, in strides that double while they gain and then halve."""
        for stride in (step, -step):
            doublings = 0
            while self._gains(stride * 2.0**doublings):
                doublings += 1
            for halved in range(doublings - 1, -1, -1):
                if not self._gains(stride * 2.0**halved):
                    self._gains(-stride * 2.0**halved)
            if doublings:
                return

    def reach(self, at: Floats, axis: int, change: float, guess: float, longest: float = math.inf) -> float:
        """A distance along the axis over which the function changes by about so much: a unit that the data give.

        A slope counts for less than a bend, so that the distance is much the same near a maximum as at it.
        """
        here = self(at)
        shorter = 0.0
        longer = math.inf
        distance = min(guess, longest)
        for _ in range(16):
            sides = [self(at + sign * distance * self.axes[axis]) for sign in (-1, 1)]
            found = max((abs(side - here) for side in sides if side > -math.inf), default=math.inf)
            if min(sides) > -math.inf:
                found = max(abs(here - sum(sides) / 2), found / _SLOPE)
            if change / 5 < found < 5 * change or (found < change and distance >= longest):
                return distance
            if found < change:
                shorter = distance
            else:
                longer = distance
            if longer < 1.5 * shorter:
                break
            distance = min(distance * min(max((change / (found or 1e-300)) ** 0.5, 1e-3), 1e3), longest)
            if not shorter < distance < longer:
                distance = math.sqrt(shorter * longer)
        return shorter or distance

    def _gains(self, step: Floats) -> bool:
        before = self.top
        return self(self.within(self.best + step)) > before + NEGLIGIBLE
