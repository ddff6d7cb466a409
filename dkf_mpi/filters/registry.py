"""The table of methods, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkf_mpi.case.load import Case
from dkf_mpi.case.schema import FilterSection
from dkf_mpi.filters.banded.plan import BandedPlan
from dkf_mpi.filters.base import Plan
from dkf_mpi.filters.consensus.plan import ConsensusPlan
from dkf_mpi.filters.exact import ExactPlan
from dkf_mpi.filters.reduced.plan import ReducedPlan
from dkf_mpi.filters.tiled.plan import TiledPlan
from dkf_mpi.filters.widths.policy import settle_widths
from dkf_mpi.filters.widths.search import WIDTH_KEYS
from dkf_mpi.models.covariance import Factored, Pinned
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.system import System
from dkf_mpi.parallel.team import Team

METHODS: dict[str, Callable[[Team, Case, FilterSection], Plan]] = {
    "exact": ExactPlan,
    "banded": BandedPlan,
    "tiled": TiledPlan,
    "reduced": ReducedPlan,
    "consensus": ConsensusPlan,
}

_SMALL = 1500  # states, up to which a dense step takes a fraction of a second
DENSE_AFFORDABLE = 10_000
_WIDE_SENSOR = 64


@dataclass(frozen=True)
class Choice:
    method: str
    reason: str
    plan: Plan

    @property
    def settings(self) -> dict[str, Any]:
        return {"method": self.method} | self.plan.settings


def choose(team: Team, case: Case, earlier: dict[str, Any] | None = None) -> Choice:
    """Collective. A resumed run keeps its `earlier` settings, whatever the defaults are now."""
    settings = case.settings.filter.model_copy(update=earlier)
    method, reason = settings.method, "as before the checkpoint" if earlier else "as the case asks"
    if method == "auto":
        method, reason = _automatic(case)
    if method in WIDTH_KEYS and not earlier:
        settings, remark = settle_widths(team, case, settings.model_copy(update={"method": method}))
        reason += remark
    return Choice(method, reason, METHODS[method](team, case, settings))


def _automatic(case: Case) -> tuple[Any, str]:
    system, given = case.system, case.settings.filter.model_fields_set
    for method, keys in (
        ("banded", ("bandwidth", "inversion")),
        ("tiled", ("tile", "patch", "collar", "halo")),
    ):
        for key in (key for key in keys if key in given):
            return method, f"the case sets filter.{key}"
    if "network" in given:
        return "consensus", "the case gives a network of agents"
    if "basis" in given or "coarse_mesh" in given or "gains" in given:
        return "reduced", "the case gives a coarse space"
    if system.states <= _SMALL:
        return "exact", f"{system.states} states are few enough for a dense covariance"
    extent = case.neighborhood.extent
    if system.states <= DENSE_AFFORDABLE:
        if not extent.local:
            return "exact", "the model couples distant states, and a dense covariance is affordable"
        if obstacle := _obstacle_to_local_methods(system):
            return "exact", f"{obstacle}, and a dense covariance is affordable"
    if extent.dimension == 1:
        return "banded", f"{system.states} states are too many for a dense covariance, and lie along a line"
    return (
        "tiled",
        f"{system.states} states are too many for a dense covariance, and fill {extent.dimension} dimensions",
    )


def _obstacle_to_local_methods(system: System) -> str | None:
    everything = np.arange(system.states)
    if not system.R.diagonal(np.arange(system.sensors)).all():
        return "a sensor has no noise"
    if not system.initial_covariance.diagonal(everything).all():
        return "a state is known exactly at the start"
    noise = system.Q
    while isinstance(noise, Factored | Pinned):
        noise = noise.inner
    if noise.size < system.states:
        return "the process noise has low rank"
    if np.diff(SensorGroups.reading(system, everything).support.indptr).max() > _WIDE_SENSOR:
        return "a sensor, or a group of correlated ones, reads many states"
    return None
