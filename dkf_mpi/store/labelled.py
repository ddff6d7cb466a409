"""A result's fields as an xarray Dataset, in the shape of their grid."""

import itertools
from typing import Any

import numpy as np
import xarray

from dkf_mpi.arrays import Array
from dkf_mpi.errors import InputError
from dkf_mpi.store.places import by_field, field_units, state_places, stored_grid
from dkf_mpi.store.result import Result

_KEYS = {"smoothed": "output.smooth", "forecast": "output.forecast"}


def labelled(result: Result, part: str) -> xarray.Dataset:
    if part not in ("filtered", *_KEYS):
        raise InputError(f'part: expected "filtered", "smoothed" or "forecast", not {part!r}')
    estimate: Any = result if part == "filtered" else getattr(result, part)
    if estimate is None:
        raise InputError(f"the result has no {part} fields. Run the case with {_KEYS[part]}.")
    arrays = {"mean": estimate.mean, "variance": estimate.variance}
    if part != "forecast" and result.truth is not None:
        arrays["truth"] = result.truth
    if part == "smoothed" and result.samples is not None:
        arrays["samples"] = result.samples
    variables = by_field(result, arrays)
    dataset = _in_space(result, variables).assign_coords(time=estimate.time, step=("time", estimate.step))
    for name, (kind, units) in zip(variables, itertools.product(arrays, field_units(result)), strict=True):
        if units:
            dataset[name].attrs["units"] = f"({units})^2" if kind == "variance" else units
    for name, units in (("lon", "degrees_east"), ("lat", "degrees_north")):
        if name in dataset:
            dataset[name].attrs["units"] = units
    if (summaries := estimate.summaries) is not None:
        dataset["summary_mean"] = ("time", "summary"), summaries.mean
        dataset["summary_variance"] = ("time", "summary"), summaries.variance
        dataset["summary"] = result.summary_names or np.arange(summaries.mean.shape[1])
    return dataset


def _in_space(result: Result, variables: dict[str, Array]) -> xarray.Dataset:
    grid = stored_grid(result)
    if grid is None:
        names, places = state_places(result)
        coordinates = {name: ("state", along) for name, along in zip(names, places.T, strict=True)}
        coordinates["state"] = ("state", np.arange(len(places)))
        return xarray.Dataset({name: ((*_leading(v), "state"), v) for name, v in variables.items()}, coordinates)
    names, axes, kept = grid
    cells = {name: ((*_leading(values), *names), _on_cells(values, kept)) for name, values in variables.items()}
    return xarray.Dataset(cells, dict(zip(names, axes, strict=True))).transpose(..., *reversed(names))


def _leading(values: Array) -> tuple[str, ...]:
    return ("sample", "time")[3 - values.ndim :]


def _on_cells(values: Array, kept: Array) -> Array:
    """NaN under the mask."""
    if kept.all():
        return values.reshape(*values.shape[:-1], *kept.shape)
    cells = np.full((*values.shape[:-1], *kept.shape), np.nan)
    cells[..., kept.astype(bool)] = values
    return cells
