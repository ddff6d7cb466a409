"""How much of a baseline the stations' places and the readings' dates can support.

The measure is leverage: the variance of a fitted value, as a share of that of the values about the fit. Above 1,
the baseline's own error would exceed all that the filter's variance accounts for.
"""

from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats

_INDEPENDENT_STATIONS = 10  # at most: more of them in the same area share their departures
_FARTHEST = 6  # times the mean leverage, which the corners of a square reach
_NEVER = 25  # a leverage at which even a clean trend is only local
_NOTICEABLE = 0.25
_ROUNDING = 1e-12


class Slopes(NamedTuple):
    kept: Floats  # a column for each direction in which a trend is fitted
    dropped: int
    exact: bool  # whether the trend goes through every station, so that nothing tests it


class Cycle(NamedTuple):
    """At the time where the cycle is least certain."""

    at: int
    leverage: float
    stretch: float  # the leverage over its mean at the readings

    @property
    def unsupported(self) -> bool:
        return self.leverage > 1 and self.stretch > 4

    @property
    def doubtful(self) -> bool:
        return (self.leverage > _NOTICEABLE and self.stretch > 4) or self.stretch > _NEVER


def supported_slopes(space: Floats, counts: Floats, offsets: Floats, scatter: float, domain: Floats) -> Slopes:
    """`space` and `domain` hold 1 and the coordinates, as the sensors read them and at the states.

    `offsets` are the sensors' mean departures from a full trend, and `scatter` the variance of all departures.
    """
    sites, site = np.unique(space, axis=0, return_inverse=True)
    weights = np.bincount(site, counts) / counts.sum()
    level = sites[:, 0]
    size = weights @ level**2
    middle = (weights * level) @ sites[:, 1:] / (size or 1)
    arms = sites[:, 1:] - np.outer(level, middle)
    reach = domain[:, 1:] - middle
    whitening = _whitening(reach.T @ reach / len(reach))
    shares, vectors = np.linalg.eigh(whitening.T @ (arms.T * weights) @ arms @ whitening / (size or 1))
    directions = whitening @ vectors
    farthest = np.maximum(np.max((reach @ directions) ** 2, axis=0) / _FARTHEST, 1)
    independent = min(1 / (weights @ weights), _INDEPENDENT_STATIONS)
    leverage = farthest / np.maximum(independent * shares, _ROUNDING)
    # A station's departure may last, so it counts once; but several that lie well on one plane show that it does not.
    spare = len(sites) - 1 - int(np.sum(leverage < _NEVER))
    lasting = np.average(offsets**2, weights=counts) * len(sites) / spare if spare > 1 else np.inf
    kept = (leverage <= 1) | ((leverage < _NEVER) & (lasting * leverage <= _NOTICEABLE * scatter))
    return Slopes(directions[:, kept], int(np.sum(~kept)), bool(kept.any()) and len(sites) == kept.sum() + 1)


def cycle_support(time: Floats, counts: Floats, departures: Floats, wanted: Floats) -> Cycle:
    """`time` and `wanted` hold the functions of time, at the steps and where the cycle is needed.

    `departures` are the steps' means about the fit. Those that follow each other are worth less than one step each.
    """
    normal = (time.T * counts) @ time / counts.sum()
    sizes, vectors = np.linalg.eigh(normal)
    stretch = np.sum((wanted @ vectors) ** 2 / np.maximum(sizes, _ROUNDING), axis=1)
    given = departures[counts > 0]
    memory = np.clip(given[1:] @ given[:-1] / (given @ given or 1), 0, 0.99)
    independent = counts.sum() ** 2 / (counts @ counts) * (1 - memory) / (1 + memory)
    return Cycle(int(stretch.argmax()), stretch.max() / independent, stretch.max() / time.shape[1])


def varies_in_both(normal: Floats, space: Floats) -> bool:
    """Whether the cycle is known in all parts of the network, as it is not if some report in summer only.

    `normal` has the axes time, space, time, space; `space` is the same matrix for the functions of space alone.
    """
    size = normal.shape[0] * normal.shape[1]
    level = np.linalg.pinv(space, hermitian=True)
    time = np.einsum("aibj,ij->ab", normal, level) / len(space)
    whitening = np.kron(_whitening(time), _whitening(space))
    return bool(np.linalg.eigvalsh(whitening.T @ normal.reshape(size, size) @ whitening).min() > 1 / _NEVER)


def _whitening(moments: Floats) -> Floats:
    """W with Wᵀ moments W = I, without the directions in which nothing varies."""
    scale = np.sqrt(moments.diagonal())
    scale = np.where(scale > 1e-9 * scale.max(), scale, np.inf)
    sizes, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
    return vectors[:, sizes > _ROUNDING] / np.sqrt(sizes[sizes > _ROUNDING]) / scale[:, None]
