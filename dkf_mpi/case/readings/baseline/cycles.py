"""The functions of time in a baseline, and whether the readings' dates support them."""

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.keys.baseline import BaselineSection
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.readings.support import cycle_support
from dkf_mpi.errors import InputError

YEAR = 365.2425  # days
_COVERED = 0.75  # of a period, at least


def waves(cycles: Floats, harmonics: int) -> Floats:
    """The functions of time, a row for each row of the cycles."""
    angles = 2 * np.pi * np.kron(cycles, np.arange(1, harmonics + 1))
    return np.hstack([np.ones((len(angles), 1)), np.cos(angles), np.sin(angles)])


def cycles_of(section: BaselineSection, values: Series) -> Floats:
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


def cycle_remarks(cycles: Floats, harmonics: int, values: Series, counts: Floats, means: Floats) -> list[str]:
    """Refuses a cycle that is not known at some step of the run. `counts` and `means` are each step's."""
    time = waves(cycles[:, None], harmonics)
    in_run = cycle_support(time, counts, means, time)
    all_round = cycle_support(time, counts, means, waves(np.arange(360)[:, None] / 360, harmonics))
    phases = np.unique(cycles[counts > 0] % 1)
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
