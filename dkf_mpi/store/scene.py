"""Where the states and sensors are, as a result keeps it, so that it can be drawn without the case's files."""

import h5py
import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.case.load import Case
from dkf_mpi.models.fem.operators import Space
from dkf_mpi.models.geometry import as_places, axis_names, places_of
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.operators import sensor_places


def scene_datasets(case: Case) -> dict[str, Array]:
    geometry, datasets = case.system.geometry, {}
    if isinstance(geometry, Space):
        datasets = {"mesh/nodes": geometry.mesh.nodes, "mesh/cells": geometry.mesh.cells}
    elif isinstance(geometry, Grid):
        origin = geometry.origin or (0.0,) * len(geometry.shape)
        for name, start, step, count in zip(axis_names(geometry), origin, geometry.steps, geometry.shape, strict=True):
            datasets[f"grid/{name}"] = np.array([start, step, count], float)
        datasets |= {} if geometry.mask is None else {"grid/mask": geometry.mask.astype(np.int8)}
    elif geometry is not None:
        places = places_of(geometry, np.arange(case.system.states))
        datasets = {f"places/{name}": along for name, along in zip(axis_names(geometry), places.T, strict=True)}
    if case.sensor_names:
        datasets["sensors/id"] = np.array(case.sensor_names, object)
    return datasets | ({"validation/sensor": case.roles.withheld} if len(case.roles.withheld) else {})


def write_scene(file: h5py.File, case: Case) -> None:
    for name, values in scene_datasets(case).items():
        file.create_dataset(name, data=values, dtype=h5py.string_dtype() if values.dtype == object else None)
    if isinstance(case.system.geometry, Space):
        file["mesh"].attrs["fields"] = " ".join(case.system.geometry.fields)


def placed_sensors(case: Case, sensors: Ints) -> Floats:
    """A station outside the domain has no place."""
    geometry, rows = case.system.geometry, case.system.H.rows(sensors)
    assert geometry is not None
    places = as_places(geometry, sensor_places(rows, geometry))
    return np.where(abs(rows).sum(axis=1)[:, None] > 0, places, np.nan)
