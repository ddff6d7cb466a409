"""The cells of a map: the readings' own grid, or one that is laid around the stations."""

import math
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.formats.labelled import Coordinate, Labels
from dkf_mpi.models.geometry import in_one_stretch

_MARGIN = 0.04  # of the longer side
_EVEN = 0.02  # of a step, by which single precision may put a coordinate off


@dataclass(frozen=True)
class Canvas:
    """Cells are numbered along the second dimension first."""

    globe: bool
    #: lon and lat, or x and y: each along its own axis, or both with a value for each cell
    east: Floats
    north: Floats

    @classmethod
    def around(cls, places: Floats, globe: bool, cells: int) -> "Canvas":
        """At most about so many cells, with a round spacing."""
        places = np.column_stack([in_one_stretch(places[:, 0]), places[:, 1]]) if globe else places
        margin = _MARGIN * np.ptp(places, axis=0).max()
        low = places.min(axis=0) - margin
        high = places.max(axis=0) + margin
        least = math.sqrt(np.prod(high - low) / cells)
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(size * decade for size in (1, 1.25, 2, 2.5, 4, 5, 8, 10) if size * decade >= least)
        east, north = (
            np.round(step * np.arange(math.floor(first / step), math.ceil(last / step) + 1) / decade, 2) * decade
            for first, last in zip(low, high, strict=True)
        )
        return cls(globe, east[east < east[0] + 360], north[np.abs(north) <= 90]) if globe else cls(globe, east, north)

    @classmethod
    def of(cls, labels: Labels | None) -> "tuple[Canvas, Ints] | None":
        """The grid that an array's labels describe, if any, with the array's entry for each cell."""
        if labels is None or len(labels.shape) != 2:
            return None
        names = [axis.name for axis in labels.axes]
        for directions in (("lon", "lat"), ("x", "y")):
            if not set(directions) <= labels.coordinates.keys():
                continue
            east, north = (labels.coordinates[direction] for direction in directions)
            entries = np.arange(labels.size).reshape(labels.shape)
            if _span_a_rectangle(east, north):
                entries = entries if north.axes[0] == names[0] else entries.T
                return cls(directions[0] == "lon", east.values, north.values), entries.ravel()
            places = labels.places(directions).T.reshape(2, *labels.shape)
            return cls(directions[0] == "lon", *places), entries.ravel()
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.east.shape if self.east.ndim == 2 else (len(self.north), len(self.east))

    @property
    def names(self) -> tuple[str, str]:
        return ("lon", "lat") if self.globe else ("x", "y")

    @property
    def places(self) -> Floats:
        east, north = (self.east, self.north) if self.east.ndim == 2 else np.meshgrid(self.east, self.north)
        return np.column_stack([east.ravel(), north.ravel()]).astype(float)

    def as_grid(self) -> tuple[dict[str, object], Ints] | None:
        """The keys of a grid model on these cells, with each cell's state; None if there is no such model."""
        if self.east.ndim == 2:
            return None
        axes = [in_one_stretch(self.east) if self.globe else self.east, self.north]
        origin = [float(axis.min()) for axis in axes]
        spacing = [float(np.ptp(axis)) / (len(axis) - 1) for axis in axes]
        ranks = [np.argsort(np.argsort(axis)) for axis in axes]
        for axis, first, step, rank in zip(axes, origin, spacing, ranks, strict=True):
            if not np.abs(first + step * rank - axis).max() < _EVEN * step:
                return None
        if self.globe and np.abs(self.north).max() >= 90:
            return None
        shape = [len(axis) for axis in axes]
        keys = {"kind": "grid", "shape": shape, "origin": origin, "spacing": spacing, "lonlat": self.globe}
        return keys, (ranks[0] * shape[1] + ranks[1][:, None]).ravel()


def _span_a_rectangle(east: Coordinate, north: Coordinate) -> bool:
    return len(east.axes) == len(north.axes) == 1 and east.axes != north.axes
