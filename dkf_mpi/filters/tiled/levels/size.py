"""How many levels a problem can have, and roughly what they will take, before any is made."""

import math

from dkf_mpi.decomposition.hierarchy import level_count
from dkf_mpi.decomposition.tiling import GridTiling
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.tiled.settings import TiledSettings, level_widths


def most_levels(problem: Problem, settings: TiledSettings) -> int:
    n = problem.system.geometry.of_nodes.size
    widths = level_widths(settings, problem.tight_neighborhood.extent)
    tiles = round(n / widths.tile)
    if (grid := problem.system.geometry.of_nodes.lattice) is not None:
        tiles = GridTiling(grid, widths.tile, n).occupied_tiles()
    return level_count(tiles, widths.sizes)


def likely_memory(problem: Problem) -> float:
    """Bytes on all ranks together: the growth of a nested dissection's factor, fitted to plates and cubes."""
    geometry = problem.system.geometry
    n = geometry.of_nodes.size
    dimension = problem.tight_neighborhood.extent.dimension
    return geometry.layers**2 * n * {1: 4000, 2: 1400 * math.log2(n + 1), 3: 3000 * n ** (1 / 3)}[dimension]
