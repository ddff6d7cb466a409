"""What a Python caller may give in place of a file: pandas and xarray objects, masked arrays, lists with gaps."""

import numbers
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.formats.cf.clocks import is_clock_name, read_times
from dkf_mpi.formats.cf.packing import CF_ATTRIBUTES
from dkf_mpi.formats.cf.variables import labelled_places, labelled_variable
from dkf_mpi.formats.containers import sound
from dkf_mpi.formats.labelled import Axis, Coordinate, Labelled, direction_of
from dkf_mpi.formats.names import STATION_NAMES, plain
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.formats.times import Times


def read_object(
    name: str, value: Any, wanted: Sequence[str], places: bool = False
) -> Array | Sparse | Sheet | Labelled:
    """What the same data would give from a file. `wanted` picks a Dataset's variable."""
    if isinstance(value, Labelled):
        return value
    if _is(value, "xarray", "DataArray", "Dataset"):
        return _from_xarray(name, value, wanted, places)
    if _is(value, "netCDF4", "Variable"):
        return _from_netcdf(name, value, places)
    if (frame := as_pandas(name, value)) is None:
        return as_array(name, value)
    if frame.ndim == 2 and any(plain(str(column)) in STATION_NAMES for column in frame.columns):
        return as_sheet(name, frame)
    try:
        values = as_array(name, frame.to_numpy())
    except InputError:
        if frame.ndim == 1:
            raise
        return as_sheet(name, frame)
    return _from_pandas(name, frame, values)


def as_pandas(name: str, value: Any) -> Any:
    """A DataFrame or Series, if the value is one or carries names as they do; otherwise None."""
    if _is(value, "pandas", "DataFrame", "Series"):
        return value
    first = value[0] if isinstance(value, list) and value else None
    records = isinstance(value, np.ndarray) and value.dtype.names is not None
    if not (records or _is_dict(value) or _is_dict(first) or _is(first, "pandas", "Series")):
        return None
    import pandas as pd

    try:
        if _is_dict(value) and not any(np.ndim(item) for item in value.values()):
            return pd.Series(dict(value), dtype=object)
        return pd.DataFrame(value).reset_index(drop=True) if isinstance(value, list) else pd.DataFrame(value)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{name}: it makes no table ({error}). Give each column the same length.") from None


def are_row_numbers(index: Any) -> bool:
    """Whether an index could be the default one, or what is left of that after some rows were dropped."""
    return index.names == [None] and index.dtype.kind in "iu" and index.is_monotonic_increasing


def as_array(name: str, value: Any) -> Array | Sparse:
    """Real numbers, with NaN for what is masked, None or NA."""
    if sp.issparse(value):
        try:
            array = sound(value.copy())
        except ValueError as error:
            raise InputError(f"{name}: the sparse matrix is inconsistent ({error}). Build it again.") from None
    elif isinstance(value, np.memmap):
        array = value
    else:
        try:
            array = np.asarray(_unmasked(value))
        except ValueError:
            raise InputError(f"{name}: the rows differ in length. Give each the same number of entries.") from None
    if array.dtype == object and not any(map(_fault, array.flat)):
        return np.array([np.nan if _is_gap(item) else item for item in array.flat], float).reshape(array.shape)
    if array.dtype.kind not in "biuf" or isinstance(value, bool):
        fault = _fault(value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value)
        raise InputError(f"{name}: {fault or 'it is not real'}. Give real numbers, or a file's name.")
    return array


def as_sheet(name: str, frame: Any, with_index: bool = False) -> Sheet:
    """The table that the frame would be as a file. Its index is a column, unless that only numbers the rows."""
    import pandas as pd

    frame = pd.DataFrame(frame.rename("value") if frame.ndim == 1 else frame)
    levels = [level for level in range(frame.index.nlevels) if frame.index.names[level] not in frame.columns]
    named = any(level is not None for level in frame.index.names)
    if with_index or named or frame.index.nlevels > 1 or frame.index.dtype.kind not in "iu":
        index = frame.index.to_frame(index=False).iloc[:, levels]
        index.columns = [frame.index.names[level] or _index_name(frame, level) for level in levels]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    if frame.empty:
        raise InputError(f"{name}: it is empty. Give at least one row.")
    header = [" ".join(str(column).split()) for column in frame.columns]
    frame = frame.set_axis(range(len(header)), axis=1)
    # Single precision would be written with too few digits to come back as the same number.
    frame = frame.astype({at: float for at, kind in frame.dtypes.items() if kind.kind in "fb"})
    text = frame.replace(r"[\t\r\n]+", " ", regex=True).to_csv(sep="\t", header=False, index=False, lineterminator="\n")
    return Sheet(
        path=Path(name),
        encoding=None,
        delimiter="\t",
        decimal=".",
        header=header,
        width=len(header),
        first_line=1,
        text=text,
    )


