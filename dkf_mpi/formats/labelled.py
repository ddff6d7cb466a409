"""Arrays with what their source says of their axes: names, ids, coordinates and times."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Array, Floats, Sparse
from dkf_mpi.formats.headings import axes_in
from dkf_mpi.formats.names import LATITUDE, LONGITUDE, plain, positions
from dkf_mpi.formats.times import Times

#: The axes of space, each with its number among a grid's.
DIRECTIONS = {"lon": 0, "lat": 1, "x": 0, "y": 1, "z": 2}
_SPELLINGS = dict.fromkeys(LONGITUDE, "lon") | dict.fromkeys(LATITUDE, "lat") | {"easting": "x", "northing": "y"}
_SPELLINGS |= {"x": "x", "y": "y", "z": "z", "nx": "x", "ny": "y", "nz": "z", "nlon": "lon", "nlat": "lat"}
_SPELLINGS |= {"lons": "lon", "lats": "lat"}
_AXIS_SPELLINGS = re.compile(
    r"(?P<x>x([chqtuv]|axis|dim|pos|coord\w*)?([_ ]\w+)?|rlon|west_east\w*|eastings?)"
    r"|(?P<y>y([chqtuv]|axis|dim|pos|coord\w*)?([_ ]\w+)?|rlat|south_north\w*|northings?)"
)


class Axis(NamedTuple):
    name: str
    direction: str | None = None
    #: by name, whatever runs along the axis and could be ids; those that are declared or called so come first
    ids: dict[str, Array] | None = None
    declared: int = 0  # how many of those there are
    heading: bool = False  # whether they may be no ids at all: a text table's header, or a frame's row numbers


class Coordinate(NamedTuple):
    axes: tuple[str, ...]
    values: Floats


@dataclass(frozen=True)
class Labels:
    """What is said of the items along one axis, or along several that are flattened in C order."""

    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    coordinates: dict[str, Coordinate] = field(default_factory=dict)  # by direction

    @classmethod
    def of(cls, ids: Sequence[str]) -> "Labels":
        return cls((len(ids),), (Axis("", None, {"id": np.array(ids)}, 1),))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def heading(self) -> bool:
        return any(axis.heading for axis in self.axes)

    @property
    def candidates(self) -> dict[str, Array]:
        return self.axes[0].ids or {} if len(self.axes) == 1 else {}

    def ids(self, known: Sequence[str] | None = None) -> list[str] | None:
        """The first candidate that holds known ids; or else the first that is called an id."""
        declared = self.axes[0].declared if self.candidates else 0
        found = []
        for at, labels in enumerate(self.candidates.values()):
            if at < declared or known:
                found.append(as_text(labels))
                if known and len(set(positions(found[-1], known)) - {-1}) >= (1 if at < declared else len(labels)):
                    return found[-1]
        return found[0] if declared else None

    def places(self, directions: Sequence[str]) -> Floats:
        """A row for each item."""
        names = [axis.name for axis in self.axes]
        index = np.indices(self.shape, sparse=True)
        columns = []
        for direction in directions:
            axes, values = self.coordinates[direction]
            spread = values[tuple(index[names.index(name)] if name in names else 0 for name in axes)]
            columns.append(np.broadcast_to(spread, self.shape).ravel())
        return np.column_stack(columns)


@dataclass(frozen=True)
class Labelled:
    values: Array | Sparse
    axes: tuple[Axis, ...] = ()  # empty if nothing is said of them
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    time_axis: int | None = None
    times: Times | None = None

    def along(self, *numbers: int) -> Labels:
        """Of several axes, those of length 1 say nothing of the order, and are left out."""
        shape = self.values.shape
        if not self.axes:
            return Labels(tuple(shape[at] for at in numbers), (Axis(""),) * len(numbers))
        others = {axis.name for axis in self.axes} - {self.axes[at].name for at in numbers}
        coordinates = {key: each for key, each in self.coordinates.items() if not others & set(each.axes)}
        named = [at for at in numbers if self.axes[at].ids]
        kept = [at for at in numbers if shape[at] > 1] or sorted(named, key=lambda at: self.axes[at].heading)[:1]
        return Labels(tuple(shape[at] for at in kept), tuple(self.axes[at] for at in kept), coordinates)


def direction_of(name: object) -> str | None:
    """The axis of space that a name stands for, as lat, Latitude (°N) and site_lat do."""
    spelt = plain(str(name))
    words = {_SPELLINGS.get(word) for word in re.split(r"[\W_]+", spelt) if word != "long"} & {"lon", "lat"}
    if "long" not in re.split(r"[\W_]+", spelt):  # as in long_wave
        words |= set(axes_in(str(name))) & {"lon", "lat"}
    return _SPELLINGS.get(spelt) or (words.pop() if len(words) == 1 else None)


def direction_of_axis(name: object) -> str | None:
    """An axis has more spellings than a variable, for which x_wind or yc may be data."""
    found = _AXIS_SPELLINGS.fullmatch(str(name).lower())
    return direction_of(name) or (found and found.lastgroup)


def as_text(labels: Array) -> list[str]:
    return [_text(label) for label in labels.tolist()]


def _text(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip("\0 ")
