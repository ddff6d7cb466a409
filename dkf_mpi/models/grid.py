"""Regular grids and the explicit advection-diffusion step on them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse
from dkf_mpi.models.geometry import EARTH_RADIUS_KM, Geometry, on_globe


@dataclass(frozen=True)
class Grid(Geometry):
    """The states are the cells, or those that the mask keeps, in C order."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: bool = False
    mask: Flags | None = None
    origin: tuple[float, ...] = ()  # the first cell's centre, if not zero

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(n * h if self.periodic else math.inf for n, h in zip(self.shape, self.spacing, strict=True))

    @property
    def rings(self) -> Flags:
        """Which axes close on themselves."""
        return np.isfinite(self.periods)

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing in the user's coordinates."""
        return self.spacing

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape) if self.mask is None else len(self._kept)

    @property
    def lattice(self) -> "Grid":
        return self

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def solid(self) -> bool:
        return len(self.shape) == 3

    def formula_points(self, index: Ints) -> Floats:
        return self.places(index)

    def centres(self, group: Ints, points: Floats, weights: Floats, count: int) -> Floats:
        """On a ring, a group's centre lies between the first cell's and one period on."""
        rings = np.flatnonzero(np.isfinite(self.periods))
        points = points.copy()
        for axis in rings:
            points[:, axis] = _unrolled(group, points[:, axis], self.periods[axis], count)
        centres = super().centres(group, points, weights, count)
        for axis in rings:
            end = (self.origin[axis] if self.origin else 0.0) + self.periods[axis]
            centres[centres[:, axis] >= end - 1e-9 * self.spacing[axis], axis] -= self.periods[axis]
        return centres

    def on_stated_side(self, points: Floats, stated: Floats) -> Floats:
        """Just after a ring's last cell and just before its first are one place; `stated` decides which to call it."""
        along = stated - (self.origin or 0.0)
        before_first = (along < 0) & (along > -np.array(self.spacing)) & np.isfinite(self.periods)
        return np.where(before_first, stated + self.apart(points, stated), points)

    def interpolation(self, places: Floats) -> tuple[Sparse, Flags]:
        """Multilinear between the cells' centres; cells beyond an edge or under the mask drop out."""
        at = (places - (self.origin or 0.0)) / self.steps
        shape = np.array(self.shape)
        if self.globe:
            at[:, 0] = (at[:, 0] + 0.5) % (360 / self.steps[0]) - 0.5
        ring = self.rings
        at = np.where(ring, at % shape, at)
        inside = np.all(ring | ((at >= -0.5) & (at <= shape - 0.5)), axis=1)
        below = np.floor(np.where(inside[:, None], at, 0)).astype(np.int64)
        H = sp.csr_array((len(places), self.size))
        for corner in itertools.product((0, 1), repeat=len(shape)):
            subscripts = below + corner
            exists = inside & np.all(ring | ((subscripts >= 0) & (subscripts < shape)), axis=1)
            states = self.states(np.ravel_multi_index(tuple(subscripts.T), self.shape, mode="wrap"))
            weight = np.prod(1 - np.abs(at - subscripts), axis=1)
            rows = np.flatnonzero(exists & (states >= 0) & (weight > 1e-12))
            H = H + sp.csr_array((weight[rows], (rows, states[rows])), shape=H.shape)
        total = H.sum(axis=1)
        return sp.csr_array(sp.diags_array(1 / np.where(total > 0, total, 1)) @ H), total == 0

    def description(self) -> dict[str, Array]:
        origin = self.origin or (0.0,) * len(self.shape)
        axes = zip(self.axis_names, origin, self.steps, self.shape, strict=True)
        arrays: dict[str, Array] = {f"grid/{name}": np.array(axis, float) for name, *axis in axes}
        return arrays if self.mask is None else arrays | {"grid/mask": self.mask.astype(np.int8)}

    def cells(self, states: Ints) -> Ints:
        return states if self.mask is None else self._kept[states]

    def states(self, cells: Ints) -> Ints:
        """The state in each cell; -1 where the mask removes it."""
        if self.mask is None:
            return cells
        return np.where(self.mask.ravel()[cells], np.searchsorted(self._kept, cells), -1)

    def subscripts(self, states: Ints) -> tuple[Ints, ...]:
        cells = self.cells(states)
        return (cells,) if len(self.shape) == 1 else np.unravel_index(cells, self.shape)

    def points(self, index: Ints) -> Floats:
        return np.column_stack(self.subscripts(index)) * self.steps + (self.origin or 0.0)

    def ruler(self, index: Ints) -> tuple[Floats, Floats | None]:
        """In cells, so that equal offsets give equal bits everywhere, and equal blocks can be held once."""
        if self.globe:
            return super().ruler(index)
        weights = np.square(self.steps, dtype=float)
        return np.column_stack(self.subscripts(index)).astype(float), None if (weights == 1).all() else weights

    def metric(self, states: Ints, axis: int, sign: int) -> tuple[Floats | float, Floats | float]:
        """The distance to the neighbour in that direction, and the width of the face between, over the cell's own."""
        return self.spacing[axis], 1.0

    @property
    def narrowest(self) -> Ints:
        """States that include those with the smallest cells."""
        return np.zeros(1, np.int64)

    def directions(self) -> Iterator[tuple[int, int]]:
        """Each axis that has more than one cell, with each sign."""
        return ((axis, sign) for axis, count in enumerate(self.shape) if count > 1 for sign in (-1, 1))

    def shifted(self, states: Ints, axis: int, steps: int) -> Ints:
        """The state so many cells along an axis; -1 where there is none."""
        cells = self.cells(states)
        stride = math.prod(self.shape[axis + 1 :])
        count = self.shape[axis]
        here = cells // stride % count
        there = (here + steps) % count
        found = self.states(cells + (there - here) * stride)
        return found if self.rings[axis] else np.where(there == here + steps, found, -1)

    @cached_property
    def _kept(self) -> Ints:
        assert self.mask is not None
        return np.flatnonzero(self.mask)


