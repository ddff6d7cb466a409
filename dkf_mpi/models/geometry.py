"""Where the states are."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dkf_mpi.arrays import Floats, Ints

EARTH_RADIUS_KM = 6371.0


class Geometry(Protocol):
    def points(self, index: Ints) -> Floats:
        """A row for each index, in a space where the kernels' distance is the Euclidean one."""


@dataclass(frozen=True)
class Points:
    coordinates: Floats

    def points(self, index: Ints) -> Floats:
        return self.coordinates[index]


def on_globe(longitude: Floats, latitude: Floats) -> Points:
    """Places in km from the Earth's centre, so that distances are chords."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    directions = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return Points(EARTH_RADIUS_KM * directions)
