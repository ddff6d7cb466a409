"""From a case's [filter] to a method's plan: here the case's keys and files become the numerics' records."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError
from dkf_mpi.filters.plan import Abilities, Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.registry import METHODS, automatic
from dkf_mpi.filters.widths.policy import measure_widths
from dkf_mpi.filters.widths.watch import WidthWatch
from dkf_mpi.models.flows import UserStep
from dkf_mpi.models.system import System
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.gains import SavedGains


@dataclass(frozen=True)
class Choice:
    method: str
    reason: str
    plan: Plan

    @property
    def settings(self) -> dict[str, Any]:
        """The keys of [filter] that are in force."""
        return {"method": self.method} | self.plan.keys


def choose(team: Team, case: Case, earlier: Mapping[str, Any] | None = None) -> Choice:
    """Collective. A resumed run keeps its `earlier` keys, whatever the defaults are now."""
    if earlier:
        earlier = METHODS[earlier["method"]].former_keys | dict(earlier)
    section = case.settings.filter.model_copy(update=earlier)
    problem = case.problem
    if section.partition == "serial" and problem.neighborhood.in_clusters:
        problem = replace(problem, clustered=False)
    if _may_be_local(case.system, section):
        problem.share_out(team)
    method, reason = _method(problem, section)
    plan = METHODS[method]
    _require_suited(case.system, method, plan.can)
    if plan.can.linearise and not case.system.structure.linear:
        _try_functions(team, case.system)
    settings = settings_for(method, case, section)
    if earlier:
        reason = "as before the checkpoint"
    elif widths := measure_widths(team, problem, plan, settings):
        settings = replace(settings, **widths)
        reason += "; widths measured on a sample"
    planned = plan(team, problem, settings)
    case.system.structure.fetch_ahead(team, planned.layout.owned)
    return Choice(method, reason, planned)


def _may_be_local(system: System, section: FilterSection) -> bool:
    has_matrices = system.structure.linear or system.structure.differentiable
    return has_matrices and (section.method == "auto" or METHODS[section.method].search is not None)


def _require_suited(system: System, method: str, can: Abilities) -> None:
    structure = system.structure
    start = f'filter.method: "{method}"'
    if system.model.sensing is not None and not (can.linearise and structure.differentiable):
        raise InputError(
            'observations.function: it needs method "exact", "banded" or "tiled", and so a model that is linear or '
            "has a pattern. Change the one or the other."
        )
    if not (structure.linear or can.take_nonlinear_models or (can.linearise and structure.differentiable)):
        other = ", or give model.pattern" * (can.linearise and isinstance(system.model.flow, UserStep))
        raise InputError(f'{start} needs a linear model. Set it to "ensemble", or leave it out{other}.')
    if structure.changes and not can.take_changing_models:
        raise InputError(f"{start} needs a model that does not change from step to step. Leave it out.")


def _try_functions(team: Team, system: System) -> None:
    """Ranks plan by themselves, on the Jacobians at the initial mean. A fault there must first be met together."""
    with team.together():
        for operator in (system.model.F, system.model.H):
            operator.rows(even_runs(team, operator.shape[0]).owned)


def width_watch(team: Team, case: Case, choice: Choice) -> WidthWatch:
    section = case.settings.filter.model_copy(update=choice.settings)
    plan = METHODS[choice.method]
    return WidthWatch(team, case.problem, plan, plan.search and settings_for(choice.method, case, section))


def settings_for(method: str, case: Case, section: FilterSection) -> Any:
    """The method's own record. A key that names a file gives way to what was read from it."""
    values = dict(section) | {
        "basis": case.basis,
        "agents": case.agents,
        "subsystems": case.subsystems or section.subsystems,
        "stores_subsystems": case.settings.output.subsystems,
        "gains": None if section.gains is None else partial(_saved_gains, case, method),
        "lag": min(case.settings.output.lag, case.steps) * case.settings.output.smooth,
        "trial_seed": case.twin.seed,
        "ring_is_given": case.settings.filter.ring is not None,
        "halo_is_given": case.settings.filter.halo is not None,
    }
    record = METHODS[method].settings_type
    return record(**{field.name: values[field.name] for field in fields(record)})


def with_filter(case: Case, section: FilterSection) -> Case:
    return replace(case, settings=case.settings.model_copy(update={"filter": section}))


def with_covariance(case: Case) -> Case:
    """The case under a method that gives a covariance or an ensemble, if its own gives neither."""
    can = METHODS[_method(case.problem, case.settings.filter)[0]].can
    return case if can.give_covariance or can.give_members else with_filter(case, FilterSection())


def _method(problem: Problem, section: FilterSection) -> tuple[str, str]:
    if section.method == "auto":
        return automatic(problem, section.model_fields_set)
    return section.method, "as the case asks"


def _saved_gains(case: Case, method: str) -> SavedGains:
    gains = SavedGains(case.document.folder / str(case.settings.filter.gains), method)
    gains.require_designed_for(case)
    return gains
