"""A mean or a seasonal cycle that is taken out of the readings and put back into the estimate.

It is a field on the states, fitted by least squares to the readings that the filter hears.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints, compress_columns
from dkf_mpi.case.keys.schema import BaselineSection
from dkf_mpi.case.readings.series import Series
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.system import System

_YEAR = 365.2425  # days
_REFITS = 20
_LEAST_GATE = 3.0  # a narrower one would shrink from fit to fit


@dataclass(frozen=True)
class Baseline:
    system: System
    cycles: Floats  # each step's time, in periods
    harmonics: int
    centre: Floats | None  # of a linear trend in space
    #: the functions of time × those of space; a checkpoint keeps them, since more rows would change the fit
    coefficients: Floats

    def weights(self, step: int) -> Floats:
        """Of the functions of space."""
        return self._in_time(slice(step, step + 1))[0] @ self.coefficients

    def on_states(self, states: Ints) -> Floats:
        """The functions of space, a column each."""
        geometry = self.system.geometry
        columns = np.ones((len(states), 1))
        if self.centre is not None and geometry.placed:
            columns = np.hstack([columns, _from_centre(geometry, states, self.centre)])
        # A wave's velocities have no baseline.
        return columns * (states[:, None] < geometry.nodes)

    def on_sensors(self, sensors: Ints) -> Floats:
        rows, states = compress_columns(self.system.model.H.rows(sensors))
        return rows @ self.on_states(states)

    def _in_time(self, steps: slice) -> Floats:
        angles = 2 * np.pi * np.outer(self.cycles[steps], np.arange(1, self.harmonics + 1))
        return np.hstack([np.ones((len(angles), 1)), np.cos(angles), np.sin(angles)])


def fit_baseline(
    section: BaselineSection, system: System, values: Series, heard: Flags, gate: float | None
) -> Baseline:
    """Collective. With a gate, it is fitted again without the values that lie so many deviations off it."""
    harmonics = section.harmonics if section.kind == "seasonal" else 0
    cycles = _cycles(section, values) if harmonics else np.zeros(values.steps)
    if section.trend and not system.geometry.placed:
        raise InputError("baseline.trend: it needs the states' places. Give model.coordinates, or leave it out.")
    sensors = np.flatnonzero(heard)
    centre = None
    if section.trend and system.geometry.placed:
        centre = system.geometry.places(np.array([system.states // 2]))[0]
    baseline = Baseline(system, cycles, harmonics, centre, np.full((1, 1), section.value or 0.0))

    if section.value is not None:
        return baseline
    coefficients = values.team.on_leader(lambda: _fitted(baseline, values, sensors, gate))
    return replace(baseline, coefficients=coefficients)


def _fitted(baseline: Baseline, values: Series, sensors: Ints, gate: float | None) -> Floats:
    space = baseline.on_sensors(sensors)
    pairs = space[:, :, None] * space[:, None, :]
    coefficients = np.zeros((2 * baseline.harmonics + 1, space.shape[1]))
    limit = np.inf

    def residuals() -> Iterator[tuple[Floats, Floats]]:
        for steps, block in values.blocks():
            time = baseline._in_time(steps)
            off = block[:, sensors] - time @ coefficients @ space.T
            yield time, np.where(np.abs(off) <= limit, off, np.nan)

    for _ in range(_REFITS):
        normal = np.zeros((coefficients.size,) * 2)
        right = np.zeros(coefficients.size)
        for time, off in residuals():
            counted = np.tensordot(~np.isnan(off) * 1.0, pairs, 1)
            normal += np.einsum("ta,tb,tij->aibj", time, time, counted, optimize=True).reshape(normal.shape)
            right += (time.T @ np.nan_to_num(off) @ space).ravel()
        scale = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
        change = np.linalg.lstsq(normal / np.outer(scale, scale), right / scale, rcond=1e-10)[0] / scale
        coefficients += change.reshape(coefficients.shape)
        if gate is None:
            break
        squares, count = np.sum([(np.nansum(off**2), np.sum(~np.isnan(off))) for _, off in residuals()], axis=0)
        before = limit
        limit = max(gate, _LEAST_GATE) * np.sqrt(squares / max(count, 1))
        if limit > 0.95 * before:
            break
    return coefficients


def _cycles(section: BaselineSection, values: Series) -> Floats:
    times = values.times
    dated = times is not None and times.are_dates
    clock = np.arange(values.steps) if times is None or times.are_text else times.values / (86_400 if dated else 1)
    if section.period is None and not dated:
        raise InputError(f"baseline.period is missing: {values.name} has no dates. Give it in the units of its times.")
    cycles = clock / (section.period or _YEAR)
    if np.ptp(cycles) < 0.75 or len(np.unique(np.round(cycles % 1, 2) % 1)) <= 2 * section.harmonics:
        raise InputError(
            f"baseline.kind: {values.name} covers {np.ptp(cycles):.2g} periods in {values.steps} steps, too little to "
            f'fit a cycle of {section.harmonics} harmonics. Give more rows or fewer harmonics, or use "mean".'
        )
    return cycles


def _from_centre(geometry: Geometry, states: Ints, centre: Floats) -> Floats:
    arms = geometry.places(states) - centre
    if geometry.globe:
        arms[:, 0] = (arms[:, 0] + 180) % 360 - 180
    return arms
