"""A whole case, read and cross-checked."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.case.agents import Agents, read_agents
from dkf_mpi.case.basis import Basis, read_basis
from dkf_mpi.case.covariances import read_covariance
from dkf_mpi.case.document import Document
from dkf_mpi.case.dynamics import read_dynamics, read_input_matrix
from dkf_mpi.case.formulas import evaluate
from dkf_mpi.case.limits import require_steps
from dkf_mpi.case.network import read_network
from dkf_mpi.case.schema import Initial, Settings, Twin
from dkf_mpi.case.series import Series, in_station_order, read_series
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.times import Times
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Loaded, Pinned
from dkf_mpi.models.fem.operators import Space
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.system import System
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class Case:
    document: Document
    settings: Settings
    system: System
    values: Series | None
    inputs: Series | None
    sensor_ids: list[str] | None
    basis: Basis | None
    agents: Agents | None
    #: of the numbers behind each key that gives or names an array
    digests: dict[str, str]

    @cached_property
    def neighborhood(self) -> Neighborhood:
        return Neighborhood(self.system)

    @cached_property
    def routine(self) -> Flags:
        """Which sensors the filter can expect values from."""
        return np.ones(self.system.sensors, bool)

    @property
    def twin(self) -> Twin:
        return self.settings.twin or Twin()

    @property
    def steps(self) -> int:
        return self.twin.steps if self.values is None else self.values.steps

    def require_data(self) -> None:
        """A filter that is stepped by hand needs neither observations nor inputs; a run needs both."""
        if self.values is None and self.settings.twin is None:
            raise InputError(
                f"{self.document.name}: there is nothing to filter. Give observations.values, "
                "or add [twin] with steps and seed to draw them."
            )
        self.require_inputs(self.steps)

    def require_inputs(self, steps: int) -> None:
        if self.system.B is not None and self.inputs is None:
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
        sources = Sources(document.folder, settings.tables)
        system, ids = _read_system(sources, settings)
        basis = read_basis(sources, settings.filter, system)
        require_steps("twin.steps", (settings.twin or Twin()).steps)
    values = inputs = None
    observations = settings.observations
    if observations.values is not None:
        values = read_series(team, sources, "observations.values", observations.values, observations.missing)
        if ids and values.columns:
            values = in_station_order(values, ids)
        _require_width(values, system.sensors, "sensors")
        if settings.twin is not None and settings.twin.dropout:
            sources.warnings.append("twin.dropout has no effect on a run, since observations.values is given")
    if system.B is not None and settings.model.inputs is not None:
        inputs = read_series(team, sources, "model.inputs", settings.model.inputs, None)
        _require_width(inputs, system.B.shape[1], "columns of model.B")
    sources.warnings += _time_warnings(values, inputs)
    with team.together():
        agents = read_agents(sources, settings.filter, system, ids or (values.columns if values else None))
    for warning in sources.warnings:
        team.warn(warning)
    return Case(document, settings, system, values, inputs, ids, basis, agents, sources.digests)


def _read_system(sources: Sources, settings: Settings) -> tuple[System, list[str] | None]:
    dynamics = read_dynamics(sources, settings.model)
    states, geometry = dynamics.F.shape[0], dynamics.geometry
    B = read_input_matrix(sources, settings.model, states)
    Q = read_covariance(sources, "process_noise", settings.process_noise, states, "states", lambda: geometry)
    prior = read_covariance(sources, "initial", settings.initial, states, "states", lambda: geometry)
    mean = _initial_mean(sources, settings.initial, states, geometry)
    if isinstance(geometry, Space):
        assert dynamics.E is not None
        mean = np.where(geometry.fixed, geometry.fixed_values, mean)
        Q, prior = Loaded(dynamics.E, Pinned(Q, geometry.fixed)), Pinned(prior, geometry.fixed)
    H, R, ids = read_network(sources, settings.observations, states, geometry, (settings.twin or Twin()).seed)
    system = System(
        **vars(dynamics),
        B=B,
        Q=Q,
        H=H,
        R=R,
        initial_mean=mean,
        initial_covariance=prior,
        solver_options=settings.model.petsc,
    )
    return system, ids


def _initial_mean(sources: Sources, section: Initial, states: int, geometry: Geometry | None) -> Floats:
    shape = geometry.shape if isinstance(geometry, Grid) else ()
    mean = sources.vector("initial.mean", section.mean, states, "states", shape)
    if section.formula is None:
        return mean
    fields = len(geometry.fields) if isinstance(geometry, Space) else 1
    if geometry is None or len(section.formula) > fields:
        raise InputError("initial.formula: it needs the states' places, and at most one formula for each field.")
    points, formulas = geometry.points(np.arange(states // fields)), [*section.formula, 0.0][:fields]
    return mean + np.concatenate([evaluate("initial.formula", formula, points) for formula in formulas])


def _time_warnings(values: Series | None, inputs: Series | None) -> Iterator[str]:
    if values is None or values.labels is None:
        return
    times = Times.of(values.labels, values.steps)
    if times.irregularity:
        remedy = "Sort the rows, and write a skipped time as a row of gaps."
        yield f"{values.name}: {times.irregularity}, yet each row is one step. {remedy}"
    if inputs is not None and inputs.labels is not None:
        driven = Times.of(inputs.labels, inputs.steps)
        if driven.attributes == times.attributes and driven.values[0] != times.values[0]:
            starts = f"it starts at {inputs.labels[0]} and the observations at {values.labels[0]}"
            yield f"{inputs.name}: {starts}, yet their rows are paired by number."


def _require_width(series: Series, count: int, items: str) -> None:
    if series.width != count:
        after = " after the time label" if series.labels is not None else ""
        raise InputError(f"{series.name}: {series.width} columns{after} for {count} {items}. Give one for each.")


def printable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: printable(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if callable(value):
        return f"<function {getattr(value, '__qualname__', type(value).__name__)}>"
    if isinstance(value, np.ndarray) and not value.ndim:
        return value.item()
    if isinstance(value, list) and np.size(value) <= 1000 and not any(hasattr(item, "shape") for item in value):
        return value
    return f"<array {' × '.join(map(str, np.shape(value)))}>"
