"""Bounded samples of a record, on which models are fitted and compared whatever its size."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dkf_mpi.arrays import Floats, Ints

_STRETCH = 40  # steps in a row
_NARROWEST = 40  # stations of a block, in a long record
_WIDEST = 250  # the same, for one step
_BLOCKS = 12


class Block(NamedTuple):
    """Readings whose likelihood is exact. Different blocks are taken as independent."""

    steps: Ints
    stations: Ints

    def of(self, values: Floats) -> Floats:
        return values[np.ix_(self.steps, self.stations)]


def stretches(values: Floats, count: int, phase: float = 0.5) -> Ints:
    """About so many of the steps that have readings, in stretches that are spread evenly over the record."""
    steps = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(steps) <= count:
        return steps
    pieces = np.array_split(steps, max(count // _STRETCH, 1))
    length = count // len(pieces)
    return np.concatenate([piece[round(phase * (len(piece) - length)) :][:length] for piece in pieces])


def blocks(points: Floats, values: Floats, readings: int) -> list[Block]:
    """About so many readings. Of a large network, some blocks are close clusters and others ever more scattered."""
    steps, stations = values.shape
    width = max(_NARROWEST, round(_WIDEST / math.sqrt(steps)))
    if stations <= 1.5 * width:
        return [Block(stretches(values, readings // stations), np.arange(stations))]
    random = np.random.default_rng(0)
    length = min(steps, max(readings // (_BLOCKS * width), 1))
    count = min(readings // (length * width), math.ceil(2 * values.size / (length * width)))
    scales = 1 + math.ceil(math.log(stations / width, 4))
    found = []
    for number in range(max(count, 1)):
        rows = stretches(values, length, random.random())
        heard = np.flatnonzero(~np.isnan(values[rows]).all(axis=0))
        reach = min(width * 4 ** max(number % (scales + 1) - 1, 0), len(heard))
        distance = np.linalg.norm(points[heard] - points[random.choice(heard)], axis=1)
        near = heard[np.argsort(distance, kind="stable")[:reach]]
        found.append(Block(rows, np.sort(random.choice(near, min(width, reach), replace=False))))
    return found


def spacing_and_extent(points: Floats) -> tuple[float, float]:
    """The usual distance between neighbouring places, and that across all of them."""
    distinct = np.unique(points, axis=0)
    nearest = KDTree(distinct).query(distinct[:: len(distinct) // 2000 + 1], 2)[0][:, 1]
    return float(np.median(nearest)), float(np.linalg.norm(np.ptp(distinct, axis=0)))
