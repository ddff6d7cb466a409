"""Lays distinct times on a regular axis, on which an absent time is a step without data."""

import re
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, first_true, offsets
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_steps
from dkf_mpi.formats.times import Times, as_dates

_DAY = 86_400.0
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0}
_SECONDS |= {"d": _DAY, "day": _DAY, "w": 7 * _DAY, "week": 7 * _DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_JITTER = 0.1  # of a step
_SPARSE = 100  # steps a row, past which an absence more likely is a mistyped time
KEY = "observations.time_step"


class Axis(NamedTuple):
    steps: Ints  # of each of the given times
    times: Times  # of every step
    remark: str | None


def regular_axis(name: str, times: Times, step: float | str | None) -> Axis:
    """The times must be sorted and distinct."""
    values = times.values
    count = len(times.values)
    if count < 2 or step == "row":
        return Axis(np.arange(count), times, None)
    length, monthly = _stated(name, times, step) if step is not None else (None, _are_monthly(times))
    ticks = _month_numbers(times) if monthly else values
    gaps = np.diff(ticks).astype(float)
    length = length or _usual_step(gaps, 1 if monthly or not times.are_dates else _DAY)
    multiples = np.maximum(np.round(gaps / length), 1)
    if step is None and not monthly:  # rounded labels give the step only roughly
        refined = gaps.sum() / multiples.sum()
        length = refined if np.all(np.abs(gaps / refined - multiples) <= _JITTER) else length
    if (at := first_true(np.abs(gaps / length - multiples) > _JITTER)) is not None:
        fault = f"{name}: the time advances unevenly from {times.shown(values[at])} to {times.shown(values[at + 1])}"
        if step is not None:
            raise InputError(f"{fault}, which is no multiple of {KEY}. Correct the one or the other.")
        remedy = f'Correct it, or set {KEY} to the length of a step, or to "row" to keep this.'
        return Axis(np.arange(count), times, f"{fault}, so each row is taken as one step, however long. {remedy}")
    require_steps(name, total := int(multiples.sum()) + 1)
    if total == count:
        return Axis(np.arange(count), times, None)
    widest = int(multiples.argmax())
    longest = f"between {times.shown(values[widest])} and {times.shown(values[widest + 1])}"
    if step is None and total > _SPARSE * count + 1000:
        raise InputError(
            f"{name}: {multiples[widest] - 1:.0f} steps are absent {longest}, in a table of {count}. "
            f"Correct the time, or set {KEY} if the gap is real."
        )
    steps = offsets(multiples)
    remark = f"{name}: {total - count} absent rows are steps without data; the longest gap is {longest}"
    return Axis(steps, _filled(times, steps, ticks if monthly else None), remark if step is None else None)


def _stated(name: str, times: Times, step: float | str) -> tuple[float, bool]:
    """The step's length, and whether that is in months."""
    if not isinstance(step, str):
        if times.are_dates:
            raise InputError(f'{KEY}: {name} has dates, so the step needs a unit, as in "{step:g} days".')
        return step, False
    parts = re.fullmatch(r"\s*(\d+\.?\d*)?\s*([a-z]+?)s?\s*", step.lower())
    if not times.are_dates or not parts or parts[2] not in _SECONDS | _MONTHS or not float(parts[1] or 1):
        raise InputError(f'{KEY}: expected a number; for dates, a length such as "6 hours" or "1 month"; or "row".')
    return float(parts[1] or 1) * (_SECONDS | _MONTHS)[parts[2]], parts[2] in _MONTHS


def _month_numbers(times: Times) -> Ints:
    return as_dates(times.values).astype("datetime64[M]").astype(np.int64)


def _are_monthly(times: Times) -> bool:
    """On the same day of each month, on its last, or near its middle."""
    gaps = np.diff(times.values)
    if not times.are_dates or gaps.min() < 27 * _DAY or np.diff(_month_numbers(times)).min() < 1:
        return False
    days = as_dates(times.values).astype("datetime64[D]")
    day, following = ((d - d.astype("datetime64[M]")).astype(int) for d in (days, days + 1))
    return bool(not np.ptp(day) or not following.any() or (np.ptp(day) <= 3 and np.ptp(gaps) > 0))


def _usual_step(gaps: Floats, unit: float) -> float:
    """The shortest gap, unless that is so rare that a stray time more likely made it."""
    shortest = gaps[gaps < (1 + 2.5 * _JITTER) * gaps.min()]
    length = float(np.median(shortest))
    share = len(shortest) / len(gaps)
    commonest = len(shortest) >= max(3, np.unique(np.round(gaps / length), return_counts=True)[1].max())
    if share >= 0.5 or commonest or (length == unit and share >= 0.25):
        return length
    return float(np.quantile(gaps, 0.5, method="lower"))


def _filled(times: Times, steps: Ints, months: Ints | None) -> Times:
    everywhere = np.arange(steps[-1] + 1)
    values = np.interp(everywhere, steps, times.values)
    if months is not None:
        month = np.round(np.interp(everywhere, steps, months)).astype("datetime64[M]")
        start, end = (Times.of_dates(edge).values for edge in (month, month + 1))
        values = np.minimum(start + (times.values - start[steps]).max(), end - _DAY)
        values[steps] = times.values
    return Times(values, times.attributes) if times.attributes else Times.of_numbers(values)
