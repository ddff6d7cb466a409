"""Arrays that follow the CF conventions, in netCDF or HDF5: fill values, packing, time and the stations' names."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_entries
from dkf_mpi.formats.names import AXIS_NAMES, STATION_NAMES, TIME_NAMES, choose_name
from dkf_mpi.formats.times import Times

CF_ATTRIBUTES = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)
_UNWRITTEN = 9.9692099683868690e36  # what netCDF puts in a float that was never set


@dataclass(frozen=True)
class Labelled:
    """An array, with what its file says of its axes."""

    values: Array
    time_axis: int = 0
    times: Times | None = None
    axes: Sequence[str] = ()
    #: by name, the variables along the other of two axes; those that are declared or called ids come first
    labels: dict[str, list[str]] = field(default_factory=dict)
    declared: int = 0  # how many of those there are


def unpacked(stored: Array, attributes: Mapping[str, Any]) -> Array:
    """In physical units, with NaN for what is missing."""
    import xarray

    given = {key: np.squeeze(attributes[key])[()] for key in CF_ATTRIBUTES if key in attributes}
    if stored.dtype.kind not in "iuf":
        return stored
    with warnings.catch_warnings(action="ignore"):  # of several fill values
        variable = xarray.Variable("entry", stored.ravel(), given)
        values = xarray.decode_cf(xarray.Dataset({"v": variable}))["v"].to_numpy().reshape(stored.shape)
    low, high = given.get("valid_range", (given.get("valid_min", -np.inf), given.get("valid_max", np.inf)))
    # The limits should be in the stored units, but many packed files give them, as floats, in the physical ones.
    kinds = {np.result_type(given[key]).kind for key in given if key.startswith("valid")}
    limited = values if stored.dtype.kind != "f" and "f" in kinds else stored
    invalid = (limited < low) | (limited > high) | (stored == _UNWRITTEN)
    return np.where(invalid, np.nan, values) if invalid.any() else values


def read_netcdf(path: Path, wanted: Sequence[str], classic: bool) -> Labelled:
    import xarray

    group, _, leaf = wanted[0].strip("/").rpartition("/")
    options: dict[str, Any] = {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
    with path.open("rb") as file, xarray.open_dataset(file, decode_cf=False, group=group or None, **options) as data:
        variables = {str(name): variable for name, variable in data.variables.items()}
        described = " ".join(str(v.attrs.get(key, "")) for v in variables.values() for key in ("coordinates", "bounds"))
        others = {*map(str, data.dims), *described.split()}
        main = [
            name
            for name, variable in variables.items()
            if variable.ndim and variable.dtype.kind in "biuf" and name not in others
            and (variable.ndim > 1 or name.lower() not in (*AXIS_NAMES, *STATION_NAMES, *TIME_NAMES))
        ]  # fmt: skip
        main = [name for name in main if variables[name].ndim == max(variables[other].ndim for other in main)]
        chosen = variables[leaf if leaf in variables else choose_name(path, main, [leaf, *wanted[1:]])]
        require_entries(str(path), chosen.size)
        values = unpacked(chosen.to_numpy(), chosen.attrs)
        axes = list(chosen.dims)
        along = {name: v for name, v in variables.items() if v.ndim and v.dims[0] in axes and v is not chosen}
        clocks = [v for name, v in along.items() if v.ndim == 1 and _is_time(name, v.attrs)]
        time_axis = axes.index(clocks[0].dims[0]) if clocks else 0
        beside = {
            name: variable
            for name, variable in along.items()
            if len(axes) == 2 and variable.dims[0] == axes[1 - time_axis]
            and variable.ndim <= 1 + (variable.dtype.kind == "S")
        }  # fmt: skip
        spellings = (*STATION_NAMES, *(str(axis).lower() for axis in axes))
        ids = [name for name in beside if "cf_role" in beside[name].attrs]
        ids += [name for spelling in spellings for name in beside if name.lower() == spelling]
        labels = {name: _names(beside[name]) for name in (*ids, *beside)}
        times = _times(path, clocks[0]) if clocks else None
        return Labelled(values, time_axis, times, list(map(str, axes)), labels, len(set(ids)))


def _is_time(name: str, attributes: Mapping[str, Any]) -> bool:
    return " since " in str(attributes.get("units", "")) or name.lower() in TIME_NAMES


def _names(variable: Any) -> list[str]:
    stored = variable.to_numpy()
    names = [b"".join(row) for row in stored] if stored.ndim == 2 else stored.tolist()
    return [(n.decode(errors="replace") if isinstance(n, bytes) else str(n)).strip("\0 ") for n in names]


def _times(path: Path, variable: Any) -> Times | None:
    import xarray

    numbers = unpacked(variable.to_numpy(), variable.attrs)
    units = str(variable.attrs.get("units", ""))
    if numbers.dtype.kind not in "iuf":
        return None
    if not np.isfinite(numbers).all():
        raise InputError(f"{path}: the time at index {np.isfinite(numbers).argmin()} is missing. Fill it in.")
    if " since " not in units:
        return Times.of_numbers(numbers)
    if start := re.match(r"(month|year)s? since (\d{4})-(\d+)", units):  # xarray refuses these, though files use them
        months = np.floor(numbers * (12 if start[1] == "year" else 1) + 1e-3).astype(np.int64)
        return Times.of_dates(np.datetime64(f"{start[2]}-{start[3]:0>2}") + months)
    attributes = {"units": units, "calendar": str(variable.attrs.get("calendar", "standard"))}
    try:
        with warnings.catch_warnings(action="ignore"):
            dates = xarray.decode_cf(xarray.Dataset({"t": ("row", numbers, attributes)}))["t"].to_numpy()
    except (ValueError, OverflowError):
        raise InputError(f"{path}: the time's units, {units!r}, are not those of CF. Correct them.") from None
    return Times.of_dates(dates) if dates.dtype.kind == "M" else Times(numbers.astype(float), attributes)
