"""Recursive bisection by coordinates, by all ranks together. The parts are those that one rank would find."""

from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.routing import routed, sorted_across
from dkf_mpi.parallel.team import Team


class Box(NamedTuple):
    states: Ints  # sorted
    points: Floats


class _Branch(NamedTuple):
    parts: int
    states: int


def split_by_coordinates(points: Floats, states: Ints, parts: int) -> list[Ints]:
    """Across the longest side each time. `states` index the points."""
    if parts == 1:
        return [states]
    here = points[states]
    order = states[np.lexsort(here.T[np.argsort(np.ptp(here, axis=0), kind="stable")])]
    cut = len(states) * (parts // 2) // parts
    earlier = split_by_coordinates(points, order[:cut], parts // 2)
    return earlier + split_by_coordinates(points, order[cut:], parts - parts // 2)


def own_boxes(team: Team, geometry: Geometry, parts: int) -> list[Box]:
    """Collective. This rank's even run of so many parts. The ranks share each cut whose two sides are not one's."""
    states = even_runs(team, geometry.size).owned
    by_part = even_runs(team, parts)
    #: a row for each state: the first part of its branch, its coordinates, and its number
    table = np.column_stack([np.zeros(len(states)), geometry.points(states), states])
    branches = {0: _Branch(parts, geometry.size)}
    while shared := [at for at, each in branches.items() if np.ptp(by_part.owner(np.array([at, at + each.parts - 1])))]:
        moving = np.isin(table[:, 0], shared)
        table = np.vstack([table[~moving], _halved(team, table[moving], {at: branches[at] for at in sorted(shared)})])
        for at in shared:
            count, size = branches[at]
            branches[at] = earlier = _Branch(count // 2, size * (count // 2) // count)
            branches[at + count // 2] = _Branch(count - earlier.parts, size - earlier.states)
    (table,) = routed(team, by_part.owner(table[:, 0].astype(np.int64)), [table])
    table = table[np.argsort(table[:, -1])]
    points = table[:, 1:-1]
    found = []
    for at in sorted(at for at in branches if by_part.owner(np.array([at]))[0] == team.rank):
        found += split_by_coordinates(points, np.flatnonzero(table[:, 0] == at), branches[at].parts)
    return [Box(table[rows, -1].astype(np.int64), points[rows]) for rows in map(np.sort, found)]


def _halved(team: Team, table: Floats, branches: dict[int, _Branch]) -> Floats:
    """The ranks' rows of these branches, each moved to one half of its own."""
    firsts = np.array(list(branches))
    parts, sizes = np.array(list(branches.values())).T
    branch = np.searchsorted(firsts, table[:, 0])
    points = table[:, 1:-1]
    extremes = np.full((len(firsts), 2, points.shape[1]), -np.inf)
    np.maximum.at(extremes, branch, np.stack([points, -points], axis=1))
    sides = team.max(*extremes.ravel()).reshape(extremes.shape).sum(axis=1)
    longest_first = np.argsort(sides, axis=1, kind="stable")[:, ::-1]
    table[:, 1:-1] = np.take_along_axis(points, longest_first[branch], axis=1)
    table = sorted_across(team, table)
    branch = np.searchsorted(firsts, table[:, 0])
    table[:, 1:-1] = np.take_along_axis(table[:, 1:-1], np.argsort(longest_first, axis=1)[branch], axis=1)
    place = team.exclusive_scan(len(table)) + np.arange(len(table)) - (np.cumsum(sizes) - sizes)[branch]
    table[:, 0] += (place >= (sizes * (parts // 2) // parts)[branch]) * (parts // 2)[branch]
    return table
