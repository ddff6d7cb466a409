"""The order of the states along the band."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dkf_mpi.arrays import Ints, Sparse, entry_rows, pieces, with_columns
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team

_CLIQUE_LIMIT = 64  # states of a sensor that are all linked; more are linked to its middle one
_PIECE = 2**18  # rows of F at a time


class Ordering:
    """Maps states to their positions in the filter. The given order needs no table."""

    def __init__(self, order: Ints | None = None, name: str = "rcm") -> None:
        self.name = "given" if order is None else name
        self._states = order
        self._positions = None if order is None else np.argsort(order)

    def states(self, positions: Ints) -> Ints:
        return positions if self._states is None else self._states[positions]

    def positions(self, states: Ints) -> Ints:
        return states if self._positions is None else self._positions[states]


@dataclass(frozen=True)
class Reach:
    """How far the model reaches along an ordering."""

    below: int  # diagonals of F and E under the main one
    above: int
    span: int  # of the widest group of sensors
    #: no ordering has a smaller width
    least: int = field(default=0, compare=False)

    @property
    def width(self) -> int:
        return max(self.below, self.above, self.span)


def by_position(groups: SensorGroups, ordering: Ordering, size: int) -> Sparse:
    """The groups' supports, as sorted positions."""
    support = with_columns(groups.support, ordering.positions(groups.states)[groups.support.indices], size)
    support.sort_indices()
    return support


def spans(support: Sparse) -> Ints:
    return support.indices[support.indptr[1:] - 1] - support.indices[support.indptr[:-1]]


def middles(support: Sparse) -> Ints:
    """The middle column of each row; a group of sensors belongs to the rank that owns it."""
    return support.indices[(support.indptr[:-1] + support.indptr[1:]) // 2].astype(np.int64)


def measure_reach(team: Team, structure: Structure, ordering: Ordering) -> Reach:
    """Collective."""
    positions = even_runs(team, structure.states).owned
    states = ordering.states(positions)
    below = above = degree = 0
    for part in pieces(len(states), _PIECE):
        coupled = structure.couplings(states[part])
        shifts = ordering.positions(coupled.indices) - positions[part][entry_rows(coupled)]
        below = max(below, -shifts.min(initial=0))
        above = max(above, shifts.max(initial=0))
        degree = max(degree, np.diff(coupled.indptr).max())
    support = by_position(SensorGroups.reading(structure, states), ordering, structure.states)
    least = max(degree // 2, np.diff(support.indptr).max(initial=1) - 1)
    return Reach(*(int(value) for value in team.max(below, above, spans(support).max(initial=0), least)))


def choose_ordering(team: Team, structure: Structure, choice: str) -> tuple[Ordering, Reach]:
    """Collective. `auto` keeps the given order unless reverse Cuthill–McKee is narrower.

    With named fields it is the nodes that are ordered, and each one's fields stand together.
    """
    if structure.of_nodes is not structure:
        nodes, _ = choose_ordering(team, structure.of_nodes, choice)
        geometry = structure.geometry
        by_field = geometry.states_at(nodes.states(np.arange(geometry.nodes))).reshape(geometry.layers, -1)
        interleaved = Ordering(by_field.T.ravel(), nodes.name)
        return interleaved, measure_reach(team, structure, interleaved)
    given = Ordering()
    reach = measure_reach(team, structure, given)
    if choice == "given" or (choice == "auto" and reach.width <= max(1, reach.least)):
        return given, reach
    order = team.on_leader(lambda: reverse_cuthill_mckee(coupling_graph(structure), symmetric_mode=True))
    reordered = Ordering(order.astype(np.int64))
    new_reach = measure_reach(team, structure, reordered)
    return (reordered, new_reach) if choice == "rcm" or new_reach.width < reach.width else (given, reach)


def coupling_graph(structure: Structure) -> Sparse:
    """The system digraph's edges between states, undirected, and those between states that share a sensor."""
    groups = SensorGroups.reading(structure, np.arange(structure.states))
    support = by_position(groups, Ordering(), structure.states)
    large = np.diff(support.indptr) > _CLIQUE_LIMIT
    small = support[np.flatnonzero(~large)]
    wide = support[np.flatnonzero(large)]
    stars = sp.csr_array((wide.data, (middles(wide)[entry_rows(wide)], wide.indices)), shape=(structure.states,) * 2)
    edges = (
        structure.couplings(np.arange(structure.states))
        + small.T @ small
        + stars
        + sp.eye_array(structure.states, dtype=bool)
    )
    graph = sp.csr_array(edges + edges.T)
    graph.sort_indices()
    return graph
