"""From a dataset's variables to one labelled array, or to the places that they describe."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.errors import InputError
from dkf_mpi.formats.cf.clocks import clock_rank, find_clock, read_times
from dkf_mpi.formats.cf.layouts import Variables, direction_in, is_id, orthogonal, values_of
from dkf_mpi.formats.labelled import Axis, Coordinate, Labelled, direction_of_axis
from dkf_mpi.formats.limits import require_entries
from dkf_mpi.formats.names import STATION_NAMES, choose_name
from dkf_mpi.formats.times import Times


def labelled_variable(where: str, stored: Mapping[Any, Any], wanted: Sequence[str]) -> Labelled:
    """The first wanted variable that is there; an empty name stands for the only one that holds data."""
    variables = _with_strings(stored)
    name = _chosen(where, variables, wanted)
    require_entries(where, variables[name].size)
    return _labelled(where, orthogonal(where, variables, name), name)


def clock_of_variable(
    where: str, stored: Mapping[Any, Any], wanted: Sequence[str]
) -> tuple[str, str | None, Times | None]:
    """That variable's name, its axis of time, and the times along it."""
    variables = _with_strings(stored)
    name = _chosen(where, variables, wanted)
    axis, clock = find_clock({key: each for key, each in variables.items() if key != name}, variables[name].dims)
    return name, axis, None if clock is None else read_times(where, variables[clock])


def _chosen(where: str, variables: Variables, wanted: Sequence[str]) -> str:
    return wanted[0] if wanted[0] in variables else choose_name(Path(where), _data_names(variables), wanted)


def labelled_places(where: str, stored: Mapping[Any, Any], wanted: Sequence[str]) -> Labelled:
    """Places × coordinates, from the variables that are coordinates; or else a variable that is such a matrix."""
    variables = _with_strings(stored)
    data = [name for name in _data_names(variables) if len(variables[name].dims) == 1]
    variables = orthogonal(where, variables, data[0]) if data else variables
    named = variables.get(wanted[0])
    found = _coordinates(variables, named.dims if named is not None and named.ndim else None)
    directions = ["lon", "lat"] if {"lon", "lat"} <= found.keys() else [each for each in "xyz" if each in found]
    if not directions or (named is not None and _holds_places(variables, wanted[0], found)):
        matrix = labelled_variable(where, stored, wanted)
        if matrix.time_axis is not None:
            raise InputError(f"{where}: no variable in it is a coordinate. Name them lon and lat, or x, y and z.")
        return matrix
    axes = tuple(dict.fromkeys(axis for direction in directions for axis in found[direction].axes))
    if len(axes) > 1:  # the cells of a grid, in the order of a field on it
        field = next((v.dims for v in variables.values() if set(axes) <= set(v.dims)), axes)
        axes = tuple(axis for axis in field if axis in axes)
    if find_clock(variables, axes)[1] and _moves(variables, axes):
        raise InputError(f"{where}: its coordinates change with the time. Give each station one place.")
    sizes = {axis: size for variable in variables.values() for axis, size in variable.sizes.items()}
    shape = [sizes[axis] for axis in axes]
    require_entries(where, int(np.prod(shape, dtype=float)))
    cells = Labelled(np.broadcast_to(0.0, shape), tuple(_axis(variables, axis) for axis in axes), found)
    columns = cells.along(*range(len(axes))).places(directions)
    if "variance" in variables and variables["variance"].dims == axes:
        columns = np.column_stack([columns, values_of(variables["variance"]).ravel()])
        directions.append("variance")
    rows = cells.axes[0] if len(axes) == 1 else Axis("place")
    return Labelled(columns, (rows, Axis("coordinate", None, {"name": np.array(directions)}, 1)))


def _holds_places(variables: Variables, name: str, beside: dict[str, Coordinate]) -> bool:
    """Whether a variable that was asked for by name is itself the coordinates: x alone, or a row for each place."""
    variable = variables[name]
    if variable.ndim == 1:
        return direction_in(name, variable) in ("x", "y", "z")
    if variable.ndim != 2 or variable.shape[1] > 3 or find_clock(variables, variable.dims)[0]:
        return False
    return not any(variable.dims[1] in coordinate.axes for coordinate in beside.values())


def _moves(variables: Variables, axes: tuple[str, ...]) -> bool:
    axis, clock = find_clock(variables, axes)
    return clock is not None and clock_rank(clock, variables[clock]) > 5 and axis not in STATION_NAMES


