"""Where the states are, and what follows from that: distances, interpolation and the names of the axes.

A *place* is in the user's coordinates, which on the globe are longitude and latitude. A *point* is in a space
where the kernels' distance is the Euclidean one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.indexed import computed, once
from dkf_mpi.parallel.team import Team

if TYPE_CHECKING:
    from dkf_mpi.models.fem.operators import Space
    from dkf_mpi.models.grid import Grid

EARTH_RADIUS_KM = 6371.0
_FAR = 3  # times the widest gap between neighbouring states, beyond which a place is outside


class Geometry(ABC):
    """The states are one field after another, each with a value at every node. The defaults suit scattered nodes."""

    #: whether the states have places at all
    placed = True
    globe: bool = False
    fields: tuple[str, ...] = ("field",)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of states."""

    @abstractmethod
    def points(self, index: Ints) -> Floats:
        """A row for each of these states."""

    def ruler(self, index: Ints) -> tuple[Floats, Floats | None]:
        """Rows that lie as far apart as the points, once their squared differences take these weights."""
        return self.points(index), None

    @property
    def nodes(self) -> int:
        return self.size // len(self.fields)

    @property
    def of_nodes(self) -> "Geometry":
        """That of one field, where the case names its fields. Tiles, hops and bands are then planned on it."""
        return self

    @property
    def layers(self) -> int:
        """How many states stand at each of those of `of_nodes`."""
        return self.size // self.of_nodes.size

    def states_at(self, nodes: Ints) -> Ints:
        """Those at some of the states of `of_nodes`, field by field."""
        return (self.of_nodes.size * np.arange(self.layers)[:, None] + nodes).ravel()

    @property
    def lattice(self) -> "Grid | None":
        """The regular grid of the states, on which neighbours are found by arithmetic."""
        return None

    @property
    def elements(self) -> "Space | None":
        """The finite elements that join the states."""
        return None

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The shape of an array with a value for each cell; empty if the states form no such array."""
        return ()

    @property
    def solid(self) -> bool:
        """Whether the states are known to fill three dimensions."""
        return False

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each of the points' axes that closes on itself, and infinity for the others."""
        return (np.inf,) * self.points(np.arange(1)).shape[1]

    @property
    def has_seam(self) -> bool:
        """Whether some axis closes on itself."""
        return self.placed and bool(np.isfinite(self.periods).any())

    @property
    def axis_names(self) -> list[str]:
        return ["lon", "lat"] if self.globe else list("xyz")[: len(self.periods)]

    def places(self, index: Ints) -> Floats:
        return self.as_places(self.points(index))

    def as_places(self, points: Floats) -> Floats:
        if not self.globe:
            return points
        x, y, z = points.T
        return np.round(np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])), 11)

    def as_points(self, places: Floats) -> Floats:
        return on_globe(*places.T).coordinates if self.globe else places

    def formula_points(self, index: Ints) -> Floats:
        """What x, y and z stand for in a formula."""
        return self.points(index)

    def apart(self, ends: Floats, starts: Floats) -> Floats:
        """The shortest arms between points, round a periodic axis if that is nearer."""
        arms = ends - starts
        periods = np.array(self.periods)
        return arms - np.round(arms / periods) * np.where(np.isfinite(periods), periods, 0)

    def centres(self, group: Ints, points: Floats, weights: Floats, count: int) -> Floats:
        """The weighted centre of each group of points, which may lie across a seam."""
        total = np.bincount(group, weights, count)
        columns = [np.bincount(group, weights * along, count) for along in points.T]
        return np.column_stack(columns) / np.where(total > 0, total, 1)[:, None]

    def for_kernel(self, wrap: bool) -> "Geometry":
        """The points between which a kernel measures; with `wrap`, round the axes that close on themselves."""
        return Rings(self) if wrap else self

    def interpolation(self, places: Floats) -> tuple[Sparse, Flags]:
        """The rows of H for sensors at these places, and which lie outside. Here the nearest state serves."""
        points = self.points(np.arange(self.size))
        distance, nearest = KDTree(points).query(self.as_points(places))
        distinct = np.unique(points, axis=0)
        spacing = KDTree(distinct).query(distinct, 2)[0][:, 1].max()  # infinite if there is one place
        parts = np.ones(len(places)), nearest, np.arange(len(places) + 1)
        return sp.csr_array(parts, shape=(len(places), self.size)), distance > _FAR * spacing

    def interpolation_together(self, team: Team, places: Floats) -> tuple[Sparse, Flags]:
        """Collective. The same, where the ranks may share out the search."""
        return self.interpolation(places)

    def description(self) -> dict[str, Array]:
        """Named arrays from which the states can be drawn. Large ones are best read a slice at a time."""

        def along(axis: int) -> Array:
            return computed(self.size, lambda index: self._places_once(index)[:, axis])

        return {f"places/{name}": along(axis) for axis, name in enumerate(self.axis_names)}

    def _places_once(self, index: Ints) -> Floats:
        """Without keeping a copy."""
        return self.places(index)


@dataclass(frozen=True)
class Points(Geometry):
    """States at scattered points."""

    coordinates: Floats
    globe: bool = False

    @property
    def size(self) -> int:
        return len(self.coordinates)

    def points(self, index: Ints) -> Floats:
        return self.coordinates[index]

    @property
    def periods(self) -> tuple[float, ...]:
        return (np.inf,) * self.coordinates.shape[1]

    def _places_once(self, index: Ints) -> Floats:
        return self.as_places(once(self.coordinates, index))


@dataclass(frozen=True)
class PeriodicPoints(Points):
    """Scattered points in a space that has seams, as the sensors of a periodic grid are."""

    lengths: tuple[float, ...] = ()

    @property
    def periods(self) -> tuple[float, ...]:
        return self.lengths


@dataclass(frozen=True)
class Rings(Geometry):
    """A geometry with each periodic axis bent into a circle. Chords keep every kernel positive definite."""

    straight: Geometry

    @property
    def size(self) -> int:
        return self.straight.size

    def points(self, index: Ints) -> Floats:
        points = self.straight.points(index)
        periods = np.array(self.straight.periods)
        ring = np.isfinite(periods)
        angles = 2 * np.pi * points[:, ring] / periods[ring]
        radii = periods[ring] / (2 * np.pi)
        return np.hstack([radii * np.cos(angles), radii * np.sin(angles), points[:, ~ring]])


@dataclass(frozen=True)
class Unplaced(Geometry):
    """States that only the model's couplings relate."""

    count: int
    placed = False

    @property
    def size(self) -> int:
        return self.count

    def points(self, index: Ints) -> NoReturn:
        raise InputError("this needs the states' places. Give model.coordinates.")

    def description(self) -> dict[str, Array]:
        return {}


def on_globe(longitude: Floats, latitude: Floats) -> Points:
    """Points in km from the Earth's centre, so that distances are chords."""
    lon = np.radians(longitude)
    lat = np.radians(latitude)
    directions = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return Points(EARTH_RADIUS_KM * directions, globe=True)


def in_one_stretch(longitudes: Floats) -> Floats:
    """The same meridians, numbered so that the widest gap between them lies outside their range."""
    circle = np.unique(longitudes % 360)
    west = circle[(np.argmax(np.diff(circle, append=circle[0] + 360)) + 1) % len(circle)]
    west -= 360 * (west >= 180)
    return longitudes - 360 * np.floor((longitudes - west + 1e-9) / 360)
