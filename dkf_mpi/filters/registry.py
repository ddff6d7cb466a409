"""The table of methods, and the choice among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError
from dkf_mpi.filters.banded.plan import BandedPlan
from dkf_mpi.filters.base import Plan
from dkf_mpi.filters.consensus.plan import ConsensusPlan
from dkf_mpi.filters.ensemble.plan import EnsemblePlan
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
    "ensemble": EnsemblePlan,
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
    method = settings.method
    reason = "as before the checkpoint" if earlier else "as the case asks"
    if method == "auto":
        method, reason = _automatic(case)
    if case.system.model.flow is not None and method != "ensemble":
        raise InputError(f'filter.method: "{method}" needs a linear model. Set it to "ensemble", or leave it out.')
    if method in WIDTH_KEYS and not earlier:
        settings, remark = settle_widths(team, case, settings.model_copy(update={"method": method}))
        reason += remark
    return Choice(method, reason, METHODS[method](team, case, settings))


def with_filter(case: Case, settings: FilterSection) -> Case:
    return replace(case, settings=case.settings.model_copy(update={"filter": settings}))


def with_covariance(case: Case) -> Case:
    """The case under a method that keeps a covariance or an ensemble, if its own keeps neither."""
    settings = case.settings.filter
    method = _automatic(case)[0] if settings.method == "auto" else settings.method
    return with_filter(case, FilterSection()) if method in ("reduced", "consensus") else case


def _automatic(case: Case) -> tuple[Any, str]:
    system = case.system
    given = case.settings.filter.model_fields_set
    if system.model.flow is not None:
        return "ensemble", "the model's step is a function, not a matrix"
    for method, keys in (
        ("banded", ("bandwidth", "inversion")),
        ("tiled", ("tile", "patch", "collar", "halo")),
        ("ensemble", ("members", "localization", "inflation")),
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
    if not system.model.R.diagonal(np.arange(system.sensors)).all():
        return "a sensor has no noise"
    if not system.initial.covariance.diagonal(everything).all():
        return "a state is known exactly at the start"
    noise = system.model.Q
    while isinstance(noise, Factored | Pinned):
        noise = noise.inner
    if noise.size < system.states:
        return "the process noise has low rank"
    if np.diff(SensorGroups.reading(system.structure, everything).support.indptr).max() > _WIDE_SENSOR:
        return "a sensor, or a group of correlated ones, reads many states"
    return None