def _unrolled(group: Ints, along: Floats, period: float, count: int) -> Floats:
    """Cuts the ring in each group's widest gap; at the seam, if no other is wider."""
    order = np.lexsort((along, group))
    group_in_order = group[order]
    gaps = np.diff(along[order], prepend=0.0) * (np.diff(group_in_order, prepend=-1) == 0)
    widest = np.zeros(count)
    np.maximum.at(widest, group_in_order, gaps)
    across_seam = period - np.bincount(group_in_order, gaps, count)
    ends_cut = (gaps == widest[group_in_order]) & (gaps > across_seam[group_in_order] + 1e-9 * period)
    start = np.full(count, -np.inf)
    np.maximum.at(start, group_in_order[ends_cut], along[order][ends_cut])
    return along + period * (along < start[group])


class Annulus(Grid):
    """Only the last axis closes on itself."""

    @property
    def periods(self) -> tuple[float, ...]:
        return math.inf, self.shape[1] * self.spacing[1]


@dataclass(frozen=True, kw_only=True)
class GlobeGrid(Grid):
    """The axes are longitude and latitude. `spacing` is in km, at the middle latitude."""

    degrees: tuple[float, ...]
    wraps: bool = False  # round the globe
    globe = True

    @classmethod
    def of(
        cls, shape: tuple[int, ...], degrees: tuple[float, ...], mask: Flags | None, origin: tuple[float, ...]
    ) -> Self:
        east, north = np.radians(degrees) * EARTH_RADIUS_KM
        middle = math.radians(origin[1] + degrees[1] * (shape[1] - 1) / 2)
        return cls(shape, (float(east * math.cos(middle)), float(north)), False, mask, origin, degrees=degrees)

    @property
    def periods(self) -> tuple[float, ...]:
        return (math.inf,) * 3

    @property
    def rings(self) -> Flags:
        return np.array([self.wraps, False])

    @property
    def steps(self) -> tuple[float, ...]:
        return self.degrees

    def points(self, index: Ints) -> Floats:
        return on_globe(*super().points(index).T).coordinates

    def metric(self, states: Ints, axis: int, sign: int) -> tuple[Floats | float, Floats | float]:
        latitude = np.radians(super().points(states)[:, 1])
        step = math.radians(self.degrees[axis])
        if axis == 0:
            return EARTH_RADIUS_KM * step * np.cos(latitude), 1.0
        return EARTH_RADIUS_KM * step, np.maximum(np.cos(latitude + sign * step / 2), 0) / np.cos(latitude)

    @property
    def narrowest(self) -> Ints:
        return np.arange(self.shape[1] if self.mask is None else self.size)


@dataclass(frozen=True)
class Transport:
    """F = I + dt (diffusion ∇² − velocity · ∇ − decay): central differences for ∇², upwind ones for ∇.

    Along each axis, a coefficient is a number or has a value for each state. A face takes its cells' mean diffusion.
    """

    grid: Grid
    dt: float
    diffusion: tuple[Floats | float, ...]
    velocity: tuple[Floats | float, ...]
    decay: float
    absorbing: bool  # the field is zero beyond an edge; otherwise its gradient across the edge is

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.size, self.grid.size

    @cached_property
    def longest_stable_step(self) -> float:
        """By von Neumann's condition on the shortest wave."""
        uniform = not any(map(np.ndim, (*self.diffusion, *self.velocity)))
        states = self.grid.narrowest if uniform else np.arange(self.grid.size)
        inflow = sum(self._inflow(states, *direction) for direction in self.grid.directions())
        rate = float(np.max(inflow)) + self.decay / 2
        return 1 / rate if rate > 0 else math.inf

    def rows(self, index: Ints) -> Sparse:
        centre = np.full(len(index), 1 - self.dt * self.decay)
        columns = [index]
        values = [centre]
        for axis, sign in self.grid.directions():
            neighbor = self.grid.shifted(index, axis, sign)
            weight = self.dt * self._inflow(index, axis, sign)
            inside = neighbor >= 0
            centre -= weight * (inside | self.absorbing)
            columns.append(np.where(inside, neighbor, index))
            values.append(weight * inside)
        starts = np.arange(len(index) + 1) * len(columns)
        parts = np.column_stack(values).ravel(), np.column_stack(columns).ravel(), starts
        matrix = sp.csr_array(parts, shape=(len(index), self.grid.size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _inflow(self, states: Ints, axis: int, sign: int) -> Floats | float:
        """The rate at which a cell takes on the value of its neighbour in that direction."""
        step, face = self.grid.metric(states, axis, sign)
        diffusion = self.diffusion[axis]
        velocity = self.velocity[axis]
        if isinstance(diffusion, np.ndarray):
            neighbor = self.grid.shifted(states, axis, sign)
            diffusion = (diffusion[states] + diffusion[np.where(neighbor < 0, states, neighbor)]) / 2
        if isinstance(velocity, np.ndarray):
            velocity = velocity[states]
        return diffusion * face / step**2 + np.maximum(-sign * velocity, 0.0) / step
