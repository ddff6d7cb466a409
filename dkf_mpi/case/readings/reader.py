"""From a table or an array to a series: one row for each step, in the order of time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, dense, first_true, listing, pieces
from dkf_mpi.case.keys.schema import Columns
from dkf_mpi.case.readings.arrays import array_entries, column_labels, load_readings, with_times_read
from dkf_mpi.case.readings.axis import KEY, ZONE_ADVICE, regular_axis
from dkf_mpi.case.readings.layout import Known
from dkf_mpi.case.readings.series import BLOCK, Series, without_marks
from dkf_mpi.case.readings.spread import SpreadTable, read_wide_part
from dkf_mpi.case.readings.summer_time import with_second_passes
from dkf_mpi.case.readings.tables import Entries, read_entries
from dkf_mpi.case.sources import Sources, is_path
from dkf_mpi.errors import InputError
from dkf_mpi.formats.dates import resembles_date
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.limits import require_entries
from dkf_mpi.formats.names import positions
from dkf_mpi.formats.numbers import parse_number
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.formats.times import Times, as_dates
from dkf_mpi.parallel.indexed import is_small
from dkf_mpi.parallel.team import Team


def read_series(
    team: Team,
    sources: Sources,
    key: str,
    value: object,
    missing: Sequence[float | str] | None,
    keys: Columns | None = None,
    known: Known | None = None,
    dt: float | None = None,
) -> Series:
    """Collective. With `missing` None, the series may have no gaps. `known` are the stations' names.

    `dt` is that of a model that can take a step of any length.
    """
    words, marks = gap_marks(missing or ())
    name = sources.name(key, value)
    keys = keys or Columns()
    ids = next(iter(known.values())) if known else None
    stored: Any = None
    if is_path(value) and not known and (series := _read_in_parts(team, sources, key, value, missing, keys, dt)):
        return series

    def parse() -> Series:
        nonlocal stored
        loaded = load_readings(sources, key, value, keys)
        shared = isinstance(loaded, np.memmap) or not (is_path(value) or isinstance(loaded, Sheet | Labelled))
        if isinstance(loaded, Sheet):
            entries = read_entries(loaded, keys, sources.options, words, known or {}, sources.warnings)
            if sources.options.decimal is None and (cell := loaded.possible_thousands()):
                sources.warnings.append(
                    f'{name}: {cell} is read as a decimal. Set tables.decimal to "." to keep this, or to "," if the '
                    "point marks thousands."
                )
        else:
            given = loaded if isinstance(loaded, Labelled) else Labelled(dense(loaded))
            entries = with_times_read(name, array_entries(name, given, keys, ids), keys, sources.options)
        series = _arranged(name, team, entries, keys, marks, sources.warnings, dt)
        if isinstance(loaded, Labelled):
            series = replace(series, along=column_labels(loaded, ids))
        if keys.columns and (entries.sensor is not None or not isinstance(loaded, Sheet)):
            series = _only(series, [str(column) for column in keys.columns])
        stored = series.stored
        return replace(series, team=None, stored=None, shared=shared)  # type: ignore[arg-type]

    series = team.on_leader(parse)
    with team.together():
        if series.shared and not team.leads:
            stored = array_entries(name, Labelled(dense(sources.load(key, value))), keys, ids).values
    series = replace(series, team=team, stored=stored)
    if not series.shared and team.size > 1:
        kind, shape = team.broadcast((stored.dtype, stored.shape) if team.leads else (None, (0, 0)))
        if not is_small(8 * math.prod(shape)):
            table = SpreadTable(team, stored if team.leads else np.zeros(0, kind), shape[1])
            series = replace(series, stored=cast(Array, table), shared=True)
    return _checked(series, gaps=missing is not None)


def _read_in_parts(
    team: Team,
    sources: Sources,
    key: str,
    value: object,
    missing: Sequence[float | str] | None,
    keys: Columns,
    dt: float | None,
) -> Series | None:
    """A large and plain wide table, whose rows all have times of their own."""
    words, marks = gap_marks(missing or ())
    if keys.columns or keys.where:
        return None
    if (found := read_wide_part(team, sources.path(value), keys, sources.options, words)) is None:
        return None
    entries, names, rows = found
    notes: list[str] = []
    try:
        series = _arranged(sources.name(key, value), team, entries, keys, [], notes, dt)
    except InputError:
        return None
    if series.stored is not entries.values:
        return None
    sources.warnings.extend(notes)
    table = cast(Array, SpreadTable(team, rows, len(names)))
    series = replace(series, stored=table, shared=True, marks=marks, picks=np.arange(len(names)), columns=names)
    return _checked(series, gaps=missing is not None)


def _checked(series: Series, gaps: bool) -> Series:
    with series.team.together():
        _require_finite(series.dealt(), gaps)
    return series


def gap_marks(missing: Sequence[float | str]) -> tuple[list[str], list[float]]:
    """The words and the numbers that stand for a gap."""
    numbers = (parse_number(mark) if isinstance(mark, str) else mark for mark in missing)
    return [mark.strip() for mark in missing if isinstance(mark, str)], [each for each in numbers if each is not None]


def _arranged(
    name: str, team: Team, entries: Entries, keys: Columns, marks: list[float], notes: list[str], dt: float | None
) -> Series:
    """Sorts the entries by time, and gathers those of one time in one row."""
    notes += [f"{name}: {doubt}" for doubt in (entries.times.doubts if entries.times else ())]
    entries = with_second_passes(name, entries, notes)
    times = entries.times
    values = entries.values
    labels = entries.labels
    long = entries.sensor is not None
    uneven = False
    if times is not None and times.are_text and keys.time_step != "row" and resembles_date(times.values[0]):
        notes.append(
            f"{name}: labels such as {times.values[0]!r} are not understood as dates, so each is a step, in the "
            f'order of the file. Give their form in tables.date_format, or set {KEY} = "row" to keep this.'
        )
    if not long and (times is None or times.are_text or keys.time_step == "row"):
        if keys.time_step not in (None, "row"):
            raise InputError(f"{KEY}: {name} has no times to lay on an axis. Leave the key out.")
        rows = np.arange(len(values))
        times = times and times.taken(entries.when)
        labels = labels and [labels[at] for at in entries.when]
    else:
        assert times is not None
        if times.are_text:  # such labels have no order but that of the rows
            first = np.argsort(np.unique(entries.when, return_index=True)[1])
            moment = np.argsort(first)
            steps = np.arange(len(first))
            times = Times(times.values[first], {})
            _require_one_order(name, entries, moment[entries.when])
        else:
            _, first, moment = np.unique(times.values, return_index=True, return_inverse=True)
            steps, times, remark, uneven = regular_axis(name, times.taken(first), keys.time_step, dt)
            notes += [remark] if remark else []
        rows = np.full(len(times.values), -1)
        moment = moment[entries.when]
        if long or len(steps) < len(values):
            values = _merged(name, entries, moment, len(steps), marks)
            rows[steps] = np.arange(len(steps))
        else:
            rows[steps[moment]] = np.arange(len(values))
        if labels:
            spelt = np.full(len(rows), "", object)
            spelt[steps] = np.array(labels, object)[first]
            labels = spelt.tolist()
    picks = np.arange(values.shape[1])
    series = Series(name, team, values, False, marks, rows, picks, times, labels, entries.names, not long)
    return replace(series, station_heading=entries.station_heading, instruments=entries.instruments, uneven=uneven)


def _require_one_order(name: str, entries: Entries, moment: Ints) -> None:
    """Of text labels in a long table: no sensor's rows may go against the order in which the labels first appear."""
    assert entries.sensor is not None and entries.labels is not None
    rows = np.argsort(entries.sensor, kind="stable")
    if (at := first_true((np.diff(moment[rows]) < 0) & (np.diff(entries.sensor[rows]) == 0))) is not None:
        one, other = (entries.labels[entries.when[row]] for row in rows[at : at + 2])
        raise InputError(
            f"{name}, {entries.place(rows[at + 1])}: the labels are not understood as times, and the rows do not "
            f"settle whether {one!r} or {other!r} comes first. Set tables.date_format, or sort the rows by time."
        )


