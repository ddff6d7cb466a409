"""The step of each reading."""

from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.case.keys.schema import Observations
from dkf_mpi.case.readings.axis import Axis, regular_axis, stated_length
from dkf_mpi.case.scattered.files import Listed
from dkf_mpi.errors import InputError
from dkf_mpi.formats.dates import resembles_date
from dkf_mpi.formats.times import Times, as_dates

_WINDOW = "observations.window"
_MANY_STEPS = 5000
_MONDAY = 4 * 86_400.0  # the first after the start of 1970


def in_steps(listed: Listed, section: Observations, dt: float | None, warnings: list[str]) -> tuple[Ints, Axis]:
    name = listed.origin.name
    times = listed.times
    if times.are_text:
        if section.window is not None or section.time_step not in (None, "row"):
            raise InputError(f"[observations]: {name} has no times to lay on an axis. Leave out window and time_step.")
        if section.time_step is None and resembles_date(times.values[0]):
            warnings.append(
                f"{name}: labels such as {times.values[0]!r} are not understood as dates, so each is a step, in the "
                "order of the file. Give their form in tables.date_format."
            )
        return listed.when, Axis(np.arange(len(times.values)), times, None)
    if section.window is not None:
        times = _at_window_starts(name, times, section.window)
    _, first, moment = np.unique(times.values, return_index=True, return_inverse=True)
    axis = regular_axis(name, times.taken(first), section.window or section.time_step, dt)
    warnings += [axis.remark] if axis.remark else []
    if section.window is None and _MANY_STEPS < len(first) > len(listed.values) / 2:
        warnings.append(
            f"{name}: nearly every reading has a time of its own, which makes {len(axis.times.values)} steps. "
            f"To take them together, set {_WINDOW} to the length of a step."
        )
    return axis.steps[moment][listed.when], axis


def _at_window_starts(name: str, times: Times, window: float | str) -> Times:
    """Windows count from time 0. For dates that is midnight in UTC, a Monday, or the first of January."""
    length, monthly = stated_length(name, times, window, _WINDOW)
    if monthly:
        months = as_dates(times.values).astype("datetime64[M]").astype(np.int64)
        return Times.of_dates((months - months % max(round(length), 1)).astype("datetime64[M]"))
    zero = _MONDAY * times.are_dates
    starts = zero + length * np.floor((times.values - zero) / length + 1e-9)
    return replace(times, values=starts, ahead=None) if times.attributes else Times.of_numbers(starts)
