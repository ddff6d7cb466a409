"""From a long table or a netCDF variable to a list of readings, each with its time and place."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, dense
from dkf_mpi.case.coordinates import named_axes
from dkf_mpi.case.degrees import are_decimal, read_degrees
from dkf_mpi.case.keys.schema import Observations
from dkf_mpi.case.readings.arrays import load_readings, refuse_table_keys, text_as_times
from dkf_mpi.case.readings.clock import zone_column
from dkf_mpi.case.readings.layout import Layout, clock_columns, header_of, named_columns, value_column
from dkf_mpi.case.readings.reader import gap_marks
from dkf_mpi.case.readings.series import without_marks
from dkf_mpi.case.readings.tables import Rows, chosen_rows, read_times
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.formats.bulk import Words, read_columns
from dkf_mpi.formats.headings import station_columns
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.names import REMARK_NAMES, plain
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.formats.times import Times

KEY = "observations.values"
_OTHER_WAYS = "Or give the sensors in one way: H, fraction, or stations and integrals."
_PLATFORMS = ("platform", "track", "trajectory", "ship", "buoy", "vessel")


class Origin(NamedTuple):
    """How a reading is found in its source: by its line, or by its flat index in an array of this shape."""

    name: str
    shape: tuple[int, ...] | None = None

    def shown(self, row: int) -> str:
        return f"line {row}" if self.shape is None else f"index {list(map(int, np.unravel_index(row, self.shape)))}"


@dataclass(frozen=True)
class Listed:
    """The readings that have a value, in the order of their source."""

    origin: Origin
    rows: Ints
    times: Times  # all that the source has, also those without a value
    when: Ints  # each reading's position in `times`
    places: Floats
    globe: bool
    values: Floats
    variances: Floats  # NaN where a reading has none of its own
    platforms: Words | None = None
    fields: Words | None = None


def read_listed(sources: Sources, section: Observations) -> Listed:
    name = sources.name(KEY, section.values)
    loaded = load_readings(sources, KEY, section.values, section, long=True)
    if isinstance(loaded, Sheet):
        listed = _from_table(sources, section, loaded)
    else:
        listed = _from_array(sources, section, loaded if isinstance(loaded, Labelled) else Labelled(dense(loaded)))
    if not len(listed.values):
        raise InputError(f"{name}: every value is missing, so there is nothing to filter. Give some.")
    return listed


def _from_table(sources: Sources, section: Observations, sheet: Sheet) -> Listed:
    name = sources.name(KEY, section.values)
    header = header_of(sheet)
    names = [plain(heading) for heading in header]
    if not isinstance(section.variance, int | float | None):
        raise InputError(f"observations.variance: give one number, or a column named variance in {name}.")
    axes, globe = named_axes(sheet, name, sources.warnings)
    axes = [at for at in axes if header[at] != section.value_column]
    if not axes:
        raise InputError(f"{name}: no column holds coordinates. Name them x, y and z, or lon and lat. {_OTHER_WAYS}")
    clock = clock_columns(sheet, section, axes)
    if set(clock) & set(axes):
        raise InputError(f"{name}: no column seems to hold the time. Add one, or name it in observations.time_column.")
    zone = zone_column(header, next(sheet.rows())[1])
    platform = _platform_column(sheet, section)
    variance, field = ([names.index(each)] if each in names else [] for each in ("variance", "field"))
    textual = [*clock, *([] if zone is None else [zone]), *platform, *field]
    taken = [*textual, *axes, *variance, *named_columns(sheet, "where", list(section.where or ()))]
    rest = [at for at, each in enumerate(names) if at not in taken and each not in REMARK_NAMES and (each or at)]
    layout = Layout(clock, zone, value_column(sheet, section, rest, []))

    words, marks = gap_marks(section.missing)
    numeric = layout.values + variance
    if globe:
        rows, places = _with_degrees(sheet, section, textual, numeric, axes, words)
    else:
        rows = chosen_rows(sheet, section, textual, numeric + axes, words)
        places = rows.values[:, len(numeric) :]
    when, _, times = read_times(rows, layout, section, sources.options)
    sources.warnings += [f"{name}: {doubt}" for doubt in times.doubts]
    numbers = without_marks(rows.values[:, : len(numeric)], marks)
    given = ~np.isnan(numbers[:, 0])
    variances = numbers[given, 1] if variance else np.full(given.sum(), np.nan)
    platforms, fields = (rows.words[at[0]].only(given) if at else None for at in (platform, field))
    lines = rows.lines[given]
    values = numbers[given, 0]
    return Listed(Origin(name), lines, times, when[given], places[given], globe, values, variances, platforms, fields)


def _platform_column(sheet: Sheet, section: Observations) -> list[int]:
    if section.station_column is not None:
        return named_columns(sheet, "station_column", [section.station_column])
    header = header_of(sheet)
    named = [column.parts[0] for column in station_columns(header) if len(column.parts) == 1]
    named += [at for at, heading in enumerate(header) if plain(heading).removesuffix("_id") in _PLATFORMS]
    return named[:1]


def _with_degrees(
    sheet: Sheet, section: Observations, textual: list[int], numeric: list[int], axes: list[int], gaps: list[str]
) -> tuple[Rows, Floats]:
    """Plain decimals are read in bulk, which is many times faster than the reader that knows every spelling."""
    if are_decimal(sheet, axes):
        try:
            rows = chosen_rows(sheet, section, textual, numeric + axes, gaps)
            if not np.any(np.abs(rows.values[:, -2:]) > (360, 90)):
                return rows, rows.values[:, -2:]
        except InputError:
            pass  # if the fault is not in the degrees, it comes up again
    rows = chosen_rows(sheet, section, textual, numeric, gaps)
    lines = read_columns(sheet, axes[:1], [], ()).lines
    return rows, np.column_stack(read_degrees(sheet, axes))[np.searchsorted(lines, rows.lines)]


def _from_array(sources: Sources, section: Observations, given: Labelled) -> Listed:
    name = sources.name(KEY, section.values)
    refuse_table_keys(name, section)
    found = given.coordinates
    globe = {"lon", "lat"} <= found.keys()
    directions = ["lon", "lat"] if globe else [each for each in "xyz" if each in found]
    directions = [each for each in directions if each != "z" or found[each].values.size > 1]
    if not directions:
        raise InputError(f"{name}: it has no coordinates. Give it x, y and z, or lon and lat. {_OTHER_WAYS}")
    shape = given.values.shape
    axes = [axis.name for axis in given.axes]
    spanned = {axis for direction in directions for axis in found[direction].axes}
    free = [at for at, axis in enumerate(axes) if axis not in spanned and shape[at] > 1]
    time_axis = next(iter(free), None) if given.time_axis is None else given.time_axis
    for at in set(free) - {time_axis}:
        raise InputError(f"{name}: its axis {axes[at]} is neither the time nor one of space. Pick one entry along it.")

    marks = gap_marks(section.missing)[1]
    stored = np.asarray(given.values).ravel()
    rows = np.flatnonzero(~np.isnan(stored))
    rows = rows[~np.isnan(without_marks(stored[rows], marks))]
    index = np.unravel_index(rows, shape)
    places = [found[each].values[tuple(index[axes.index(axis)] for axis in found[each].axes)] for each in directions]
    times = given.times or Times(np.arange(1 if time_axis is None else shape[time_axis]), {})
    return Listed(
        Origin(name, shape),
        rows,
        text_as_times(name, times, section, sources.options),
        np.zeros(len(rows), np.int64) if time_axis is None else index[time_axis],
        np.column_stack(places),
        globe,
        stored[rows].astype(float),
        _variances_beside(sources, section, given, rows),
    )


def _variances_beside(sources: Sources, section: Observations, values: Labelled, rows: Ints) -> Floats:
    key = "observations.variance"
    if isinstance(section.variance, int | float | None):
        return np.full(len(rows), np.nan)
    given = sources.load_labelled(key, section.variance)
    if not isinstance(given, Sheet):
        given = given if isinstance(given, Labelled) else Labelled(dense(given))
        if given.values.shape == values.values.shape and _same_axes(given, values):
            return np.asarray(given.values).ravel()[rows].astype(float)
    raise InputError(
        f"{sources.name(key, section.variance)}: it is not laid out as {KEY} is. Give one number, or an array with "
        "the same axes."
    )


def _same_axes(given: Labelled, values: Labelled) -> bool:
    named = not given.axes or [axis.name for axis in given.axes] == [axis.name for axis in values.axes]
    both = given.coordinates.keys() & values.coordinates.keys()
    placed = (np.array_equal(given.coordinates[each].values, values.coordinates[each].values, True) for each in both)
    return named and all(placed)
