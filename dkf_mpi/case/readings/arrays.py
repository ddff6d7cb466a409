"""Readings from an array, a DataFrame, or a netCDF or xarray variable with its times and its stations' ids."""

from dataclasses import replace
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.case.keys.schema import Columns
from dkf_mpi.case.readings.tables import Entries
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.formats.labelled import Labelled, Labels, as_text
from dkf_mpi.formats.names import TIME_NAMES, plain, positions
from dkf_mpi.formats.objects import as_pandas, as_sheet
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.formats.times import Times, parse_times
from dkf_mpi.formats.zones import BadLabel

_TIME_COLUMNS = (*TIME_NAMES[:5], "step", "year")  # a sensor may well be called t
_TABLE_KEYS = ("time_column", "value_column", "instrument_column", "where")


def load_readings(
    sources: Sources, key: str, value: object, keys: Columns, long: bool = False
) -> Array | Sparse | Sheet | Labelled:
    """A DataFrame's index is its time. One that is more than numbers under such an index goes the way of a file."""
    frame = as_pandas(key, value)
    if frame is None:
        return sources.load_labelled(key, value)
    columns = frame.columns if frame.ndim == 2 else []
    timed = bool(keys.time_column) or any(plain(str(name)) in _TIME_COLUMNS for name in columns)
    timed = timed or (frame.ndim == 2 and any(kind.kind == "M" for kind in frame.dtypes))
    tabular = timed or keys.station_column or sources.options.time_zone or any(getattr(keys, k) for k in _TABLE_KEYS)
    if not (tabular or long) and _has_plain_times(frame):
        given = sources.load_labelled(key, frame if frame.ndim == 2 else frame.to_frame(0))
        if isinstance(given, Labelled):
            return given if given.times or _counts_rows(frame) else _numbered(key, given, frame)
    if not (timed or long) and frame.index.names == [None]:
        frame = frame.rename_axis("time")
    return as_sheet(key, frame)


def _has_plain_times(frame: Any) -> bool:
    """Text, and dates in a zone, are left to the reader of tables."""
    index = frame.columns if frame.ndim == 2 and frame.columns.dtype.kind == "M" else frame.index
    periods = hasattr(index, "to_timestamp") or hasattr(index, "calendar")
    dated = periods or (index.dtype.kind in "Mm" and getattr(index, "tz", None) is None)
    compact = index.dtype.kind in "iuf" and len(index) and index.min() > 1e5  # as in 20240131
    return index.nlevels == 1 and (dated or index is not frame.index or (index.dtype.kind in "iuf" and not compact))


def _counts_rows(frame: Any) -> bool:
    return np.array_equal(frame.index, np.arange(len(frame)))


def _numbered(key: str, given: Labelled, frame: Any) -> Labelled:
    if frame.index.hasnans:
        raise InputError(f"{key}: the time at index {frame.index.isna().argmax()} is missing. Fill it in.")
    return replace(given, time_axis=0, times=Times.of_numbers(frame.index.to_numpy(float)) if len(frame) else None)


def refuse_table_keys(name: str, keys: Columns) -> None:
    if key := next((key for key in _TABLE_KEYS if getattr(keys, key)), None):
        raise InputError(f'observations.{key}: {name} is not a table. Leave the key out; "FILE:NAME" picks an array.')


def array_entries(name: str, given: Labelled, keys: Columns, ids: list[str] | None) -> Entries:
    refuse_table_keys(name, keys)
    shape = given.values.shape
    time_axis = _time_axis(given, ids)
    if not given.values.size or not shape or (len(shape) > 2 and given.time_axis is None and not given.coordinates):
        raise InputError(f"{name}: the shape is {shape}. Give a row a step and a column a series.")
    array = given.values[None] if time_axis is None else np.moveaxis(given.values, time_axis, 0)
    values = array.reshape(len(array), -1)
    names = _station_ids(name, column_labels(given, ids), keys.station_column, ids)
    return Entries(values, np.arange(len(values)), given.times, None, names, None, "index {}".format)


def with_times_read(name: str, entries: Entries, keys: Columns, options: TableOptions) -> Entries:
    if entries.times is None or (times := text_as_times(name, entries.times, keys, options)) is entries.times:
        return entries
    return replace(entries, times=times, labels=entries.times.values.tolist())


def text_as_times(name: str, times: Times, keys: Columns, options: TableOptions) -> Times:
    """An array's times that are text are read as a table's are."""
    if not times.are_text:
        return times
    labels = times.values.tolist()
    try:
        return parse_times(labels, options)
    except BadLabel as error:
        if keys.time_step == "row":
            return times
        at, fault = error.args
        remedy = "" if "et tables." in fault else ". Correct it"
        raise InputError(f"{name}, index {at}: {labels[at]!r} {fault}{remedy}.") from None


def column_labels(given: Labelled, ids: list[str] | None) -> Labels:
    """What is said of the series, which is all but the time."""
    time_axis = _time_axis(given, ids)
    return given.along(*(at for at in range(given.values.ndim) if at != time_axis))


def _time_axis(given: Labelled, ids: list[str] | None) -> int | None:
    """If none is declared, the first that is not evidently of the stations. A field alone is one step."""
    if given.time_axis is not None:
        return given.time_axis
    if len(given.coordinates) > 1:
        spanned = {axis for coordinate in given.coordinates.values() for axis in coordinate.axes}
        return next((at for at, axis in enumerate(given.axes) if axis.name not in spanned), None)
    if len(given.axes) != 2:
        return 0
    return int(_lists_stations(given.along(0), ids) and not _lists_stations(given.along(1), ids))


def _lists_stations(labels: Labels, ids: list[str] | None) -> bool:
    if labels.coordinates or any(plain(axis.name).startswith(("station", "sensor", "site")) for axis in labels.axes):
        return True
    names = None if labels.heading else labels.ids(ids)
    return bool(names and ids and not names[0].isdecimal() and -1 not in positions(names, ids))


def _station_ids(name: str, labels: Labels, variable: str | None, ids: list[str] | None) -> list[str] | None:
    if variable is None:
        return labels.ids(ids)
    (at,) = positions([variable], list(labels.candidates))
    if at < 0:
        found = ", ".join(labels.candidates) or "none"
        raise InputError(f"observations.station_column: {name} has no {variable!r}. Along its stations: {found}.")
    return as_text(list(labels.candidates.values())[at])
