"""Regular grids and the explicit advection-diffusion step on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse


@dataclass(frozen=True)
class Grid:
    """The states are the cells, or those that the mask keeps, in C order."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: bool = False
    mask: Flags | None = None

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape) if self.mask is None else len(self._kept)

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
        return np.column_stack([at * step for at, step in zip(self.subscripts(index), self.spacing, strict=True)])

    def directions(self) -> Iterator[tuple[int, int]]:
        """Each axis that has more than one cell, with each sign."""
        return ((axis, sign) for axis, count in enumerate(self.shape) if count > 1 for sign in (-1, 1))

    def shifted(self, states: Ints, axis: int, steps: int) -> Ints:
        """The state so many cells along an axis; -1 where there is none."""
        cells, stride, count = self.cells(states), math.prod(self.shape[axis + 1 :]), self.shape[axis]
        here = cells // stride % count
        there = (here + steps) % count
        found = self.states(cells + (there - here) * stride)
        return found if self.periodic else np.where(there == here + steps, found, -1)

    @cached_property
    def _kept(self) -> Ints:
        assert self.mask is not None
        return np.flatnonzero(self.mask)


@dataclass(frozen=True)
class Rings:
    """A periodic grid with each axis bent into a circle. Chords keep every kernel positive definite."""

    grid: Grid

    def points(self, index: Ints) -> Floats:
        periods = np.multiply(self.grid.shape, self.grid.spacing)
        angles, radii = 2 * np.pi * self.grid.points(index) / periods, periods / (2 * np.pi)
        return np.hstack([radii * np.cos(angles), radii * np.sin(angles)])


@dataclass(frozen=True)
class Transport:
    """F = I + dt (diffusion ∇² − velocity · ∇ − decay): central differences for ∇², upwind ones for ∇."""

    grid: Grid
    dt: float
    diffusion: tuple[float, ...]
    velocity: tuple[float, ...]
    decay: float
    absorbing: bool  # the field is zero beyond an edge; otherwise its gradient across the edge is

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.size, self.grid.size

    @property
    def longest_stable_step(self) -> float:
        """By von Neumann's condition on the shortest wave."""
        rate = sum(self._inflow(*direction) for direction in self.grid.directions()) + self.decay / 2
        return 1 / rate if rate > 0 else math.inf

    def rows(self, index: Ints) -> Sparse:
        centre = np.full(len(index), 1 - self.dt * self.decay)
        columns, values = [index], [centre]
        for axis, sign in self.grid.directions():
            neighbor, weight = self.grid.shifted(index, axis, sign), self.dt * self._inflow(axis, sign)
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

    def _inflow(self, axis: int, sign: int) -> float:
        """The rate at which a cell takes on the value of its neighbour in that direction."""
        step = self.grid.spacing[axis]
        return self.diffusion[axis] / step**2 + max(-sign * self.velocity[axis], 0.0) / step
