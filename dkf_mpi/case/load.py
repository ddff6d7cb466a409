"""A whole case, read and cross-checked."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dkf_mpi.arrays import Flags, Ints
from dkf_mpi.case.agents import Agents, read_agents
from dkf_mpi.case.assembly import Draft, Rosters, completed, read_draft
from dkf_mpi.case.basis import Basis, read_basis
from dkf_mpi.case.changes import Changes
from dkf_mpi.case.coordinates import Places, read_places
from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.schema import Settings, Twin
from dkf_mpi.case.readings.baseline import Baseline, fit_baseline, read_covariates
from dkf_mpi.case.readings.quality import Roles
from dkf_mpi.case.readings.record import matched_values, read_inputs, read_roles, read_values
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.scattered.record import Scattered, batch_of
from dkf_mpi.case.scattered.survey import DOMAIN, Survey, places_digest
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.stations import read_stations, sensors_of
from dkf_mpi.case.subsystems import read_subsystems
from dkf_mpi.case.summaries import Summaries, read_summaries
from dkf_mpi.decomposition.assignment import Assignment
from dkf_mpi.errors import InputError
from dkf_mpi.filters.problem import Problem, Target
from dkf_mpi.formats.limits import require_steps
from dkf_mpi.models.draws import Purpose, key_for, uniform
from dkf_mpi.models.system import System, typical_steps
from dkf_mpi.parallel.petsc import require_countable
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class Case:
    document: Document
    settings: Settings
    system: System
    values: Series | None
    inputs: Series | None
    sensor_ids: list[str] | None
    roles: Roles
    baseline: Baseline | None
    basis: Basis | None
    agents: Agents | None
    subsystems: Assignment | None
    sources: Sources
    stations: Places | None
    rosters: Rosters
    summaries: Summaries | None
    changes: Changes | None
    #: readings that carry their places; `values` then has only their steps, and the system's sensors are their seats
    scattered: Scattered | None = None
    #: whether the caller will multiply by the covariance, as summaries do
    multiplies: bool = False

    @property
    def sensor_names(self) -> list[str] | None:
        return self.sensor_ids or (self.values.columns if self.values else None)

    @cached_property
    def problem(self) -> Problem:
        target = Target(self.settings.locality.excess, self.settings.locality.calibration)
        output = self.settings.output
        summarises = self.multiplies or output.summaries is not None
        return Problem(self.system, self._reporting, target, output.backward_pass, summarises)

    def _reporting(self, sensors: Ints, count: int) -> Flags:
        if self.values is None:
            chances = [uniform(key_for(0, Purpose.DROPOUT, step), sensors) for step in range(count)]
            return np.array(chances) >= self.twin.dropout
        rows = typical_steps(self.steps, count)
        if self.scattered is not None:
            return np.array([batch_of(self.system.model_at(int(row))).taken(sensors) for row in rows])
        return self.routine[sensors] & ~np.isnan([self.values.row(int(row), sensors) for row in rows])

    @cached_property
    def routine(self) -> Flags:
        """Which sensors the filter can expect values from."""
        return self.roles.heard(self.system.sensors)

    @property
    def twin(self) -> Twin:
        return self.settings.twin or Twin()

    @property
    def steps(self) -> int:
        return self.twin.steps if self.values is None else self.values.steps

    def sizes(self, steps: int) -> dict[str, int]:
        """For a summary of so many steps."""
        sensors = {"sensors": self.system.sensors} if self.scattered is None else self.scattered.sizes(steps)
        return {"states": self.system.states} | sensors

    def require_sensors(self, user: str) -> None:
        if self.scattered is not None:
            raise InputError(
                f"observations.values: {user} needs sensors, and not readings that carry their places. "
                "Give H, fraction or stations."
            )

    def require_data(self) -> None:
        """A filter that is stepped by hand needs neither observations nor inputs; a run needs both."""
        if self.values is None and self.settings.twin is None:
            raise InputError(
                f"{self.document.name}: there is nothing to filter. Give observations.values, "
                "or add [twin] with steps and seed to draw them."
            )
        self.require_inputs(self.steps)

    def require_inputs(self, steps: int) -> None:
        if self.changes is not None:
            self.changes.require(steps, steps)
        if self.system.model.B is not None and self.inputs is None:
            raise InputError(f"{self.document.name}: model.B needs model.inputs, with a row for each step.")
        if self.inputs is not None and self.inputs.steps < steps - 1:
            raise InputError(
                f"{self.inputs.name}: {self.inputs.steps} rows, but {steps} steps need {steps - 1}. "
                "Row k drives the step from k to k + 1."
            )

    def resolved(self) -> dict[str, Any]:
        """The settings with their defaults, fit for JSON; arrays given in memory appear by their shape."""
        return printable(self.settings.model_dump(exclude_none=True, warnings=False))


def load_case(document: Document, team: Team) -> Case:
    """Collective."""
    with team.together():
        settings = document.settings()
        sources = Sources(document.folder, settings.tables, team.warn)
        listed = read_stations(sources, settings.observations)
    if settings.observations.are_scattered:
        return _with_scattered_readings(team, document, settings, sources)
    known = listed.known if listed else {}
    # The readings decide which sensors a table of stations gives. Otherwise they can wait until the model is checked.
    values = read_values(team, sources, settings, known) if known else None
    with sources.together(team):
        stations = sensors_of(sources, listed, values)
        draft = read_draft(sources, settings, stations)
        require_steps("twin.steps", (settings.twin or Twin()).steps)
    network = draft.network
    values = values or read_values(team, sources, settings, {"id": network.ids} if network.ids else {})
    values = values and matched_values(settings, values, draft.rosters.sensors)
    return _assembled(team, document, settings, sources, draft, values)


def _with_scattered_readings(team: Team, document: Document, settings: Settings, sources: Sources) -> Case:
    survey = Survey(team, sources, settings)
    with sources.together(team):
        draft = read_draft(sources, settings, None, survey.extent)
    scattered, steps = survey.placed_in(draft.rosters.states.geometry)
    return _assembled(team, document, settings, sources, draft, steps, scattered)


def _assembled(
    team: Team,
    document: Document,
    settings: Settings,
    sources: Sources,
    draft: Draft,
    values: Series | None,
    scattered: Scattered | None = None,
) -> Case:
    network = draft.network
    rosters = draft.rosters
    inputs = read_inputs(team, sources, settings, rosters.inputs, values)
    with sources.together(team):
        system, changes = completed(sources, settings, draft, values)
        system = system if scattered is None else scattered.read_by(system, settings.observations)
        basis = read_basis(sources, settings.filter, system, rosters.states)
    if system.model.E is not None or basis is not None:
        require_countable(team, system.states)
    baseline = None
    names = network.ids or (values.columns if values else None)
    roles = Roles() if scattered else read_roles(team, sources, settings, network, values, names)
    if settings.baseline is not None:
        if values is None:
            raise InputError("[baseline] is taken out of observations.values, and there are none. Leave it out.")
        with team.together():
            covariates = read_covariates(sources, settings.baseline, rosters.states)
        heard = scattered or roles.heard(system.sensors)
        gate = settings.observations.gate
        baseline = fit_baseline(settings.baseline, system, values, heard, gate, sources.warnings, covariates)
        sources.digests["baseline"] = settings.baseline.kind
    with sources.together(team):
        agents = read_agents(sources, settings.filter, system, names)
        subsystems = read_subsystems(sources, settings, system, names)
        summaries = read_summaries(sources, settings.output.summaries, rosters.states, system.geometry)
    return Case(
        document,
        settings,
        system,
        values,
        inputs,
        network.ids,
        roles,
        baseline,
        basis,
        agents,
        subsystems,
        sources,
        draft.stations,
        rosters,
        summaries,
        changes,
        scattered,
    )


def with_parameters(case: Case, document: Document) -> Case:
    """The case under other numbers. Its data are not read again, and it gives no warnings."""
    settings = document.settings()
    sources = Sources(document.folder, settings.tables)
    sources.kept = case.sources.kept
    stations = case.stations
    if isinstance(settings.observations.stations, list):
        stations = read_places(sources, "observations.stations", settings.observations.stations)
    scattered = case.scattered
    draft = read_draft(sources, settings, stations, scattered.extent if scattered else None)
    network = draft.network
    if case.rosters.sensors.names and not network.ids:
        network.sensors.adopt(case.rosters.sensors.source, case.rosters.sensors.names)
    system, changes = completed(sources, settings, draft, case.values)
    if scattered is not None:
        if places_digest(system.geometry) != case.sources.digests[DOMAIN]:
            raise InputError("the states would move, and readings that carry their places are placed only once")
        system = scattered.read_by(system, settings.observations)
    if (system.states, system.sensors) != (case.system.states, case.system.sensors) or not np.array_equal(
        network.outside, case.roles.outside
    ):
        raise InputError("the number of states or sensors would change")
    baseline = case.baseline and replace(case.baseline, system=system)
    if baseline and settings.baseline and settings.baseline.value is not None:
        baseline = replace(baseline, coefficients=np.full((1, 1), settings.baseline.value))
    return replace(case, document=document, settings=settings, system=system, baseline=baseline, changes=changes)


def printable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: printable(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "data_vars"):
        return "<dataset>"
    if callable(value):
        return f"<function {getattr(value, '__qualname__', type(value).__name__)}>"
    if isinstance(value, np.ndarray) and not value.ndim:
        return value.item()
    if isinstance(value, list):
        try:
            size = np.size(value)
        except ValueError:  # ragged, as the parameters of a user's step may be
            return [printable(item) for item in value]
        if size <= 1000 and not any(hasattr(item, "shape") for item in value):
            return [printable(item) for item in value]
    return f"<array {' × '.join(map(str, np.shape(value)))}>"
