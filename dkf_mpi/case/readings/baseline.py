"""A mean or some cycles that are taken out of the readings, perhaps on another scale, and put back into the estimate.

It is a field on the states, fitted by least squares to the readings that the filter hears, as far as their
places and dates support it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, compress_columns
from dkf_mpi.case.keys.baseline import BaselineSection
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.readings.series import Blocks, Series
from dkf_mpi.case.readings.support import cycle_support, supported_slopes, varies_in_both
from dkf_mpi.case.scattered.record import Scattered, batch_of
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.system import System
from dkf_mpi.models.transform import Transform

YEAR = 365.2425  # days
_COVERED = 0.75  # of a period, at least
_REFITS = 20
_LEAST_GATE = 3.0  # a narrower one would shrink from fit to fit
_SAMPLE = 20_000  # states, which show how far the domain reaches
_AS_READ = Transform()


@dataclass(frozen=True)
class Baseline:
    system: System
    cycles: Floats  # each step's time, with a column for each period that counts it
    harmonics: int
    centre: Floats | None  # of a linear trend in space
    #: the functions of time × those of space; a checkpoint keeps them, since more rows would change the fit
    coefficients: Floats
    covariates: Floats | None = None  # a row for each node
    scale: Transform = _AS_READ

    @cached_property
    def transform(self) -> Transform:
        """From the readings to the scale of the baseline and the model."""
        R = self.system.model.R
        some = np.arange(R.size)[:: R.size // _SAMPLE + 1]
        return replace(self.scale, noise=float(np.median(R.diagonal(some))) if R.size else 0.0)

    def in_units(self, states: Ints, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Those of the readings. The mean includes the baseline. Fields after the first stay on the model's scale."""
        if self.scale == _AS_READ:
            return mean, variance
        first = states < self.system.geometry.nodes
        mean = mean.copy()
        variance = variance.copy()
        mean[first], variance[first] = self.transform.of_field(mean[first], variance[first])
        return mean, variance

    def draws_in_units(self, states: Ints, draws: Floats) -> Floats:
        """The same for draws of the field, a row a state."""
        first = states < self.system.geometry.nodes
        draws = draws.copy()
        draws[first] = self.transform.of_field(draws[first], np.zeros(1))[0]
        return draws

    def over(self, section: BaselineSection, values: Series) -> "Baseline":
        """The same fit, at the times of other values."""
        return replace(self, cycles=_cycles(section, values))

    def weights(self, step: int) -> Floats:
        """Of the functions of space."""
        return self._in_time(slice(step, step + 1))[0] @ self.coefficients

    def on_states(self, states: Ints) -> Floats:
        """The functions of space, a column each."""
        geometry = self.system.geometry
        columns = np.ones((len(states), 1))
        if self.centre is not None and geometry.placed:
            columns = np.hstack([columns, _from_centre(geometry, states, self.centre)])
        if self.covariates is not None:
            columns = np.hstack([columns, self.covariates[states % geometry.nodes]])
        # A wave's velocities have no baseline.
        return columns * (states[:, None] < geometry.nodes)

    def on_sensors(self, sensors: Ints) -> Floats:
        return self.through(self.system.model.H.rows(sensors))

    def through(self, H: Sparse) -> Floats:
        """The functions of space, as these rows read them."""
        rows, states = compress_columns(H)
        return rows @ self.on_states(states)

    def _in_time(self, steps: slice) -> Floats:
        return waves(self.cycles[steps], self.harmonics)


class _Block(NamedTuple):
    steps: slice
    values: Floats  # a row for each step
    #: for each column, the functions of space, and the number of its site
    space: Floats
    sites: Ints


class _Heard(NamedTuple):
    """The values that the filter hears, at sites that are sensors, or else the cells in which readings lie."""

    space: Floats  # at each site
    blocks: Callable[[], Iterator[_Block]]

    @classmethod
    def of_sensors(cls, baseline: Baseline, values: Series, sensors: Ints) -> "_Heard":
        space = baseline.on_sensors(sensors)
        sites = np.arange(len(sensors))
        return cls(space, lambda: (_Block(steps, block[:, sensors], space, sites) for steps, block in values.blocks()))

    @classmethod
    def of_cells(cls, baseline: Baseline, scattered: Scattered) -> "_Heard":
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


class _Fit(NamedTuple):
    coefficients: Floats
    normal: Floats  # with the axes time, space, time, space
    #: the number of values, and the mean of their departures from the fit
    sensor_counts: Floats
    sensor_means: Floats
    step_counts: Floats
    step_means: Floats
    scatter: float  # the departures' mean square


