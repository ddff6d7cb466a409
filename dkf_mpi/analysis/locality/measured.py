"""A filter case's reach, the widths that follow, and what they will cost."""

import time
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dkf_mpi.analysis.locality.plant import Plant
from dkf_mpi.analysis.locality.study import headline
from dkf_mpi.analysis.locality.theory import Theory
from dkf_mpi.case.keys.locality import LocalitySection
from dkf_mpi.case.keys.model import GridModel
from dkf_mpi.case.load import Case
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.errors import InputError
from dkf_mpi.filters.registry import DENSE_AFFORDABLE, METHODS, local_method
from dkf_mpi.filters.widths.sample import Sample
from dkf_mpi.filters.widths.search import Search
from dkf_mpi.loop.choice import choose, settings_for, with_filter
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.parallel.resources import blas_threads
from dkf_mpi.parallel.team import Team

_FAINT = 0.01  # of the gain's peak, at the reach


def case_facts(team: Team, case: Case) -> dict[str, Any]:
    """Collective."""
    if not case.system.structure.linear:
        raise InputError("model.kind: locality needs a linear model. For an ensemble, try radii in a twin.")
    if case.system.structure.changes:
        raise InputError("locality needs a model that does not change from step to step. Give it a typical step's.")
    given = case.settings.filter
    has_widths = given.method in METHODS and METHODS[given.method].search is not None
    method = given.method if has_widths else local_method(case.problem)
    plan_type = METHODS[method]
    assert plan_type.search is not None
    section = given.model_copy(update=dict.fromkeys(plan_type.search.keys) | {"method": method})
    _require_local(case, case.problem.neighborhood)
    search = plan_type.search(team, case.problem, plan_type, settings_for(method, case, section))
    outcome = search.cheapest()
    if not outcome.met:
        raise _not_local(case, f"no width up to {outcome.widths} meets the target")
    recommended = {"method": method} | outcome.widths
    chosen = section.model_copy(update=recommended)
    plan = choose(team, with_filter(case, chosen)).plan
    reach = team.on_leader(lambda: _reach(search.samples()[0]))
    steps = search.greatest(Sample.steps)
    timed = search.sample_to_time()
    seconds = team.on_leader(lambda: _seconds_a_state(search, timed, outcome.widths))
    return reach | {
        "theory": _theory(case),
        "recommended": recommended,
        "measured": outcome.accuracy._asdict(),
        "target": {"excess": case.settings.locality.excess, "calibration": case.settings.locality.calibration},
        "samples": {"count": search.count, "states": search.size, "steps": int(steps)},
        "expected": {
            "ranks": team.size,
            "seconds_per_step": seconds * team.max(len(plan.layout.owned))[0],
            "memory_per_rank": int(team.max(plan.memory)[0]),
        },
    }


def _require_local(case: Case, near: Neighborhood) -> None:
    system = case.system
    states = np.unique(np.linspace(0, system.states - 1, 50).astype(np.int64))
    widest = np.diff(SensorGroups.reading(system.structure, states).support.indptr).max(initial=0)
    if not near.extent.local or system.structure.couplings(states).nnz / len(states) > max(system.states / 4, 16):
        raise _not_local(case, "the model couples each state to distant ones")
    if widest > max(system.states / 4, 16):
        raise _not_local(case, f"a sensor, or a group of correlated ones, reads {widest} states")


def _not_local(case: Case, cause: str) -> InputError:
    method = "exact" if case.system.states <= DENSE_AFFORDABLE else "reduced"
    return InputError(f'{case.document.name}: the case is not local: {cause}. Use filter.method = "{method}".')


def _reach(sample: Sample) -> dict[str, Any]:
    """How the exact gain of the sample's most central sensor falls with the distance."""
    system = sample.problem.system
    S = sample.exact_covariance()
    hops = sample.problem.neighborhood.among(np.arange(system.states))
    rows = system.model.H.rows(np.arange(system.sensors))
    sites = rows.indices[rows.indptr[:-1]]
    sensor = int(dijkstra(hops, indices=sample.centre, unweighted=True)[sites].argmin())
    away = dijkstra(hops, indices=sites[sensor], unweighted=True)
    gain = np.abs(rows[[sensor]] @ S)[0] * np.isfinite(away)
    reach = int(away[gain >= _FAINT * gain.max()].max()) if gain.any() else 0
    if system.geometry.placed:
        points = system.geometry.points(np.arange(system.states))
        away = np.linalg.norm(system.geometry.apart(points, points[sites[sensor]]), axis=1)
    order = np.argsort(-away, kind="stable")
    envelope = np.maximum.accumulate(gain[order]) / max(gain.max(), 1e-300)  # the largest gain from there on
    fitted = (envelope < 0.3) & (envelope > 1e-5) & (gain[order] / max(gain.max(), 1e-300) == envelope)
    rate = (
        -np.polyfit(away[order][fitted], np.log(envelope[fitted]), 1)[0] if len(set(away[order][fitted])) > 1 else None
    )
    variance = float(S.diagonal().mean())
    return {"decay_rate": rate, "decentralized": reach == 0, "reach_in_hops": reach, "error_variance": variance}


def _theory(case: Case) -> dict[str, Any] | None:
    """The continuum that a diffusing rod with white noises approaches, its sensors spread evenly along it."""
    model = case.settings.model
    noise = case.settings.process_noise
    sensors = case.settings.observations
    white = all(
        isinstance(part.variance, int | float) and part.variance > 0 and not part.kernel and part.factor is None
        for part in (noise, sensors)
    )
    if (
        not isinstance(model, GridModel)
        or len(model.shape or ()) != 1
        or model.bounds
        or not model.diffusion[0]
        or not white
    ):
        return None
    density = case.system.sensors / case.system.states * (1 - case.twin.dropout * (case.values is None))
    if not density:
        return None
    section = LocalitySection.model_validate(
        {
            "dynamics": [-model.decay, 0, -model.diffusion[0]],
            "process_spectrum": {"numerator": [noise.variance * model.spacing[0] / model.dt]},
            "measurement_spectrum": {"numerator": [sensors.variance * model.spacing[0] * model.dt / density]},
        }
    )
    return headline(Theory(Plant.of(section)))


def _seconds_a_state(search: Search, sample: Sample | None, widths: dict[str, int]) -> float:
    assert sample is not None
    with blas_threads(1):
        method = search.plan_on(sample, widths).build()
        belief = method.initial()
        model = method.system.model
        values = np.zeros(len(method.sensors))
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            belief, _ = method.update(belief, model, values)
            belief = method.predict(belief, model, None)
            seconds.append(time.perf_counter() - start)
    return min(seconds) / sample.problem.system.states
