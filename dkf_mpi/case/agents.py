"""The agents of a sensor network, and the edges along which they talk."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from dkf_mpi.arrays import Ints, listing, members, row_indices
from dkf_mpi.case.assignment import (
    numbers_by_name,
    read_assignment,
    read_pairs,
    require_independent_noise,
    sensor_numbers,
)
from dkf_mpi.case.keys.schema import FilterSection, GeneratedNetwork
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.decomposition.assignment import Assignment
from dkf_mpi.errors import InputError
from dkf_mpi.filters.consensus.network import Agents
from dkf_mpi.formats.names import folded
from dkf_mpi.models.operators import sensor_places, whole
from dkf_mpi.models.system import System


def read_agents(sources: Sources, section: FilterSection, system: System, ids: list[str] | None) -> Agents | None:
    """Sensors go by their numbers, or by their `ids` where they have any."""
    if section.network is None:
        return None
    if section.agents is None:
        names = ids or [str(number) for number in range(system.sensors)]
        of_sensor = np.arange(system.sensors)
        numbers = sensor_numbers(system.sensors, ids)
    else:
        names, of_sensor = read_assignment(sources, "agent", section.agents, system.sensors, ids)
        numbers = numbers_by_name(names)
    if isinstance(section.network, GeneratedNetwork):
        edges = _generated(section.network, system, of_sensor, sources.warnings)
    else:
        edges = [
            [
                _find(numbers, end, f"{place}: there is no agent {end!r}. The agents are {listing(np.array(names))}.")
                for end in ends
            ]
            for place, ends in read_pairs(sources, "filter.network", section.network, ("from", "to"))
        ]
    ends = np.array([edge for edge in edges if edge[0] != edge[1]], np.int64).reshape(-1, 2).T
    links = sp.csr_array((np.ones(ends.size, bool), (ends.ravel(), ends[::-1].ravel())), shape=(len(names),) * 2)
    links.sum_duplicates()
    agents = Agents(names, of_sensor, links)
    _require_connected(agents)
    require_independent_noise("agent", Assignment(names, of_sensor), system)
    sources.digests["filter.network"] = digest(links.indptr, links.indices)
    sources.digests["filter.agents"] = digest(of_sensor)
    return agents


def _find(numbers: dict[str, int], name: str, complaint: str) -> int:
    if folded(name) not in numbers:
        raise InputError(complaint)
    return numbers[folded(name)]


def _generated(network: GeneratedNetwork, system: System, of_sensor: Ints, warnings: list[str]) -> list[list[int]]:
    import networkx as nx

    count = int(of_sensor.max()) + 1
    if network.kind == "ring":
        graph = nx.circulant_graph(count, range(1, min(network.reach, count) + 1))
    elif network.kind == "lattice":
        if math.prod(network.shape) != count:
            raise InputError(f"filter.network.shape: it has {math.prod(network.shape)} places for {count} agents.")
        graph = nx.convert_node_labels_to_integers(nx.grid_graph(network.shape[::-1]), ordering="sorted")
    elif network.kind == "erdos-renyi":
        graph = nx.gnm_random_graph(count, network.edges, seed=network.seed)
    else:
        return _within_radius(network, system, of_sensor, warnings)
    return [list(edge) for edge in graph.edges]


def _within_radius(network: GeneratedNetwork, system: System, of_sensor: Ints, warnings: list[str]) -> list[list[int]]:
    geometry = system.geometry
    if not geometry.placed:
        raise InputError("filter.network: a radius needs the sensors' places. Give model.coordinates.")
    sensors = sensor_places(whole(system.model.H), geometry)
    places = geometry.centres(of_sensor, sensors, np.ones(len(sensors)), int(of_sensor.max()) + 1)
    straight = cdist(places, places) <= network.radius
    around = straight | (np.linalg.norm(geometry.apart(places[:, None], places), axis=-1) <= network.radius)
    if geometry.has_seam and network.wrap is None and np.any(around != straight):
        warnings.append(
            "filter.network: the grid is periodic but the radius stops at its edges. "
            "Set filter.network.wrap to true to measure it around, or to false to keep this."
        )
    return np.argwhere(np.triu(around if network.wrap else straight, 1)).tolist()


def _require_connected(agents: Agents) -> None:
    count, labels = connected_components(agents.links, directed=False)
    if count > 1:
        parts = members(labels, count)
        names = np.array(agents.names)
        shown = "; ".join(listing(names[row_indices(parts, part)]) for part in range(min(count, 5)))
        raise InputError(f"filter.network: it is disconnected, in {count} parts: {shown}. Add edges between them.")
