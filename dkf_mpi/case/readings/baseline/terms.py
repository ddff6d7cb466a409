"""From the keys of [baseline] to a fit of the terms that the data support."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.case.keys.baseline import BaselineSection
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.readings.baseline.cycles import cycle_remarks, cycles_of
from dkf_mpi.case.readings.baseline.field import AS_READ, SAMPLE, Baseline
from dkf_mpi.case.readings.baseline.squares import Heard, fitted
from dkf_mpi.case.readings.series import Blocks, Series
from dkf_mpi.case.readings.support import supported_slopes, varies_in_both
from dkf_mpi.case.scattered.record import Scattered
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.system import System
from dkf_mpi.models.transform import Transform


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
    cycles = cycles_of(section, values)
    if section.trend and not system.geometry.placed:
        raise InputError("baseline.trend: it needs the states' places. Give model.coordinates, or leave it out.")
    centre = None
    if section.trend and system.geometry.placed:
        centre = system.geometry.places(np.array([system.states // 2]))[0]
    scale = Transform(section.transform, section.shift)
    baseline = Baseline(system, cycles, harmonics, centre, np.full((1, 1), section.value or 0.0), covariates, scale)
    if scale != AS_READ:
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
        heard = Heard.of_cells(baseline, among)
    else:
        heard = Heard.of_sensors(baseline, values, np.flatnonzero(among))
    space = heard.space
    fit = fitted(baseline, heard, gate, None)
    if not fit.step_counts.any():
        return fit.coefficients, []
    clocks = baseline.cycles.T if baseline.harmonics else ()
    remarks = []
    for cycles in clocks:
        remarks += cycle_remarks(cycles, baseline.harmonics, values, fit.step_counts, fit.step_means)
    if np.abs(space[:, 0]).max() < 1e-12:
        remarks.append("[baseline]: the sensors read only differences, so its level is 0. Give initial.mean instead.")
    if space.shape[1] == 1:
        return fit.coefficients, remarks
    key = "baseline.trend" if baseline.covariates is None else "baseline.covariates"
    nodes = baseline.system.geometry.nodes
    states = np.arange(nodes) if nodes <= SAMPLE else np.random.default_rng(0).integers(nodes, size=SAMPLE)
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
    return fitted(baseline, heard, gate, terms).coefficients, remarks