def _merged(name: str, entries: Entries, moment: Ints, count: int, marks: list[float]) -> Floats:
    """Entries of the same time and sensor must agree, or all but one be missing."""
    width = entries.values.shape[1] if entries.sensor is None else len(entries.names or [])
    require_entries(name, count * width)
    table = np.full((count, width), np.nan)
    last = np.empty((count, width), np.int32)
    parts = list(pieces(len(moment), BLOCK // entries.values.shape[1]))

    def given(part: slice) -> tuple[Ints, Ints, Floats]:
        values = without_marks(entries.values[part], marks)
        row, column = np.nonzero(~np.isnan(values))
        return row + part.start, column if entries.sensor is None else entries.sensor[part][row], values[row, column]

    for row, column, values in map(given, parts):
        table[moment[row], column] = values
        last[moment[row], column] = row
    for row, column, values in map(given, parts):
        if (at := first_true(table[moment[row], column] != values)) is not None:
            assert entries.times is not None
            cell = (moment[row[at]], column[at])
            time = entries.when[row[at]]
            when = entries.labels[time] if entries.labels else entries.times.shown(entries.times.values[time])
            sensor = entries.names[column[at]] if entries.names else f"column {column[at]}"
            raise InputError(
                f"{name}: conflicting duplicates of {when} for {sensor}: {values[at]:g} at {entries.place(row[at])}, "
                f"and {table[cell]:g} at {entries.place(last[cell])}. {_remedy(entries, row[at], last[cell])}"
            )
    return table


def _remedy(entries: Entries, one: int, other: int) -> str:
    """For two rows that give a sensor different values at one time."""
    assert entries.times is not None
    remedy = "Keep one"
    if entries.labels:
        remedy += "; or, if more columns tell the time, name them all in observations.time_column"
    if entries.sensor is None:
        remedy += "; or, if a column tells the stations, name it in observations.station_column" * bool(entries.labels)
        remedy += f'; or set {KEY} = "row" if each row is a step'
    elif differing := entries.differences(one, other):
        remedy = (
            f"The rows differ in {listing(np.array(differing))}. If that tells instruments apart, name it in "
            f"observations.instrument_column; to take some rows only, set observations.where. Or {remedy.lower()}"
        )
    if entries.times.are_dates and entries.times.ahead is None:
        date = as_dates(entries.times.values[entries.when[[one]]])[0].item()
        remedy += "." + ZONE_ADVICE[:-1] if date.weekday() == 6 and 1 <= date.hour <= 3 else ""
    return remedy + "."


def _only(series: Series, wanted: list[str]) -> Series:
    """A station's name stands for all its instruments."""
    names = series.columns or [str(number) for number in range(series.width)]
    sites = np.array(positions(series.sites, wanted) if series.instruments else [])
    found = []
    for number, at in enumerate(positions(wanted, names)):
        own = [at] if at >= 0 else np.flatnonzero(sites == number).tolist()
        if not own:
            raise InputError(f"observations.columns: {series.name} has no {wanted[number]!r}. Correct the list.")
        found += own
    if len(set(found)) < len(found):
        raise InputError(f"observations.columns: {series.name} would be read twice. Correct the list.")
    instruments = series.instruments and [series.instruments[at] for at in found]
    columns = [names[at] for at in found] if instruments else series.columns and wanted
    return replace(series, picks=series.picks[found], columns=columns, ordered=True, instruments=instruments)


def _require_finite(series: Series, gaps: bool) -> None:
    for steps, block in series.blocks():
        for row, column in np.argwhere(np.isinf(block) if gaps else ~np.isfinite(block))[:1]:
            remedy = "Use NaN for a gap." if gaps else "Inputs can have no gaps; fill it in."
            raise InputError(
                f"{series.name}: {block[row, column]} at {series.place(steps.start + row, column)}. {remedy}"
            )
