"""The table of methods, and the choice among them when a case leaves it open."""

from collections.abc import Collection

import numpy as np

from dkf_mpi.filters.banded.plan import BandedPlan
from dkf_mpi.filters.consensus.plan import ConsensusPlan
from dkf_mpi.filters.ensemble.plan import EnsemblePlan
from dkf_mpi.filters.exact.plan import ExactPlan
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.reduced.plan import ReducedPlan
from dkf_mpi.filters.tiled.plan import TiledPlan
from dkf_mpi.models.covariance import Covariance, Factored, Pinned
from dkf_mpi.models.layers import ByField
from dkf_mpi.models.scaled import Scaled
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.system import System

#: Where a case sets keys of several methods, the first here wins.
METHODS: dict[str, type[Plan]] = {
    "exact": ExactPlan,
    "banded": BandedPlan,
    "tiled": TiledPlan,
    "ensemble": EnsemblePlan,
    "consensus": ConsensusPlan,
    "reduced": ReducedPlan,
}

_SMALL = 1500  # states, up to which a dense step takes a fraction of a second
DENSE_AFFORDABLE = 10_000
_WIDE_SENSOR = 64


def automatic(problem: Problem, given: Collection[str]) -> tuple[str, str]:
    """A method and the reason for it, from the problem and the keys of [filter] that the case sets."""
    problem = problem.seated
    system = problem.system
    if not (system.structure.linear or system.structure.differentiable):
        return "ensemble", "the model's step is a function, not a matrix"
    for method, plan in METHODS.items():
        for key in plan.implied_by:
            if key in given:
                return method, f"the case sets filter.{key}"
    if system.states <= _SMALL:
        return "exact", f"{system.states} states are few enough for a dense covariance"
    extent = problem.neighborhood.extent
    if system.states <= DENSE_AFFORDABLE:
        if not extent.local:
            return "exact", "the model couples distant states, and a dense covariance is affordable"
        if obstacle := _obstacle_to_local_methods(system):
            return "exact", f"{obstacle}, and a dense covariance is affordable"
    shape = "lie along a line" if extent.dimension == 1 else f"fill {extent.dimension} dimensions"
    return local_method(problem), f"{system.states} states are too many for a dense covariance, and {shape}"


def local_method(problem: Problem) -> str:
    """The method of linear cost that suits the problem."""
    return "banded" if problem.neighborhood.extent.dimension == 1 else "tiled"


def _obstacle_to_local_methods(system: System) -> str | None:
    everything = np.arange(system.states)
    if not system.model.R.diagonal(np.arange(system.sensors)).all():
        return "a sensor has no noise"
    if not system.initial.covariance.diagonal(everything).all():
        return "a state is known exactly at the start"
    if _sources(system.model.Q) < system.states:
        return "the process noise has low rank"
    if np.diff(SensorGroups.reading(system.structure, everything).support.indptr).max() > _WIDE_SENSOR:
        return "a sensor, or a group of correlated ones, reads many states"
    return None


def _sources(noise: Covariance) -> int:
    """A bound on its rank."""
    if isinstance(noise, ByField):
        return sum(map(_sources, noise.parts))
    return _sources(noise.inner) if isinstance(noise, Factored | Pinned | Scaled) else noise.size
