"""The subsystems to which a case gives its sensors."""

import numpy as np

from dkf_mpi.case.assignment import read_assignment, require_independent_noise
from dkf_mpi.case.keys.schema import Settings
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.decomposition.assignment import Assignment
from dkf_mpi.errors import InputError
from dkf_mpi.models.system import System


def read_subsystems(sources: Sources, settings: Settings, system: System, ids: list[str] | None) -> Assignment | None:
    """None if the case only counts them, or leaves them to the ranks."""
    value = settings.filter.subsystems
    if value is None or isinstance(value, int):
        return None
    if settings.observations.are_scattered or system.structure.seats is not None:
        raise InputError(
            "filter.subsystems: sensors that move, and readings that carry their places, belong to no one "
            "subsystem. Give the number of subsystems instead, or leave the key out."
        )
    if isinstance(value, str) and value == "sensors":
        assignment = _one_for_each_sensor(system, ids)
    else:
        assignment = read_assignment(sources, "subsystem", value, system.sensors, ids)
    require_independent_noise("subsystem", assignment, system)
    sources.digests["filter.subsystems"] = digest(assignment.of_sensor)
    return assignment


def _one_for_each_sensor(system: System, ids: list[str] | None) -> Assignment:
    """Sensors whose noises are correlated share one, which is named after the first."""
    groups = system.structure.sensor_groups
    labels = np.arange(system.sensors) if groups is None else groups
    _, firsts, of_sensor = np.unique(labels, return_index=True, return_inverse=True)
    return Assignment([ids[sensor] if ids else str(sensor) for sensor in firsts], of_sensor)
