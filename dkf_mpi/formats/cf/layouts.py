"""CF's layouts of station series, brought to the orthogonal one: time × station."""

import re
from typing import Any

import numpy as np

from dkf_mpi.arrays import Ints, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.formats.cf.clocks import clock_rank, find_clock
from dkf_mpi.formats.cf.packing import CF_ATTRIBUTES, unpacked
from dkf_mpi.formats.labelled import direction_of, direction_of_axis
from dkf_mpi.formats.limits import require_entries
from dkf_mpi.formats.names import STATION_NAMES

Variables = dict[str, Any]  # of xarray.Variable
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_AXIS_MARKS = {"x": "x", "y": "y", "z": "z", "lon": "lon", "lat": "lat", "geox": "x", "geoy": "y"}
_WANDERING = 1e-2  # of the places' extent
_DEGREES = re.compile(r"degrees?[_ ]?(e|east|n|north)", re.IGNORECASE)


def values_of(variable: Any) -> Any:
    return unpacked(variable.to_numpy(), variable.attrs, variable.encoding)


def is_id(name: str, variable: Any) -> bool:
    return "cf_role" in variable.attrs or name.lower() in STATION_NAMES


def direction_in(name: str, variable: Any) -> str | None:
    if variable.dtype.kind not in "iuf":
        return None
    if degrees := _DEGREES.fullmatch(str(variable.attrs.get("units", ""))):
        return "lon" if degrees[1][0] in "eE" else "lat"
    marks = (str(variable.attrs.get(key)).lower() for key in ("axis", "cartesian_axis", "_CoordinateAxisType"))
    marked = next(filter(None, map(_AXIS_MARKS.get, marks)), None)
    declared = _STANDARD_NAMES.get(str(variable.attrs.get("standard_name")))
    described = {"longitude": "lon", "latitude": "lat"}.get(str(variable.attrs.get("long_name")).lower())
    spelt = direction_of_axis(name) if variable.dims == (name,) else None
    return declared or direction_of(name) or marked or described or spelt


def orthogonal(where: str, variables: Variables, name: str) -> Variables:
    """The variables, with the named one on an axis of time and one of stations if it is a set of station series."""
    axes = variables[name].dims
    if len(axes) in (1, 2) and (along := _along_tracks(variables, name)) is not None:
        return along
    if len(axes) == 2:
        return _from_incomplete(where, variables, name)
    clock = find_clock(variables, axes)[1] if len(axes) == 1 else None
    if clock is None or clock == name:
        return variables
    for key, variable in variables.items():
        if variable.attrs.get("sample_dimension") == axes[0]:
            counts = np.nan_to_num(values_of(variable)).astype(np.int64)
            if counts.min() < 0 or counts.sum() > variables[name].size:
                raise InputError(f"{where}: the counts in {key} do not fit the length of {axes[0]}. Correct them.")
            station = np.full(variables[name].size, -1)
            station[: counts.sum()] = np.repeat(np.arange(len(counts)), counts)
            return _pivoted(where, variables, name, clock, variable.dims[0], station)
        if "instance_dimension" in variable.attrs and variable.dims == axes:
            station = np.nan_to_num(values_of(variable), nan=-1).astype(np.int64)
            return _pivoted(where, variables, name, clock, str(variable.attrs["instance_dimension"]), station)
    return _from_rows(where, variables, name, clock)


def _along_tracks(variables: Variables, name: str) -> Variables | None:
    """Readings of platforms that move, each with its own time and place, as one list."""
    import xarray

    axes = variables[name].dims
    own = {key: v.transpose(*axes) for key, v in variables.items() if sorted(v.dims) == sorted(axes) and key != name}
    directions = ("lon", "lat", "x", "y") if len(axes) == 1 else ("lon", "lat")
    places = [values_of(v).ravel() for key, v in own.items() if direction_in(key, v) in directions]
    clocks = [key for key, variable in own.items() if clock_rank(key, variable) > 4 * (len(axes) - 1)]
    if not places or not clocks:
        return None
    stamps = values_of(own[max(clocks, key=lambda key: clock_rank(key, own[key]))]).ravel()
    timed = np.isfinite(stamps) if stamps.dtype.kind in "fM" else np.ones(len(stamps), bool)
    declared = any(variable.attrs.get("cf_role") == "trajectory_id" for variable in variables.values())
    fields = np.reshape(places, (-1, *variables[name].shape))
    swath = len(axes) == 2 and all(np.any(np.abs(np.diff(fields, axis=along)) > 0) for along in (1, 2))
    if not (declared or swath or _ids_wander(own, np.column_stack(places))):
        return None
    listed = own | {name: variables[name]}
    return {
        key: xarray.Variable("reading", values_of(v).ravel()[timed], _unpacked_attributes(v))
        for key, v in listed.items()
    }


