"""Finds each item's entry in an array by the array's coordinates, or by the names of its axes."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dkf_mpi.arrays import Floats, Ints, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.formats.labelled import DIRECTIONS, Labels
from dkf_mpi.models.geometry import Geometry

_NEAR = 0.05  # of the distance to the next entry; it allows for single precision and for rounding in text


class _Elsewhere(InputError):
    """The coordinates are not the items'."""


@dataclass(frozen=True)
class Sites:
    """Where some items are. They are the geometry's states, unless `reads` or `points` is given."""

    geometry: Geometry
    #: whether the case says where the geometry lies; a grid that has only a shape could lie anywhere
    anchored: bool = True
    #: gives the one state at which each item is, or None if some have no such state
    reads: Callable[[], Ints | None] | None = None
    points: Floats | None = None
    source: str = ""  # of the places, for messages

    @property
    def are_states(self) -> bool:
        return self.reads is None and self.points is None

    def order(self, where: str, labels: Labels, items: str, warnings: list[str]) -> Ints | None:
        """Each item's position among the entries; None if places do not tell."""
        named = labels.coordinates or any(axis.direction for axis in labels.axes)
        if not self.geometry.placed or not (named or _scales(labels)):
            return None
        states = np.arange(self.geometry.size) if self.reads is None else self.reads()
        if states is None:
            return None
        if not named:
            return self._by_scales(where, labels, states, items, warnings)
        directions = _directions(labels, self.geometry)
        if not directions:  # one bare axis, called y say, may as well list the sensors
            listed = not self.are_states and len(labels.shape) < 2
            return None if listed else self._by_axes(where, labels, states, warnings)
        try:
            points = self.geometry.points(states) if self.points is None else self.points
            return self._by_coordinates(where, labels.places(directions), points, items)
        except _Elsewhere as fault:
            # A list of stations need not lie on the states that H reads, nor be in the model's projection.
            listed = len(labels.shape) < 2 and not any(axis.direction for axis in labels.axes)
            excused = self.reads is not None or ("lon" in directions) != self.geometry.globe
            if self.anchored and not (listed and excused):
                raise InputError(str(fault)) from None
        order = None if self.anchored else self._by_axes(where, labels, states, warnings)
        taken = "in their own order" if order is None else "in rising order along each axis"
        warnings.append(f"{where}: its coordinates are not those of the {items}, so its entries are taken {taken}")
        return order

    def _by_coordinates(self, where: str, places: Floats, points: Floats, items: str) -> Ints:
        geometry = self.geometry
        known = np.flatnonzero(np.isfinite(places).all(axis=1))
        given = geometry.as_points(places[known])
        rounding = 1e-9 * np.ptp(points, axis=0).max()
        if len(places) == len(known) == len(points) and np.abs(given - points).max() <= rounding:
            return known
        if not len(known):
            raise _Elsewhere(f"{where}: its coordinates are all missing. Fill them in.")
        distance, nearest = KDTree(given).query(points, 2)
        reach = _NEAR * distance[:, 1] if len(given) > 1 else 1e-6 * np.abs(points).max()
        if (at := first_true(distance[:, 0] > reach + rounding)) is not None:
            raise _Elsewhere(
                f"{where}: it has no entry at {_shown(geometry.as_places(points[[at]])[0])}, where one of the {items} "
                f"is; its own run from {_shown(places[known].min(axis=0))} to {_shown(places[known].max(axis=0))}. "
                "Give it on the model's places, or move the model to its."
            )
        found = known[nearest[:, 0]]
        twice = distance[:, 1] <= distance[:, 0] + rounding
        # The meridians 0 and 360 are one place, and a file may well hold both.
        twice[twice] = np.all(places[found[twice]] == places[known[nearest[twice, 1]]], axis=1)
        if (at := first_true(twice | (np.bincount(found)[found] > 1))) is not None:
            raise _Elsewhere(
                f"{where}: its entries and the {items} do not pair off at {_shown(places[found[at]])}. "
                "Give one entry for each place, or give ids."
            )
        return found

    def _by_scales(self, where: str, labels: Labels, states: Ints, items: str, warnings: list[str]) -> Ints | None:
        """Axes whose names tell nothing are the model's in that order in which their numbers are its coordinates."""
        points = self.geometry.points(states) if self.points is None else self.points
        places = np.column_stack([each.ravel() for each in np.meshgrid(*_scales(labels), indexing="ij")])
        if places.shape[1] != len(self.geometry.axis_names):
            return None
        for turn in itertools.permutations(range(places.shape[1])):
            with suppress(_Elsewhere):
                return self._by_coordinates(where, places[:, turn], points, items)
        warnings.append(
            f"{where}: the numbers along its axes are not the coordinates of the {items}, so its entries are taken as "
            "they are stored. Name the axes x and y, or lon and lat."
        )
        return None

    def _by_axes(self, where: str, labels: Labels, states: Ints, warnings: list[str]) -> Ints | None:
        """An axis named x or lon is the grid's first, and so on, and each runs in rising order."""
        grid = self.geometry.lattice
        named = {at: axis.direction for at, axis in enumerate(labels.axes) if axis.direction}
        shape = () if grid is None else tuple(count for count in grid.shape if count > 1)
        if grid is None or self.points is not None or not named or len(shape) != len(labels.shape):
            return None
        turn = [at for at in range(len(shape)) if at not in named]
        for at in sorted(named, key=lambda at: DIRECTIONS[named[at]]):
            turn.insert(DIRECTIONS[named[at]], at)
        if tuple(labels.shape[at] for at in turn) != shape:
            if not self.are_states and labels.size == len(states) < grid.size:  # a patch of sensors
                return None
            if labels.shape == shape and not self.anchored and {"lon", "lat"} & set(named.values()):
                warnings.append(f"{where}: its axes fit model.shape only as they are stored, so they are taken so")
                return None
            found = ", ".join(
                f"{count} along {axis.name}" for axis, count in zip(labels.axes, labels.shape, strict=True)
            )
            raise InputError(
                f"{where}: it has {found}, but the grid is {' × '.join(map(str, grid.shape))}, with x or lon first. "
                "Correct model.shape, or the axes' names."
            )
        rising = [np.arange(count) for count in labels.shape]
        for at, direction in named.items():
            if direction in labels.coordinates and labels.coordinates[direction].axes == (labels.axes[at].name,):
                rising[at] = np.argsort(labels.coordinates[direction].values, kind="stable")
        entries = np.arange(labels.size).reshape(labels.shape)[np.ix_(*rising)]
        return entries.transpose(turn).ravel()[grid.cells(states)]


def _scales(labels: Labels) -> list[Floats]:
    """The numbers along each axis of a field, unless some axis has none, or all merely count from 0 or 1."""
    scales = []
    for axis in labels.axes if len(labels.axes) > 1 else ():
        try:
            scales.append(np.asarray(next(iter((axis.ids or {}).values())), float))
        except (StopIteration, TypeError, ValueError):
            return []
    counted = all(each[0] in (0, 1) and np.all(np.diff(each) == 1) for each in scales)
    return [] if counted else scales


def _directions(labels: Labels, geometry: Geometry) -> list[str]:
    """The coordinates that stand for the geometry's axes; none if there are too few."""
    count = len(geometry.axis_names)
    families = [("x", "y", "z"), ("lon", "lat", "z")]
    for family in families[::-1] if geometry.globe else families:
        present = [direction for direction in family if direction in labels.coordinates]
        varying = [direction for direction in present if np.ptp(labels.coordinates[direction].values) != 0]
        if len(present) >= count:
            return (varying if len(varying) >= count and not geometry.globe else present)[:count]
    return []


def _shown(place: Floats) -> str:
    return "(" + ", ".join(f"{number:.8g}" for number in place) + ")"