def read_covariates(sources: Sources, section: BaselineSection, states: Roster) -> Floats | None:
    """About their means, and in units of their spread."""
    columns = []
    for number, given in enumerate(section.covariates):
        key = f"baseline.covariates.{number}"
        column = sources.vector(key, given, states.nodes or states)[: states.geometry.nodes]
        if not np.ptp(column):
            raise InputError(f"{sources.name(key, given)}: it is the same everywhere. Give a value for each place.")
        columns.append((column - column.mean()) / column.std())
    return np.column_stack(columns) if columns else None


def fit_baseline(
    section: BaselineSection,
    system: System,
    values: Series,
    heard: Flags | Scattered,
    gate: float | None,
    warnings: list[str],
    covariates: Floats | None = None,
) -> Baseline:
    """Collective. With a gate, it is fitted again without the values that lie so many deviations off it."""
    harmonics = section.harmonics if section.kind == "seasonal" else 0
    cycles = _cycles(section, values)
    if section.trend and not system.geometry.placed:
        raise InputError("baseline.trend: it needs the states' places. Give model.coordinates, or leave it out.")
    centre = None
    if section.trend and system.geometry.placed:
        centre = system.geometry.places(np.array([system.states // 2]))[0]
    scale = Transform(section.transform, section.shift)
    baseline = Baseline(system, cycles, harmonics, centre, np.full((1, 1), section.value or 0.0), covariates, scale)
    if scale != _AS_READ:
        values.team.on_leader(lambda: _require_within(scale, heard if isinstance(heard, Scattered) else values))
    if section.value is not None:
        return baseline
    coefficients, remarks = values.team.on_leader(lambda: _supported(baseline, values, heard, gate))
    warnings += remarks
    return replace(baseline, coefficients=coefficients)


def _require_within(transform: Transform, values: Blocks) -> None:
    for steps, block in values.blocks():
        for row, column in np.argwhere(transform.refuses(block))[:1]:
            raise InputError(
                f'baseline.transform: "{transform.kind}" cannot take the {block[row, column]:g} at '
                f"{values.place(steps.start + row, column)} of {values.name}. Set baseline.shift to more than the "
                "lowest reading is below zero."
            )


def _supported(
    baseline: Baseline, values: Series, among: Flags | Scattered, gate: float | None
) -> tuple[Floats, list[str]]:
    """The coefficients, without the terms that the data cannot support, and what is to be said of those."""
    if isinstance(among, Scattered):
        heard = _Heard.of_cells(baseline, among)
    else:
        heard = _Heard.of_sensors(baseline, values, np.flatnonzero(among))
    space = heard.space
    fit = _fitted(baseline, heard, gate, None)
    if not fit.step_counts.any():
        return fit.coefficients, []
    clocks = baseline.cycles.T if baseline.harmonics else ()
    remarks = [remark for cycles in clocks for remark in _cycle_remarks(cycles, baseline.harmonics, values, fit)]
    if np.abs(space[:, 0]).max() < 1e-12:
        remarks.append("[baseline]: the sensors read only differences, so its level is 0. Give initial.mean instead.")
    if space.shape[1] == 1:
        return fit.coefficients, remarks
    key = "baseline.trend" if baseline.covariates is None else "baseline.covariates"
    nodes = baseline.system.geometry.nodes
    states = np.arange(nodes) if nodes <= _SAMPLE else np.random.default_rng(0).integers(nodes, size=_SAMPLE)
    slopes = supported_slopes(space, fit.sensor_counts, fit.sensor_means, fit.scatter, baseline.on_states(states))
    if slopes.dropped:
        which = f"in {slopes.dropped} of its {slopes.dropped + slopes.kept.shape[1]} directions"
        remarks.append(
            f"{key}: the stations that are heard are too few, too close together or too nearly in a line to "
            f"tell it over the whole domain, so it is left out {which if slopes.kept.size else 'altogether'}. "
            "Add stations farther apart, narrow the domain, or leave the key out."
        )
    if slopes.exact:
        remarks.append(
            f"{key}: it goes through every station that is heard, so nothing tests it, and its error is not "
            "in the variance. Add stations, or leave the key out."
        )
    in_space = block_diag(1.0, slopes.kept)
    terms = np.kron(np.eye(len(fit.normal)), in_space)
    normal = np.einsum("aibj,ik,jl->akbl", fit.normal, in_space, in_space)
    if baseline.harmonics and slopes.kept.size and not varies_in_both(normal, normal[0, :, 0]):
        remarks.append(
            f"{key}: parts of the network report in some seasons only, so the cycle is taken as the same "
            "everywhere. Give those stations' other seasons, or leave the key out."
        )
        width = in_space.shape[1]
        terms = np.hstack([terms[:, :width], terms[:, width::width]])
    elif not slopes.dropped:
        return fit.coefficients, remarks
    return _fitted(baseline, heard, gate, terms).coefficients, remarks


def _cycle_remarks(cycles: Floats, harmonics: int, values: Series, fit: _Fit) -> list[str]:
    """Refuses a cycle that is not known at some step of the run."""
    time = waves(cycles[:, None], harmonics)
    in_run = cycle_support(time, fit.step_counts, fit.step_means, time)
    all_round = cycle_support(time, fit.step_counts, fit.step_means, waves(np.arange(360)[:, None] / 360, harmonics))
    phases = np.unique(cycles[fit.step_counts > 0] % 1)
    covered = 1 - np.diff(phases, append=phases[0] + 1).max()
    start = f"baseline.kind: the values in {values.name} that are heard cover {covered:.0%} of the period"
    remedy = "Give values in the other seasons" + ", or fewer harmonics" * (harmonics > 1) + ', or use "mean".'
    when = f"step {in_run.at}" if values.times is None else values.times.shown(values.times.values[in_run.at])
    if in_run.unsupported:
        raise InputError(f"{start}, too little to fit a cycle: at {when} it could be anything. {remedy}")
    if in_run.doubtful:
        return [f"{start}, so the cycle is less certain around {when} than the variance says. {remedy}"]
    if all_round.unsupported and covered < _COVERED - 0.05:
        return [f"{start}, so the cycle must not be carried on into the rest of it. {remedy}"]
    return []


def _fitted(baseline: Baseline, heard: _Heard, gate: float | None, terms: Floats | None) -> _Fit:
    """`terms` has a column for each combination of the coefficients that is free; by default all are."""
    coefficients = np.zeros((2 * baseline.harmonics * baseline.cycles.shape[1] + 1, heard.space.shape[1]))
    terms = np.eye(coefficients.size) if terms is None else terms
    limit = np.inf

    def residuals() -> Iterator[_Block]:
        for block in heard.blocks():
            off = baseline.scale(block.values) - baseline._in_time(block.steps) @ coefficients @ block.space.T
            yield block._replace(values=np.where(np.abs(off) <= limit, off, np.nan))

    for _ in range(_REFITS):
        normal = np.zeros(coefficients.shape * 2)
        right = np.zeros(coefficients.size)
        for steps, off, space, _ in residuals():
            time = baseline._in_time(steps)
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


def _summed_up(coefficients: Floats, normal: Floats, departures: Iterator[_Block], site_count: int) -> _Fit:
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
    return _Fit(coefficients, normal, counts, sums / np.maximum(counts, 1), step_counts, step_means, scatter)


def waves(cycles: Floats, harmonics: int) -> Floats:
    """The functions of time, a row for each row of the cycles."""
    angles = 2 * np.pi * np.kron(cycles, np.arange(1, harmonics + 1))
    return np.hstack([np.ones((len(angles), 1)), np.cos(angles), np.sin(angles)])


def _cycles(section: BaselineSection, values: Series) -> Floats:
    if section.kind != "seasonal":
        return np.zeros((values.steps, 1))
    times = values.times
    dated = times is not None and times.are_dates
    clock = np.arange(values.steps) if times is None or times.are_text else times.values / (86_400 if dated else 1)
    if section.period is None and not dated:
        raise InputError(f"baseline.period is missing: {values.name} has no dates. Give it in the units of its times.")
    cycles = clock[:, None] / np.atleast_1d(section.period or YEAR)
    for each in cycles.T:
        if np.ptp(each) < _COVERED or len(np.unique(np.round(each % 1, 2) % 1)) <= 2 * section.harmonics:
            raise InputError(
                f"baseline.kind: {values.name} covers {np.ptp(each):.2g} periods in {values.steps} steps, too little "
                f'to fit a cycle of {section.harmonics} harmonics. Give more rows or fewer harmonics, or use "mean".'
            )
    return cycles


def _from_centre(geometry: Geometry, states: Ints, centre: Floats) -> Floats:
    arms = geometry.places(states) - centre
    if geometry.globe:
        arms[:, 0] = (arms[:, 0] + 180) % 360 - 180
        if (grid := geometry.of_nodes.lattice) is not None and grid.rings[0]:  # a slope would end in a cliff
            east = np.radians(arms[:, 0])
            return np.column_stack([np.sin(east), np.cos(east), arms[:, 1]])
    return arms