def _ids_wander(own: Variables, places: Any) -> bool:
    """Whether most readings are made well away from the first of their id."""
    for ids in (values_of(variable).ravel() for key, variable in own.items() if is_id(key, variable)):
        _, first, owner = np.unique(ids, return_index=True, return_inverse=True)
        away = np.abs(places - places[first][owner]).max(axis=1)
        return bool(np.mean(away > _WANDERING * np.max(np.nanmax(places, axis=0) - np.nanmin(places, axis=0))) > 0.5)
    return False


def _from_incomplete(where: str, variables: Variables, name: str) -> Variables:
    """Each station has its own times, padded to one length."""
    readings = variables[name]
    clocks = [key for key, v in variables.items() if set(v.dims) == set(readings.dims) and clock_rank(key, v) > 4]
    shared = find_clock(variables, readings.dims)[1]
    if not clocks or name in clocks or len(set(readings.dims)) < 2:
        return variables
    clock = max(clocks, key=lambda key: clock_rank(key, variables[key]))
    if shared is not None and clock_rank(shared, variables[shared]) >= clock_rank(clock, variables[clock]):
        return variables
    described = [v.dims for key, v in variables.items() if is_id(key, v) or direction_in(key, v)]
    axis = next((axis for axis in readings.dims if (axis,) in described), readings.dims[0])
    station = np.indices(readings.shape)[readings.dims.index(axis)].ravel()
    variables = variables | {clock: variables[clock].transpose(*readings.dims)}
    return _pivoted(where, variables, name, clock, axis, station)


def _from_rows(where: str, variables: Variables, name: str, clock: str) -> Variables:
    """One station's series, with scalars for its id and place; or a row a reading, which repeats them."""
    import xarray

    axes = variables[name].dims
    ids = [key for key, v in variables.items() if key != name and is_id(key, v) and v.dims in (axes, ())]
    ids.sort(key=lambda key: "cf_role" not in variables[key].attrs)
    if not ids:
        return variables
    described = [*ids, *(key for key, v in variables.items() if direction_in(key, v) and v.dims in (axes, ()))]
    rows = {key: np.broadcast_to(values_of(variables[key]), variables[name].shape) for key in described if key != name}
    _, first, station = np.unique(rows[ids[0]], return_index=True, return_inverse=True)
    axis = f"{ids[0]} of {axes[0]}"
    stations = {
        key: xarray.Variable(axis, row[first], _unpacked_attributes(variables[key])) for key, row in rows.items()
    }
    return _pivoted(where, variables | stations, name, clock, axis, station)


def _pivoted(where: str, variables: Variables, name: str, clock: str, axis: str, station: Ints) -> Variables:
    """`station` says whose each reading is, with -1 for padding."""
    import xarray

    kept = {key: variable for key, variable in variables.items() if variable.dims == (axis,)}
    count = max((variable.size for variable in kept.values()), default=station.max(initial=0) + 1)
    if (at := first_true(station >= count)) is not None:
        raise InputError(f"{where}: reading {at} belongs to station {station[at]}, of {count}. Count them from 0.")
    values = values_of(variables[name]).ravel().astype(float)
    stamps = values_of(variables[clock]).ravel()
    timed = np.isfinite(stamps) if stamps.dtype.kind in "fM" else np.ones(len(stamps), bool)
    if (at := first_true(~timed & ~np.isnan(values) & (station >= 0))) is not None:
        raise InputError(f"{where}: reading {at} of {name} has no time. Fill in {clock}.")
    used = np.flatnonzero(timed & (station >= 0))
    times, step = np.unique(stamps[used], return_inverse=True)
    require_entries(where, len(times) * count)
    present = ~np.isnan(values[used])
    used = used[present]
    cells = step[present], station[used]
    table = np.full((len(times), count), np.nan)
    table[cells] = values[used]
    if (at := first_true(table[cells] != values[used])) is not None:
        raise InputError(
            f"{where}: conflicting duplicates: station {station[used[at]]} (counting from 0) has two values of {name} "
            f"where {clock} is {stamps[used[at]]}. Keep one."
        )
    return kept | {
        "time": xarray.Variable("time", times, _unpacked_attributes(variables[clock])),
        name: xarray.Variable(("time", axis), table),
    }


def _unpacked_attributes(variable: Any) -> dict[str, Any]:
    return {key: value for key, value in variable.attrs.items() if key not in CF_ATTRIBUTES}
