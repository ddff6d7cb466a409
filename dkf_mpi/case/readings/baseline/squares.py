"""Fits a baseline by least squares, to one block of readings at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.readings.baseline.field import Baseline
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.scattered.record import Scattered, batch_of

_REFITS = 20
_LEAST_GATE = 3.0  # a narrower one would shrink from fit to fit


class _Block(NamedTuple):
    steps: slice
    values: Floats  # a row for each step
    #: for each column, the functions of space, and the number of its site
    space: Floats
    sites: Ints


class Heard(NamedTuple):
    """The values that the filter hears, at sites that are sensors, or else the cells in which readings lie."""

    space: Floats  # at each site
    blocks: Callable[[], Iterator[_Block]]

    @classmethod
    def of_sensors(cls, baseline: Baseline, values: Series, sensors: Ints) -> "Heard":
        space = baseline.on_sensors(sensors)
        sites = np.arange(len(sensors))
        return cls(space, lambda: (_Block(steps, block[:, sensors], space, sites) for steps, block in values.blocks()))

    @classmethod
    def of_cells(cls, baseline: Baseline, scattered: Scattered) -> "Heard":
        cells = scattered.outline.cells

        def blocks() -> Iterator[_Block]:
            for step in range(scattered.steps):
                batch = batch_of(baseline.system.model_at(step))
                heard = batch.heard(np.setdiff1d(batch.columns["cell"], -1))
                space = baseline.through(cells.matrix(heard.cells, heard.weights))
                yield _Block(slice(step, step + 1), heard.values[None], space, heard.cells)

        sums = np.zeros((len(cells.corners), baseline.on_states(np.arange(1)).shape[1]))
        counts = np.zeros((len(cells.corners), 1))
        for block in blocks():
            np.add.at(sums, block.sites, block.space)
            np.add.at(counts, block.sites, 1)
        return cls(sums / np.maximum(counts, 1), blocks)


class Fit(NamedTuple):
    coefficients: Floats
    normal: Floats  # with the axes time, space, time, space
    #: the number of values, and the mean of their departures from the fit
    sensor_counts: Floats
    sensor_means: Floats
    step_counts: Floats
    step_means: Floats
    scatter: float  # the departures' mean square


def fitted(baseline: Baseline, heard: Heard, gate: float | None, terms: Floats | None) -> Fit:
    """`terms` has a column for each combination of the coefficients that is free; by default all are."""
    coefficients = np.zeros((2 * baseline.harmonics * baseline.cycles.shape[1] + 1, heard.space.shape[1]))
    terms = np.eye(coefficients.size) if terms is None else terms
    limit = np.inf

    def residuals() -> Iterator[_Block]:
        for block in heard.blocks():
            off = baseline.scale(block.values) - baseline.in_time(block.steps) @ coefficients @ block.space.T
            yield block._replace(values=np.where(np.abs(off) <= limit, off, np.nan))

    for _ in range(_REFITS):
        normal = np.zeros(coefficients.shape * 2)
        right = np.zeros(coefficients.size)
        for steps, off, space, _ in residuals():
            time = baseline.in_time(steps)
            counted = np.tensordot(~np.isnan(off) * 1.0, space[:, :, None] * space[:, None, :], 1)
            normal += np.einsum("ta,tb,tij->aibj", time, time, counted, optimize=True)
            right += (time.T @ np.nan_to_num(off) @ space).ravel()
        free = terms.T @ normal.reshape(len(right), -1) @ terms
        scale = np.sqrt(np.where(free.diagonal() > 0, free.diagonal(), 1))
        change = np.linalg.lstsq(free / np.outer(scale, scale), right @ terms / scale, rcond=1e-10)[0] / scale
        coefficients += (terms @ change).reshape(coefficients.shape)
        fit = _summed_up(coefficients, normal, residuals(), len(heard.space))
        if gate is None:
            break
        before = limit
        limit = max(gate, _LEAST_GATE) * np.sqrt(fit.scatter)
        if limit > 0.95 * before:
            break
    return fit


def _summed_up(coefficients: Floats, normal: Floats, departures: Iterator[_Block], site_count: int) -> Fit:
    by_sensor = np.zeros((2, site_count))
    by_step = []
    squares = 0.0
    for _, off, _, sites in departures:
        counted = np.stack([~np.isnan(off), np.nan_to_num(off)])
        np.add.at(by_sensor.T, sites, counted.sum(axis=1).T)
        by_step.append(counted.sum(axis=2))
        squares += np.sum(counted[1] ** 2)
    counts, sums = by_sensor
    step_counts, step_sums = np.hstack(by_step)
    step_means = step_sums / np.maximum(step_counts, 1)
    scatter = squares / max(counts.sum(), 1)
    return Fit(coefficients, normal, counts, sums / np.maximum(counts, 1), step_counts, step_means, scatter)
