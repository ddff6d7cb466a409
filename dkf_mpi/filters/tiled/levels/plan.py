"""The levels, their families and their fronts for a problem."""

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Sparse, pattern
from dkf_mpi.decomposition.dissection import Dissection
from dkf_mpi.decomposition.hierarchy import Hierarchy, LevelFamilies, coarsen, level_families, level_graphs
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.errors import InputError
from dkf_mpi.filters.plan import Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.tiled.levels.filter import LevelsFilter
from dkf_mpi.filters.tiled.levels.fusion import LevelSensors
from dkf_mpi.filters.tiled.levels.inversion import inversion_entries
from dkf_mpi.filters.tiled.levels.subsystem import LevelSubsystem
from dkf_mpi.filters.tiled.settings import LevelWidths, TiledSettings, level_widths
from dkf_mpi.filters.tiled.tiles import places, splitter, tiling_of
from dkf_mpi.models.sensors import invertible_noise
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

_TILES_A_LEAF = 2  # a front for each tile would move more numbers than it eliminates
_SMALLER = "Lower filter.collar or filter.halo, set filter.ring = 3 or filter.levels = 1, or use more nodes."


class LevelsPlan(Plan):
    def __init__(self, team: Team, problem: Problem, settings: TiledSettings) -> None:
        super().__init__(team, problem, settings)
        structure = self.system.structure
        near = problem.tight_neighborhood
        widths = level_widths(settings, near.extent)
        self.hierarchy, families = team.on_leader(lambda: _levels(near, widths))
        tree = self.hierarchy.tree.pruned(_TILES_A_LEAF)
        self.subsystem = LevelSubsystem(team, self.hierarchy, families, tree)
        self.layout = self.subsystem.layout
        self.level_sensors = LevelSensors(structure, self.hierarchy, self.subsystem)
        self.unknowns = self.level_sensors.unknowns
        self.sensors = self.level_sensors.groups.sensors
        if self.level_sensors.thin:
            team.warn(
                f"observations: {self.level_sensors.thin} reads a thin line or states far apart, which the knots "
                'follow only roughly. Many such sensors put the variances off by several percent; method "exact" '
                "has no such error."
            )
        self.noise = invertible_noise(team, self.system.model, self.level_sensors.groups, "tiled")

        everything = np.arange(structure.states)
        reached = pattern(structure.F.rows(everything)) + sp.eye_array(structure.states, dtype=bool)
        if structure.E is not None:
            reached = reached + pattern(structure.E.rows(everything))
        needed = self.unknowns.read_by(reached)
        self.dissection = Dissection(team, tree, self.subsystem.members @ needed + self.level_sensors.cliques)

        self.keys = {"levels": widths.levels, "tile": widths.tile, "collar": widths.fine.collar, "halo": widths.halo}
        self.keys["block"] = widths.block
        self.memory = 8.0 * (inversion_entries(self.subsystem, self.dissection) + 60 * structure.states)
        require_memory(team, self.memory, f'method "tiled", with {widths.levels} levels,', _SMALLER)

    def describe(self) -> Share:
        details = {"fronts": len(self.dissection.fronts), "largest front": self.dissection.largest_front}
        return Share(int(self.level_sensors.owned.sum()), sorted(self.dissection.neighbors), details)

    def build(self) -> LevelsFilter:
        return LevelsFilter(self)


def _levels(near: Neighborhood, widths: LevelWidths) -> tuple[Hierarchy, LevelFamilies]:
    hierarchy, graphs = levels_of(near, widths)
    return hierarchy, level_families(hierarchy, graphs, widths.fine, widths.coarse)


def levels_of(near: Neighborhood, widths: LevelWidths) -> tuple[Hierarchy, list[Sparse]]:
    """With the hops on each level. Not collective."""
    structure = near.structure
    n = structure.states
    tiling = tiling_of(Team.alone(), near, widths.tile, max(n, widths.tile))
    fields = len(structure.geometry.fields)
    hierarchy = coarsen(places(structure), tiling, splitter(near), widths.sizes, widths.levels, fields)
    if (possible := len(hierarchy.levels)) < widths.levels:
        raise InputError(
            f"filter.levels: {widths.levels} is more than {n} states allow, in tiles of {widths.tile}. "
            f"Set it to {possible}, or leave it out."
        )
    everything = np.arange(n)
    points = structure.geometry.points(everything) if structure.geometry.placed and structure.correlated else None
    return hierarchy, level_graphs(hierarchy, near.rows(everything), points)
