"""Where the states and sensors are, as a result keeps it, so that it can be drawn without the case's files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.case.load import Case
from dkf_mpi.case.network import sensor_points
from dkf_mpi.case.readings.quality import Status
from dkf_mpi.store.slabs import reading


class StoredSensors(NamedTuple):
    ids: list[str]
    withheld: Ints


def stored_sensors(path: Path) -> StoredSensors:
    with reading(path) as file:
        ids = file["sensors/id"].asstr()[()].tolist() if "sensors/id" in file else []
        return StoredSensors(ids, np.array(file.get("validation/sensor", []), np.int64))


def rejected_readings(path: Path, count: int) -> Ints:
    """Among so many of the first that carry their places."""
    with reading(path) as file:
        return np.flatnonzero(file["status"][:count] == Status.REJECTED)


def scene_datasets(case: Case) -> dict[str, Array]:
    datasets = case.system.geometry.description()
    if case.sensor_names:
        datasets["sensors/id"] = np.array(case.sensor_names, object)
    if case.summaries is not None and case.summaries.names:
        datasets["summaries/name"] = np.array(case.summaries.names, object)
    return datasets | ({"validation/sensor": case.roles.withheld} if len(case.roles.withheld) else {})


def placed_sensors(case: Case, sensors: Ints) -> Floats:
    """A station outside the domain has no place, and nor have sensors that move."""
    system = case.system
    H = system.model.H if system.model.sensing is None else system.structure.readout
    places = case.system.geometry.as_places(sensor_points(H, case.rosters.sensors, sensors))
    return np.where(abs(H.rows(sensors)).sum(axis=1)[:, None] * (not system.structure.sensors_move) > 0, places, np.nan)