def _index_name(frame: Any, level: int) -> str:
    return "time" if frame.index.get_level_values(level).dtype.kind == "M" else "id" if level else "index"


def _from_xarray(name: str, value: Any, wanted: Sequence[str], places: bool) -> Labelled:
    read = labelled_places if places else labelled_variable
    if _is(value, "xarray", "Dataset"):
        return read(name, value.variables, wanted)
    return read(name, {**value.coords.variables, "the array": value.variable}, ["the array"])


def _from_netcdf(name: str, chosen: Any, places: bool) -> Labelled:
    """An open file's variable, with those beside it that could label it. As a plain array it would lose its mask."""
    import xarray

    variables = {}
    for key, variable in chosen.group().variables.items():
        if key == chosen.name or variable.ndim < max(chosen.ndim, 2) or variable.dtype == "S1" or direction_of(key):
            values = np.asarray(_unmasked(variable[...]) if np.ma.is_masked(variable[...]) else variable[...])
            done = CF_ATTRIBUTES if variable.mask and variable.scale else ()
            attributes = {each: variable.getncattr(each) for each in variable.ncattrs() if each not in done}
            variables[key] = xarray.Variable(variable.dimensions[: values.ndim], values, attributes)
    return (labelled_places if places else labelled_variable)(name, variables, [chosen.name])


def _from_pandas(name: str, frame: Any, values: Array) -> Labelled:
    axes = []
    coordinates = {}
    time_axis = None
    times = None
    for number, index in enumerate(frame.axes):
        title = f"{index.name or 'axis'} ({number})"  # the two may have one name
        ids = {}
        for level in range(index.nlevels):
            labels = index.get_level_values(level)
            direction = direction_of(labels.name) if labels.dtype.kind in "iuf" else None
            if direction is not None:
                coordinates[direction] = Coordinate((title,), labels.to_numpy(float))
            elif time_axis is None and index.nlevels == 1 and (times := _times(name, labels)) is not None:
                time_axis = number
            else:
                ids[str(labels.name or level)] = labels.to_numpy()
        axes.append(Axis(title, direction if index.nlevels == 1 else None, ids, len(ids), are_row_numbers(index)))
    return Labelled(values, tuple(axes), coordinates, time_axis, times)


def _times(name: str, index: Any) -> Times | None:
    import pandas as pd

    if _is(index, "xarray", "CFTimeIndex"):
        return read_times(name, sys.modules["xarray"].Variable("time", index.to_numpy()))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    if index.dtype.kind not in "Mm" and not (is_clock_name(index.name) and index.dtype.kind in "iuf"):
        return None
    if index.hasnans:
        raise InputError(f"{name}: the time at index {index.isna().argmax()} is missing. Fill it in.")
    if index.dtype.kind == "M":
        return Times.of_dates(index.to_numpy())
    return Times.of_numbers((index.total_seconds() if index.dtype.kind == "m" else index).to_numpy(float))


def _is(value: object, library: str, *kinds: str) -> bool:
    """Without importing the library: if nobody has, this is not one of its objects."""
    return isinstance(value, tuple(getattr(sys.modules.get(library), kind, ()) for kind in kinds))


def _is_dict(value: object) -> bool:
    return isinstance(value, Mapping) and not sp.issparse(value) and not _is(value, "xarray", "Dataset")


def _unmasked(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biufO":
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float | int) else _unmasked(item) for item in value]
    return value


def _is_gap(item: object) -> bool:
    return item is None or item is getattr(sys.modules.get("pandas"), "NA", None)


def _fault(value: object, place: str = "") -> str:
    """The first entry that is neither a real number nor a gap, for a message."""
    if isinstance(value, list):
        faults = (_fault(item, f"{place}[{i}]") for i, item in enumerate(value))
        return next((fault for fault in faults if fault), "")
    if _is_gap(value) or (isinstance(value, numbers.Real | Decimal) and (place or not isinstance(value, bool))):
        return ""
    what = f"an array of {value.dtype}" if hasattr(value, "dtype") else f"{value!r:.40}"
    return f"{what}{f' at {place}' if place else ''} is not a real number"
