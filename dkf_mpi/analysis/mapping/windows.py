"""A design's estimate at any places, given all steps.

Each field has one persistence everywhere, so the smoothed fields at the stations give it exactly, by kriging. A network
that is too large for that is taken in windows: the stations near a tile of places, and ever fewer of the distant ones.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dkf_mpi.analysis.mapping.design import Design
from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.parallel.team import Team
from dkf_mpi.parallel.turns import shared_out

_WIDTHS = (60, 600)  # the fewest and most stations of a window
_NEAR = 0.75  # the share of those that are simply the nearest
_CORE = 0.6  # a tile's radius over that of its near stations
_MOST_WEIGHTS = 2**24


class Targets(NamedTuple):
    points: Floats
    stations: Ints  # the station that each one is, or -1

    @classmethod
    def at(cls, points: Floats) -> "Targets":
        return cls(points, np.full(len(points), -1))


def window_width(stations: int, steps: int, fields: int, effort: float) -> int:
    """`effort` is roughly in multiplications. Each station is in about five windows."""
    affordable = effort / (4 * steps * fields**3)
    width = int(np.clip(math.sqrt(affordable / (5 * stations)), *_WIDTHS))
    return stations if stations <= max(affordable ** (1 / 3), 2.4 * width) else width


def estimate_at(
    team: Team,
    design: Design,
    points: Floats,
    steps: Ints,
    values: Floats,
    targets: Targets,
    width: int,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[Floats, Floats]:
    """Collective. The field's mean and variance, a row a step and a column a target."""
    most = _MOST_WEIGHTS // (width * len(design.parts))
    windows = list(_windows(points, targets.points, np.arange(len(targets.points)), width, most))
    total = len(steps) * len(windows[team.rank :: team.size])
    done = itertools.count(1)

    def of_window(window: tuple[Ints, Ints]) -> tuple[Floats, Floats]:
        tile, stations = window
        chain = design.chain(points[stations])
        distance = design.distances(targets.points[tile], points[stations])
        same = targets.stations[tile, None] == stations
        weights = []
        unexplained = np.zeros(len(tile))
        for part, covariance in zip(design.parts, chain.covariances, strict=True):
            across = part.between(distance) + part.unshared * same
            weights.append(np.linalg.solve(covariance, across.T).T)
            unexplained += part.shared + part.unshared - np.einsum("ij,ij->i", weights[-1], across)
        mean, variance = chain.smoothed(
            steps, values[:, stations], np.hstack(weights), lambda: progress(next(done), total)
        )
        return mean, variance + np.maximum(unexplained, 0)

    progress(0, total)
    mean = np.empty((len(steps), len(targets.points)))
    variance = np.empty_like(mean)
    for (tile, _), moments in zip(windows, shared_out(team, of_window, windows), strict=True):
        mean[:, tile], variance[:, tile] = moments
    return mean, variance


def _windows(points: Floats, targets: Floats, tile: Ints, width: int, most: int) -> Iterator[tuple[Ints, Ints]]:
    """Tiles of at most so many targets, each with its stations."""
    low = targets[tile].min(axis=0)
    high = targets[tile].max(axis=0)
    centre = (low + high) / 2
    distance = np.linalg.norm(points - centre, axis=1)
    near = round(_NEAR * width)
    whole = width >= len(points)
    radius = np.linalg.norm(targets[tile] - centre, axis=1).max()
    if len(tile) > most or not (whole or radius <= _CORE * np.partition(distance, near)[near]):
        order = np.argsort(targets[tile, np.argmax(high - low)], kind="stable")
        for half in np.array_split(tile[order], 2):
            yield from _windows(points, targets, half, width, most)
    elif whole:
        yield tile, np.arange(len(points))
    else:
        distance += np.linalg.norm(points - np.clip(points, low, high), axis=1)  # so that the corners have theirs too
        far = np.geomspace(near, min(len(points) - 1, 50 * width), width - near).astype(np.int64)
        yield tile, np.unique(np.argsort(distance, kind="stable")[np.append(np.arange(near), far)])
