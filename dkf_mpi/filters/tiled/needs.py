"""What a problem's structure says about its levels, where a sample is too small to show it."""

import numpy as np

from dkf_mpi.arrays import Ints, distinct
from dkf_mpi.filters.problem import Problem
from dkf_mpi.models.layers import within_fields
from dkf_mpi.models.operators import RandomSites
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.system import System

_LONGEST_RANGE = {1: 24, 2: 5.5, 3: 3}  # hops, by dimension; beyond these, knots cost less than a wider window
_STIFFEST = 2  # hops that E⁻¹ reaches; a window's edge cuts that reach off
_WIDEST_SENSOR = 64  # states


def needs_knots(problem: Problem) -> bool:
    system = problem.system
    near = problem.tight_neighborhood
    states = distinct(np.linspace(0, system.states - 1, 500).astype(np.int64))
    widest = np.diff(SensorGroups.reading(problem.seated.system.structure, states).support.indptr).max(initial=0)
    return bool(
        near.longest_range > _LONGEST_RANGE[near.extent.dimension]
        or _implicit_reach(system, states, near.extent.dimension) > _STIFFEST
        or widest > _WIDEST_SENSOR
    )


def is_uniform(problem: Problem) -> bool:
    """Whether it looks the same everywhere."""
    structure = problem.system.structure
    grid = structure.geometry.of_nodes.lattice
    return grid is not None and grid.mask is None and isinstance(structure.readout, RandomSites)


def _implicit_reach(system: System, states: Ints, dimension: int) -> float:
    """In hops, where it is long: for E = I − c Δ it is √c, and a row's entries cancel to 1 part in 1 + 4 d c."""
    if system.model.E is None:
        return 0.0
    rows = within_fields(system.model.E.rows(states), states, system.geometry)
    sizes = abs(rows).sum(axis=1)
    cancellation = sizes / np.maximum(abs(rows.sum(axis=1)), 1e-12 * sizes + 1e-300)
    return float(np.sqrt(max(np.quantile(cancellation, 0.9) - 1, 0) / (4 * dimension)))
