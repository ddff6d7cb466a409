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
    globe: bool = False

    def points(self, index: Ints) -> Floats:
        return self.coordinates[index]


def on_globe(longitude: Floats, latitude: Floats) -> Points:
    """Places in km from the Earth's centre, so that distances are chords."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    directions = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return Points(EARTH_RADIUS_KM * directions, globe=True)


def is_globe(geometry: Geometry | None) -> bool:
    return getattr(geometry, "globe", False)


def places_of(geometry: Geometry, index: Ints) -> Floats:
    """The coordinates that the user knows: on the globe, longitude and latitude."""
    return as_places(geometry, geometry.points(index))


def as_places(geometry: Geometry, points: Floats) -> Floats:
    if not is_globe(geometry):
        return points
    x, y, z = points.T
    return np.round(np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])), 11)


def embedded(geometry: Geometry, places: Floats) -> Floats:
    """The reverse of as_places."""
    return on_globe(*places.T).coordinates if is_globe(geometry) else places


def axis_names(geometry: Geometry) -> list[str]:
    return ["lon", "lat"] if is_globe(geometry) else list("xyz")[: len(periods_of(geometry))]


def periods_of(geometry: Geometry) -> Floats:
    """The length of each axis that closes on itself, and infinity for the others."""
    return np.array(getattr(geometry, "periods", None) or [np.inf] * geometry.points(np.arange(1)).shape[1])


def apart(geometry: Geometry, ends: Floats, starts: Floats) -> Floats:
    """The shortest arms between points, round a periodic axis if that is nearer."""
    arms, periods = ends - starts, periods_of(geometry)
    return arms - np.round(arms / periods) * np.where(np.isfinite(periods), periods, 0)


def in_one_stretch(longitudes: Floats) -> Floats:
    """The same meridians, numbered so that the widest gap between them lies outside their range."""
    circle = np.unique(longitudes % 360)
    west = circle[(np.argmax(np.diff(circle, append=circle[0] + 360)) + 1) % len(circle)]
    west -= 360 * (west >= 180)
    return longitudes - 360 * np.floor((longitudes - west + 1e-9) / 360)
