"""Tables that give each sensor to an agent or to a subsystem."""

from typing import Any

import numpy as np

from dkf_mpi.arrays import first_true, listing
from dkf_mpi.case.sources import Sources, is_path
from dkf_mpi.decomposition.assignment import Assignment
from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import folded
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.system import System


def numbers_by_name(names: list[str]) -> dict[str, int]:
    return {folded(name): number for number, name in enumerate(names)}


def sensor_numbers(sensors: int, ids: list[str] | None) -> dict[str, int]:
    """Sensors go by their `ids` where they have any, and by their numbers unless one could then mean two."""
    numbers = numbers_by_name(ids or [])
    if any(name.isdecimal() for name in numbers):
        return numbers
    return numbers | numbers_by_name([str(number) for number in range(sensors)])


def read_pairs(sources: Sources, key: str, value: Any, header: tuple[str, str]) -> list[tuple[str, list[str]]]:
    """Each row's place, for messages, and its two labels."""
    if is_path(value):
        sheet = Sheet.of_labels(sources.path(value), sources.options, header)
        columns = [[name.lower() for name in sheet.header or []].index(name) for name in header]
        rows = [(f"{sheet.path}, line {line}", [cells[column] for column in columns]) for line, cells in sheet.rows()]
    elif isinstance(value, list | np.ndarray) and all(
        isinstance(row, list | np.ndarray) and len(row) == 2 for row in value
    ):
        rows = [(f"{key}[{number}]", row) for number, row in enumerate(value)]
    else:
        raise InputError(f"{key}: give a CSV file with the columns {','.join(header)}, or a list of such pairs.")
    return [(place, [str(label).strip().removesuffix(".0") for label in labels]) for place, labels in rows]


def read_assignment(sources: Sources, kind: str, value: Any, sensors: int, ids: list[str] | None) -> Assignment:
    """`kind` is "agent" or "subsystem". The owners come in the order of their first sensors."""
    key = f"filter.{kind}s"
    numbers = sensor_numbers(sensors, ids)
    owner: dict[int, str] = {}
    for place, (sensor, name) in read_pairs(sources, key, value, ("sensor", kind)):
        if name and not sensor:
            raise InputError(f"{place}: {kind} {name} is given no sensor. Name one, or delete the row.")
        if (number := numbers.get(folded(sensor))) is None:
            raise InputError(
                f"{place}: there is no sensor {sensor!r}. Use its name or, if no name is a number, its position."
            )
        if not name:
            raise InputError(f"{place}: sensor {sensor} needs exactly one {kind}. Name it.")
        if folded(owner.setdefault(number, name)) != folded(name):
            raise InputError(
                f"{place}: sensor {sensor} needs exactly one {kind}, but has {owner[number]} and {name}. "
                "Delete one of its rows."
            )
    if orphans := [ids[sensor] if ids else sensor for sensor in range(sensors) if sensor not in owner]:
        raise InputError(f"{sources.name(key, value)}: sensors {listing(np.array(orphans))} have no {kind}. Add them.")
    names = list({folded(owner[sensor]): owner[sensor] for sensor in range(sensors)}.values())
    position = numbers_by_name(names)
    return Assignment(names, np.array([position[folded(owner[sensor])] for sensor in range(sensors)]))


def require_independent_noise(kind: str, assignment: Assignment, system: System) -> None:
    groups = system.structure.sensor_groups
    if groups is None:
        return
    _, firsts, group = np.unique(groups, return_index=True, return_inverse=True)
    first = firsts[group]
    if (sensor := first_true(assignment.of_sensor != assignment.of_sensor[first])) is not None:
        raise InputError(
            f"observations: the noise of sensors {first[sensor]} and {sensor} is correlated, but they belong to "
            f"different {kind}s. Give them one {kind} in filter.{kind}s, or remove the correlation."
        )