def _labelled(where: str, variables: Variables, name: str) -> Labelled:
    chosen = variables[name]
    others = {key: variable for key, variable in variables.items() if key != name}
    time_axis, clock = find_clock(others, chosen.dims)
    if clock is not None and chosen.dims.count(time_axis) > 1:
        time_axis = clock = None
    return Labelled(
        values_of(chosen),
        tuple(Axis(axis) if axis == time_axis else _axis(others, axis) for axis in chosen.dims),
        _coordinates(others, chosen.dims),
        None if time_axis is None else chosen.dims.index(time_axis),
        None if clock is None else read_times(where, variables[clock]),
    )


def _with_strings(stored: Mapping[Any, Any]) -> Variables:
    """netCDF 3 holds a string as an axis of characters."""
    import xarray

    variables = {str(name): variable for name, variable in stored.items()}
    numbered = {axis for variable in variables.values() if variable.dtype != "S1" for axis in variable.dims}
    for name, variable in variables.items():
        if variable.dtype == "S1" and variable.ndim and variable.size and variable.dims[-1] not in numbered:
            strings = np.ascontiguousarray(variable.to_numpy()).view(f"S{variable.shape[-1]}")[..., 0]
            variables[name] = xarray.Variable(variable.dims[:-1], strings, variable.attrs)
    return variables


def _data_names(variables: Variables) -> list[str]:
    """The variables that no other names as its coordinate or flag; of those, the ones with the most axes."""
    references = ("coordinates", "bounds", "ancillary_variables")
    described = " ".join(str((v.encoding | v.attrs).get(key, "")) for v in variables.values() for key in references)
    auxiliary = {*described.split(), *(axis for variable in variables.values() for axis in variable.dims)}
    samples = {v.attrs["sample_dimension"] for v in variables.values() if "sample_dimension" in v.attrs}
    samples |= {v.dims[0] for v in variables.values() if "instance_dimension" in v.attrs and v.ndim}
    names = [
        name
        for name, v in variables.items()
        if v.ndim and v.dtype.kind in "biuf" and name not in auxiliary and "instance_dimension" not in v.attrs
        and (not samples or v.dims[0] in samples)
        and direction_in(name, v) not in ("lon", "lat") and clock_rank(name, v) <= 4
        and (v.ndim > 1 or not (is_id(name, v) or clock_rank(name, v)))
    ]  # fmt: skip
    # x, y and z are coordinates, unless they change with the time and nothing else does.
    plain = [name for name in names if variables[name].ndim > 1 or not direction_in(name, variables[name])]
    names = plain or [name for name in names if find_clock(variables, variables[name].dims)[0]]
    names = [name for name in names if not {"flag_values", "flag_masks"} & variables[name].attrs.keys()] or names
    return [name for name in names if variables[name].ndim == max(variables[other].ndim for other in names)]


def _coordinates(variables: Variables, axes: tuple[str, ...] | None) -> dict[str, Coordinate]:
    """By direction, the variable on the fewest of these axes. With None, any serves, and a scalar comes last."""
    bounds = {variable.attrs.get("bounds") for variable in variables.values()}
    found: dict[str, Coordinate] = {}
    for name, variable in sorted(variables.items(), key=lambda item: item[1].ndim or np.inf):
        direction = direction_in(name, variable)
        if direction is None or direction in found or name in bounds:
            continue
        if variable.ndim > 1 and direction not in ("lon", "lat"):  # more likely data, as y and z often are
            continue
        if axes is None or (variable.ndim and set(variable.dims) <= set(axes)):
            found[direction] = Coordinate(variable.dims, values_of(variable).astype(float))
    return found


def _axis(variables: Variables, axis: str) -> Axis:
    along = {name: variable for name, variable in variables.items() if variable.dims == (axis,)}
    direction = direction_in(axis, along[axis]) if axis in along else direction_of_axis(axis)
    along = {name: v for name, v in along.items() if not (direction_in(name, v) or clock_rank(name, v) > 4)}
    texts = [name for name in along if along[name].dtype.kind in "OSUT"]
    ids = [name for name in along if "cf_role" in along[name].attrs]
    ids += [name for spelling in (*STATION_NAMES, axis.lower()) for name in along if name.lower() == spelling]
    ids = list(dict.fromkeys(ids))
    # A count from 0 is what programs write for want of ids, so names go before it.
    counts = [name for name in ids if np.array_equal(along[name].to_numpy(), np.arange(along[name].size))]
    names = [name for name in ids if name not in counts]
    order = dict.fromkeys([*names, *counts, *texts, *along])
    return Axis(axis, direction, {name: along[name].to_numpy() for name in order}, len(ids))
