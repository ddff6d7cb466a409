"""From a case's keys to its system."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.changes import Changes, Horizon, Parts
from dkf_mpi.case.coordinates import Places
from dkf_mpi.case.dynamics import read_dynamics, read_input_matrix
from dkf_mpi.case.fields import read_initial_mean, read_state_covariance
from dkf_mpi.case.keys.schema import Settings, Twin
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.network import Network, read_network, read_noise
from dkf_mpi.case.nonlinear import read_sensing
from dkf_mpi.case.readings.intervals import clock_of
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.steps import Stepwise
from dkf_mpi.case.totals import with_total
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance, Loaded, Pinned
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.functions import StartingTangent, UserFunction
from dkf_mpi.models.geometry import Points
from dkf_mpi.models.model import Model
from dkf_mpi.models.scaled import scaled
from dkf_mpi.models.structure import Structure
from dkf_mpi.models.system import Initial, System

_ALL_FILES = 10**7  # steps; the survey ends at the first that is missing


class Rosters(NamedTuple):
    """The items to which labelled inputs are matched."""

    states: Roster
    sensors: Roster
    inputs: Roster


class Draft(NamedTuple):
    """A system but for what waits for the readings: they name the sensors, and tell the steps' times."""

    dynamics: Stepwise[Dynamics]
    #: the fields of a model that lead to the next step
    transition: Stepwise[Parts]
    initial: Initial
    stations: Places | None
    network: Network
    rosters: Rosters


def read_draft(sources: Sources, settings: Settings, stations: Places | None, extent: Points | None = None) -> Draft:
    """A grid may be laid around the stations, or around the `extent` of readings that carry their places."""
    steps = sources.steps
    dynamics, states = read_dynamics(sources, settings.model, stations.in_named_axes if stations else extent)
    space = states.geometry.elements
    inputs = sources.roster("columns of model.B")
    B = steps.stepwise(lambda: read_input_matrix(sources, settings.model, states, inputs))
    noise = steps.stepwise(lambda: read_state_covariance(sources, "process_noise", settings.process_noise, states))

    held = noise if space is None else steps.stepwise(lambda: Pinned(noise(), space.fixed))

    def read_noise_of_step() -> Covariance:
        of_step = scaled(held(), steps.stretch())
        return of_step if space is None or (E := dynamics().E) is None else Loaded(E, of_step)

    Q = steps.stepwise(read_noise_of_step)

    def read_transition() -> Parts:
        now = dynamics()
        matrices = {} if now.flow else {"F": now.F, "E": now.E, "forcing": now.forcing}
        return matrices | {"B": B(), "Q": Q()}

    transition = steps.stepwise(read_transition)
    transition()
    prior = read_state_covariance(sources, "initial", settings.initial, states)
    mean = read_initial_mean(sources, settings.initial, states)
    if space is not None:
        mean = space.with_fixed_values(mean)
        prior = Pinned(prior, space.fixed)
    initial = Initial(mean, prior)
    if total := getattr(settings.model, "total", None):
        summed, states, of_sum, initial = with_total(total, dynamics(), states, Q(), initial, driven=B() is not None)
        # It still reads the fields' own, so that a change in those is noticed, and refused.
        given = transition
        dynamics = steps.stepwise(lambda: summed)
        transition = steps.stepwise(lambda: given() | {"F": summed.F, "Q": of_sum})
    network = read_network(sources, settings.observations, stations, states, (settings.twin or Twin()).seed)
    return Draft(dynamics, transition, initial, stations, network, Rosters(states, network.sensors, inputs))


def completed(
    sources: Sources, settings: Settings, draft: Draft, values: Series | None
) -> tuple[System, Changes | None]:
    steps = sources.steps
    geometry = draft.rosters.states.geometry
    steps.set_clock(*clock_of(sources, settings, values))
    H, R = read_noise(sources, settings.observations, draft.stations, draft.network, geometry)
    sensing = read_sensing(sources, settings, H, geometry)
    sensors = steps.stepwise(lambda: {"R": R()} if sensing else {"H": H(), "R": R()})
    dynamics = draft.dynamics()
    transition = draft.transition()
    model = Model(
        F=dynamics.F,
        E=dynamics.E,
        B=transition["B"],
        forcing=dynamics.forcing,
        flow=dynamics.flow,
        Q=transition["Q"],
        H=H(),
        R=R(),
    )
    sensors()
    structure = Structure.of(geometry, model, draft.initial.covariance, settings.model.petsc)
    if dynamics.function or sensing:
        structure = replace(structure, differentiable=bool(dynamics.function) or structure.linear, linear=False)
        model = _with_tangents(model, dynamics.function, sensing, draft.initial)
    if not (draft.transition.stamps or sensors.stamps):
        return System(structure, model, draft.initial), None
    if draft.transition.stamps and getattr(settings.model, "total", None):
        raise InputError("model.total: it needs a model that does not change, and even times. Leave it out.")
    if settings.baseline is not None and H.stamps:
        raise InputError("[baseline] needs sensors that stay, and H changes. Give initial.mean instead.")
    patterned = bool(dynamics.flow or dynamics.patterns)
    changes = Changes(steps, draft.transition, sensors, model, _horizon(sources, settings, values), patterned)
    if dynamics.patterns and draft.dynamics.stamps:
        structure = replace(structure, F=dynamics.patterns[0], E=dynamics.patterns[1])
    structure = changes.covering(structure, draft.initial.covariance)
    rows = values.steps if values else changes.surveyed
    return System(structure, changes.model_at(0), draft.initial, changes.model_at, rows), changes


def _horizon(sources: Sources, settings: Settings, values: Series | None) -> Horizon:
    """A filter that is stepped by hand has no last step."""
    if values is None and settings.twin is None:
        return Horizon(1, 1, Twin().steps if sources.steps.has_functions else _ALL_FILES)
    drawn = settings.twin.steps if settings.twin else 0
    rows = values.steps if values else drawn
    steps = rows + settings.output.forecast
    return Horizon(rows, steps, max(steps, drawn))


def _with_tangents(model: Model, step: UserFunction | None, sensing: UserFunction | None, initial: Initial) -> Model:
    Q = model.Q

    def scale(states: Ints) -> Floats:
        """Between the initial deviation and the noise's, since the one may be vague and the other a mere trace."""
        start, noise = (np.sqrt(each.diagonal(states)) for each in (initial.covariance, Q))
        either = np.maximum(start, noise)
        return np.where(start * noise > 0, np.sqrt(start * noise), np.where(either > 0, either, 1.0))

    if step is not None:
        step = replace(step, scale=scale)
        model = replace(model, F=StartingTangent(step, initial.mean), stepping=step)
    if sensing is not None:
        sensing = replace(sensing, scale=scale)
        model = replace(model, H=StartingTangent(sensing, initial.mean), sensing=sensing)
    return model
