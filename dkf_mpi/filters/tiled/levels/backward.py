"""The later readings' terms in the fronts of a nested dissection."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.decomposition.dissection import Front
from dkf_mpi.decomposition.hierarchy import Hierarchy
from dkf_mpi.filters.tiled.hindsight import Later, LaterTerms, Pull, lost_in_tiles
from dkf_mpi.filters.tiled.levels.inversion import Inversion, Stage, Unknowns
from dkf_mpi.filters.tiled.levels.solver import Visit
from dkf_mpi.filters.tiled.levels.subsystem import LevelSubsystem
from dkf_mpi.models.propagator import Product
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.team import Team


class Arrays(NamedTuple):
    prior: Floats
    smoothed: Floats
    #: the smoothed covariance of what the prior is of; it may be the same array
    of_given: Floats


class MemberValues:
    """From values on the finest level to those of the families' members, knots included. Collective."""

    def __init__(self, team: Team, subsystem: LevelSubsystem, hierarchy: Hierarchy, thinly: bool) -> None:
        layout = subsystem.node_layout
        self._finest = layout.owned < hierarchy.finest_nodes
        self._rounds = len(hierarchy.levels) - 1
        stay = sp.eye_array(hierarchy.finest_nodes, hierarchy.nodes)
        climb = sp.vstack([stay, hierarchy.from_below(thinly)], format="csr")
        self._climb = Product(team, layout, climb[layout.owned])
        members, self._places = np.unique(subsystem.family_states, return_inverse=True)
        self._halo = Halo(team, layout, members)

    def __call__(self, owned: Floats) -> Floats:
        """A row for each member of each family."""
        values: Floats = np.zeros((len(self._finest), owned.shape[1]))
        values[self._finest] = owned
        for _ in range(self._rounds):
            values = self._climb(values)
        return self._halo.gather(values)[self._places]


class BackwardInversion:
    """An inversion with the later readings' terms. All calls are collective."""

    def __init__(self, team: Team, subsystem: LevelSubsystem, inversion: Inversion, unknowns: Unknowns) -> None:
        self._team = team
        self._subsystem = subsystem
        self._inversion = inversion
        self._terms = LaterTerms(subsystem, inversion.families.starts, unknowns.size)
        self._values = cache(partial(MemberValues, team, subsystem, unknowns.hierarchy))
        self._kept: dict[int, list[Pull]] = {}
        #: whether `again` can serve
        self.keeps = False

    def __call__(
        self,
        stage: Stage,
        sensors: Visit | None,
        arrays: Arrays,
        later: Later,
        shifts: Floats,
        keep: bool = False,
        read: Visit | None = None,
    ) -> Floats:
        """Fills the arrays, and returns (Zˢ)⁻¹ Fᵀ η. That and the next step's `shifts` are on the finest level."""
        self._terms.use(self._subsystem.family_states, stage.forecast[self._subsystem.family_states], later)
        values = self._values(stage.thinly)(shifts)
        forces = {}
        self._kept = {}
        self.keeps = keep

        def add_information(front: Front, A: Floats) -> None:
            if sensors is not None:
                sensors(front, A)
            families = range(*self._subsystem.front_starts[front.number : front.number + 2])
            pulls = self._terms.add(families, front.unknowns, A)
            forces[front.number] = _forces(pulls, values)
            if keep:
                self._kept[front.number] = pulls

        self._inversion.factor(stage, add_information, *arrays, lost_in_tiles)
        with self._team.together():
            if (tile := self._terms.spoilt) is not None:
                raise lost_in_tiles(self._inversion.state_under(self._subsystem.family(tile)[-1:])[0])
        self._inversion.invert_given(stage, read)
        return self._solve(forces, shifts.shape[1])

    def again(self, stage: Stage, shifts: Floats) -> Floats:
        """For new shifts, with the factor and the terms that were kept."""
        values = self._values(stage.thinly)(shifts)
        return self._solve({front: _forces(pulls, values) for front, pulls in self._kept.items()}, shifts.shape[1])

    def _solve(self, forces: dict[int, list[tuple[Ints, Floats]]], columns: int) -> Floats:
        def assemble(front: Front, x: Floats) -> None:
            for slots, force in forces.pop(front.number):
                x[slots] += force

        return self._inversion.solve_columns(assemble, columns)


def _forces(pulls: list[Pull], values: Floats) -> list[tuple[Ints, Floats]]:
    return [(pull.slots, pull.force(values)) for pull in pulls]
