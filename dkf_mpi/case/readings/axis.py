"""Lays distinct times on a regular axis, on which an absent time is a step without data."""

import re
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, first_true, offsets
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_steps
from dkf_mpi.formats.times import Times, as_dates
from dkf_mpi.formats.zones import HOUR, find_zone, offsets_in

_DAY = 86_400.0
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0}
_SECONDS |= {"d": _DAY, "day": _DAY, "w": 7 * _DAY, "week": 7 * _DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_JITTER = 0.1  # of a step
_SPARSE = 100  # steps a row, past which an absence more likely is a mistyped time
KEY = "observations.time_step"
ZONE_ADVICE = ' If the clock follows summer time, name its place in tables.time_zone, as in "Europe/Berlin".'


class Axis(NamedTuple):
    steps: Ints  # of each of the given times
    times: Times  # of every step
    remark: str | None
    uneven: bool = False


def regular_axis(name: str, times: Times, step: float | str | None, dt: float | None = None) -> Axis:
    """The times must be sorted and distinct.

    A model that can take a step of any length has a `dt`, or 0 if unstated. Times that fit no axis then stay.
    """
    values = times.values
    count = len(times.values)
    if count < 2 or step == "row":
        return Axis(np.arange(count), times, None)
    stated = None if step is None else stated_length(name, times, step)
    clock = _even_clock(times, stated)
    length, monthly = stated or (None, _are_monthly(clock))
    ticks = _month_numbers(clock) if monthly else clock.values
    gaps = np.diff(ticks).astype(float)
    length = length or _usual_step(gaps, 1 if monthly or not times.are_dates else _DAY)
    multiples = np.maximum(np.round(gaps / length), 1)
    if step is None and not monthly:  # rounded labels give the step only roughly
        refined = gaps.sum() / multiples.sum()
        length = refined if np.all(np.abs(gaps / refined - multiples) <= _JITTER) else length
    at = first_true(np.abs(gaps / length - multiples) > _JITTER)
    # Times in the model's own units, of which some lie closer than dt, are no finer axis with absent rows.
    finer = dt and step is None and not times.attributes and 1 != length < 0.9 * dt and np.isclose(gaps, dt).any()
    if dt is not None and not monthly and (at is not None or finer):
        return Axis(np.arange(count), times, None, uneven=True)
    if at is not None:
        fault = f"{name}: the time advances unevenly from {times.shown(values[at])} to {times.shown(values[at + 1])}"
        off = abs(gaps[at] - multiples[at] * length)
        hint = ZONE_ADVICE if times.are_dates and abs(off - HOUR) < 600 else ""
        if step is not None:
            raise InputError(f"{fault}, which is no multiple of {KEY}. Correct the one or the other.{hint}")
        remedy = f'Correct it, or set {KEY} to the length of a step, or to "row" to keep this.{hint}'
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
    filled = _filled(clock, steps, ticks if monthly else None)
    if clock is not times:
        before = np.searchsorted(steps, np.arange(total), "right") - 1
        filled = Times(filled.values + (values - clock.values)[before], times.attributes)
    return Axis(steps, filled, remark if step is None else None)


def continued(name: str, times: Times, count: int, step: float | str | None, zone: str | None) -> Times:
    """The times of so many steps after the last."""
    ahead = np.arange(1, count + 1)
    if times.are_text:
        return Times(np.array([f"{times.values[-1]} +{lead}" for lead in ahead], object), {})
    stated = None if step in (None, "row") else stated_length(name, times, step or "")
    if len(times.values) < 2:
        if stated is None and times.attributes:
            raise InputError(f"output.forecast: the one row of {name} does not tell a step's length. Give {KEY}.")
        return _later(times, ahead, *(stated or (1, False)))
    home = find_zone(zone) if zone and times.are_dates and times.values[-1] % _DAY else None
    if home is not None:
        times = Times(times.values, times.attributes, offsets_in(home, as_dates(times.values)))
    clock = _even_clock(times, stated)
    if home is not None and times.ahead is not None and not np.ptp((times.values + times.ahead) % _DAY):
        clock = Times(times.values + times.ahead, times.attributes)  # summer time may begin within the forecast
    length, monthly = stated or (None, _are_monthly(clock))
    gaps = np.diff(_month_numbers(clock) if monthly else clock.values).astype(float)
    usual = float(np.median(gaps))
    regular = np.all(np.abs(gaps - usual) <= _JITTER * usual)
    later = _later(clock, ahead, length or (gaps.mean() if regular and not times.are_dates else usual), monthly)
    if clock is times:
        return later
    values = later.values + (times.values[-1] - clock.values[-1])
    return Times(values if home is None else later.values - offsets_in(home, as_dates(values)), times.attributes)


def _later(clock: Times, ahead: Ints, length: float, monthly: bool) -> Times:
    if not monthly:
        values = clock.values[-1] + ahead * length
        return Times(values, clock.attributes) if clock.attributes else Times.of_numbers(values)
    months = _month_numbers(clock)
    into_month = clock.values - Times.of_dates(months.astype("datetime64[M]")).values
    month = (months[-1] + ahead * round(length)).astype("datetime64[M]")
    start, end = (Times.of_dates(edge).values for edge in (month, month + 1))
    at_end = (as_dates(clock.values).astype("datetime64[D]") + 1).astype("datetime64[M]").astype(np.int64) > months
    last_day = end - _DAY + clock.values[-1] % _DAY
    return Times(last_day if at_end.all() else np.minimum(start + into_month.max(), last_day), clock.attributes)


def _even_clock(times: Times, stated: tuple[float, bool] | None) -> Times:
    """The times in UTC; or on the local clock, if the steps are that clock's hours, days or months."""
    if not times.are_dates:
        return times
    if times.ahead is not None and times.ahead.any():
        local = Times(times.values + times.ahead, times.attributes)
    else:  # local midnights, written in UTC, keep to two hours of the day
        midnights = np.round(times.values / _DAY) * _DAY
        if np.ptp(times.values - midnights) != HOUR:
            return times
        local = Times(midnights, times.attributes)
    if np.diff(local.values).min() <= 0:
        return times
    if _are_monthly(local) if stated is None else stated[1]:
        return local
    length = _usual_step(np.diff(local.values), _DAY) if stated is None else stated[0]

    def misfit(clock: Times) -> float:
        steps = np.diff(clock.values) / length
        return np.abs(steps - np.round(steps)).max()

    return local if length > HOUR and misfit(local) <= _JITTER and misfit(local) < misfit(times) else times


def stated_length(name: str, times: Times, step: float | str, key: str = KEY) -> tuple[float, bool]:
    """The step's length, and whether that is in months."""
    if not isinstance(step, str):
        if times.are_dates:
            raise InputError(f'{key}: {name} has dates, so the step needs a unit, as in "{step:g} days".')
        return step, False
    parts = re.fullmatch(r"\s*(\d+\.?\d*)?\s*([a-z]+?)s?\s*", step.lower())
    if not times.are_dates or not parts or parts[2] not in _SECONDS | _MONTHS or not float(parts[1] or 1):
        row = '; or "row"' * (key == KEY)
        raise InputError(f'{key}: expected a number; for dates, a length such as "6 hours" or "1 month"{row}.')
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
