"""A prior from an ensemble, with the routine network's effect applied as in section III-B."""

import math

import numpy as np

from dkf_mpi.analysis.targeting.prior import SampledPrior
from dkf_mpi.analysis.targeting.request import Request, read_noise
from dkf_mpi.arrays import Floats, Ints, first_true
from dkf_mpi.case.keys.targeting import TargetingSection
from dkf_mpi.case.load import Case
from dkf_mpi.case.members import read_members
from dkf_mpi.case.selections import read_selection
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.filters.ensemble.filter import Ensemble, EnsembleFilter
from dkf_mpi.loop.feeds import inputs_into
from dkf_mpi.loop.steps import at_step
from dkf_mpi.parallel.halo import Halo


def from_file(sources: Sources, section: TargetingSection, case: Case | None) -> tuple[Request, SampledPrior, str]:
    """Also says how the file was understood."""
    key = "targeting.ensemble"
    members, listed = read_members(sources, section, case.rosters.states if case else None)
    name = sources.name(key, section.ensemble)
    size = members.shape[1]
    request = Request.read(sources, section, listed)
    geometry = request.geometry
    sources.warnings += request.judge_members(name, len(members))

    def perturbations(variables: Ints) -> Floats:
        taken = np.take(members, variables, axis=1).astype(float, copy=False)
        mean = taken.mean(axis=0)
        if (column := first_true(~np.isfinite(mean))) is not None:
            member = np.isfinite(taken[:, column]).argmin()
            raise InputError(f"{name}: member {member} is not finite at variable {variables[column]}. Correct it.")
        taken -= mean
        taken /= math.sqrt(len(members) - 1)
        return taken.T

    candidates = perturbations(request.candidates)
    region = perturbations(request.verification)
    if section.routine is not None:
        routine = read_selection(sources, "targeting.routine", section.routine, size, geometry)
        noise = read_noise(
            sources, "targeting.routine_variance", section.routine_variance, listed.subset("sensors", routine)
        )
        white = perturbations(routine) / np.sqrt(noise)[:, None]
        candidates, region = _updated(white, candidates, region)
    origin = f"the ensemble file's {len(members)} members of {size} variables"
    return request, SampledPrior(candidates, region, request.noise), origin


def from_forecast(case: Case, method: EnsembleFilter, belief: Ensemble, request: Request) -> SampledPrior:
    """Collective. The members run on without updates, and all routine readings then act on all times at once."""
    team = method.team
    times = request.section.times
    members = belief.perturbations.shape[1]
    candidates = []
    readings = [np.zeros((0, members))]
    at_candidates = Halo(team, method.layout, request.candidates)
    for time in range(request.verified_at + 1):
        step = case.steps - 1 + time
        if time:
            with at_step(step):
                belief = method.advance(belief, case.system.model_at(step - 1), inputs_into(case, step))
        if 0 < time <= times[-1]:
            white = method.white_readings(belief, case.system.model_at(step), case.routine[method.sensors])
            readings.append(team.allgatherv(white))
        if time in times:
            candidates.append(at_candidates.gather(belief.perturbations))
    region = Halo(team, method.layout, request.verification).gather(belief.perturbations)
    scaled = (np.vstack(rows) / math.sqrt(members - 1) for rows in (readings, candidates, [region]))
    candidates_after, region_after = _updated(*scaled)
    return SampledPrior(candidates_after, region_after, request.noise)


def _updated(Y: Floats, *perturbations: Floats) -> list[Floats]:
    """Times (I + Yᵀ Y)^(−½), which gives them the covariance that serial updates by the readings Y would."""
    _, values, directions = np.linalg.svd(Y, full_matrices=False)
    lost = 1 - 1 / np.sqrt(1 + values**2)
    return [X - (X @ directions.T * lost) @ directions for X in perturbations]
