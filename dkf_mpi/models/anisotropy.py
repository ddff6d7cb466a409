"""Correlations that reach farther in one direction than across it."""

from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.geometry import Geometry

_SAMPLE = 2000  # nodes, which show where the middle is


@dataclass(frozen=True)
class Stretched(Geometry):
    """A geometry under a linear map, which keeps every kernel positive definite."""

    plain: Geometry
    matrix: Floats

    @property
    def size(self) -> int:
        return self.plain.size

    def points(self, index: Ints) -> Floats:
        return self.plain.points(index) @ self.matrix


def compass(geometry: Geometry) -> Floats:
    """The directions of x and y among the points, a row each. On the globe, east and north in the middle."""
    if not geometry.globe:
        return np.eye(2, len(geometry.periods))
    nodes = np.linspace(0, geometry.nodes - 1, min(geometry.nodes, _SAMPLE)).round().astype(np.int64)
    lon, lat = np.radians(geometry.as_places(geometry.points(nodes).mean(axis=0, keepdims=True))[0])
    east = [-np.sin(lon), np.cos(lon), 0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.array([east, north])


def stretch(axes: Floats, aspect: float, angle: float) -> Floats:
    """Makes a kernel reach √aspect times as far at `angle` degrees from the first axis, and as much less across."""
    cosine = np.cos(np.radians(angle))
    sine = np.sin(np.radians(angle))
    along = cosine * axes[0] + sine * axes[1]
    across = cosine * axes[1] - sine * axes[0]
    shrunk = (aspect**-0.5 - 1) * np.outer(along, along)
    return np.eye(len(along)) + shrunk + (aspect**0.5 - 1) * np.outer(across, across)
