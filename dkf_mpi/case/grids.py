"""Where a grid lies: at an origin, between bounds, or around the stations."""

from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.keys.model import GridModel
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_grid
from dkf_mpi.models.geometry import Points, in_one_stretch
from dkf_mpi.models.grid import GlobeGrid, Grid

_CLOSING = 0.01  # of a cell, by which rounded degrees may miss the full turn


def read_grid(sources: Sources, model: GridModel, stations: Points | None) -> Grid:
    globe = bool(stations and stations.globe) if model.lonlat is None else model.lonlat
    bounds = _bounds(model, stations, globe)
    axes = len(model.shape) if model.shape else len(bounds) if bounds is not None else 0
    for key in ("spacing", "diffusion", "velocity", "origin"):
        if len(getattr(model, key) or [0]) not in (1, axes):
            raise InputError(f"[model]: {key} needs one number, or one for each of the {axes} axes")
    if globe and axes != 2:
        raise InputError("[model]: a grid in lon,lat has two axes. Correct it, or give x,y.")
    if model.wrap is not None and not globe:
        raise InputError('model.wrap: it belongs to a grid in lon,lat. Set lonlat = true, or boundary = "periodic".')
    steps = np.resize(model.spacing, axes)
    origin = np.resize(model.origin or 0.0, axes)
    counts = np.array(model.shape or [], float)
    if bounds is not None:
        if len(bounds) != axes:
            raise InputError(f"model.bounds: {len(bounds)} axes for a shape of {axes}. Give the same number.")
        extent = bounds[:, 1] - bounds[:, 0]
        if not model.shape:
            counts = np.ceil(extent / steps - 1e-9) + 1
        elif "spacing" not in model.model_fields_set:
            steps = np.where(extent > 0, extent / np.maximum(counts - 1, 1), extent.max() / counts.max() or 1)
        origin = bounds.mean(axis=1) - steps * (counts - 1) / 2
        if globe and steps[0] * (counts[0] - 1) >= 360 - _CLOSING * steps[0]:  # the last meridian is the first again
            counts[0], steps[0], origin[0] = _once_round(model, counts[0], steps[0], bounds[0, 0])
    require_grid(shape := [int(count) for count in counts])
    if not globe:
        placed = tuple(origin.tolist()) if origin.any() else ()
        grid = Grid(tuple(shape), tuple(steps.tolist()), model.boundary == "periodic", None, placed)
        return _masked(sources, model, grid, stations)
    north = origin[1] + steps[1] * (shape[1] - 1)
    if max(-origin[1], north) >= 90 or steps[0] * (shape[0] - 1) >= 360:
        raise InputError(
            f"[model]: the grid reaches from latitude {origin[1]:g} to {north:g}, over {steps[0] * shape[0]:g} degrees "
            "of longitude. Its first axis is the longitude; keep it off the poles, and within one turn."
        )
    wraps = _wraps(model, shape[0], steps[0])
    if wraps:
        steps[0] = 360 / shape[0]
        sources.digests["model.wrap"] = "round the globe"
    grid = GlobeGrid.of(tuple(shape), tuple(steps.tolist()), None, tuple(origin.tolist()))
    return _masked(sources, model, replace(grid, wraps=wraps), stations)


def _once_round(model: GridModel, count: float, step: float, west: float) -> tuple[float, float, float]:
    """The number of meridians, their spacing and the first of them."""
    if "spacing" not in model.model_fields_set:
        return count, 360 / count, west
    if model.shape:
        return count, step, west
    count = np.ceil(360 / step - _CLOSING)
    return count, 360 / count, west


def _wraps(model: GridModel, count: int, step: float) -> bool:
    closes = abs(count * step - 360) <= _CLOSING * step
    if (model.wrap or model.boundary == "periodic") and (not closes or model.wrap is False):
        raise InputError(
            f"[model]: a grid in lon,lat is periodic only if it wraps round the globe, and {count} cells of {step:g} "
            "degrees do not. Make them 360 degrees in all, or leave out boundary and wrap."
        )
    return bool(closes) and model.wrap is not False


def is_anchored(model: GridModel, stations: Points | None) -> bool:
    """Whether the case says where the grid lies, or relies on it."""
    return model.origin is not None or model.bounds is not None or stations is not None


def _bounds(model: GridModel, stations: Points | None, globe: bool) -> Floats | None:
    """The first and last cells' centres along each axis."""
    if isinstance(model.bounds, list):
        bounds = np.array(model.bounds)
        bounds[0, 1] += 360 * (globe and bounds[0, 1] < bounds[0, 0])
        if np.any(bounds[:, 1] < bounds[:, 0]):
            raise InputError("model.bounds: give each axis as [low, high].")
    elif model.bounds == "stations" or (globe and model.origin is None):
        if stations is None:
            raise InputError(
                "[model]: the grid has no place. Give origin, bounds as numbers, or observations.stations."
            )
        places = stations.as_places(stations.coordinates).copy()
        if globe:
            places[:, 0] = in_one_stretch(places[:, 0])
        bounds = np.column_stack([places.min(axis=0), places.max(axis=0)])
    else:
        return None
    return bounds + np.array([-model.margin, model.margin])


def _masked(sources: Sources, model: GridModel, grid: Grid, stations: Points | None) -> Grid:
    if model.mask is None:
        return grid
    cells = sources.roster(f"cells of a {grid.shape} grid", grid.size)
    cells.sites = Sites(grid, is_anchored(model, stations))
    values = sources.vector("model.mask", model.mask, cells)
    if not values.any() or not np.isin(values, (0, 1)).all():
        name = sources.name("model.mask", model.mask)
        raise InputError(f"{name}: write 1 for each cell that is a state (at least one) and 0 for the rest.")
    return replace(grid, mask=values.reshape(grid.shape) != 0)
