"""From a case to the chosen sites."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from dkf_mpi.analysis.targeting.exhaustive import Progress, exhaustive
from dkf_mpi.analysis.targeting.greedy import Backward, one_by_one
from dkf_mpi.analysis.targeting.linear import from_covariance
from dkf_mpi.analysis.targeting.prior import Prior
from dkf_mpi.analysis.targeting.products import from_products
from dkf_mpi.analysis.targeting.request import Request
from dkf_mpi.analysis.targeting.sampled import from_file, from_forecast
from dkf_mpi.analysis.targeting.share import Share
from dkf_mpi.analysis.targeting.timing import exhaustive_seconds, greedy_seconds, in_words
from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.schema import TargetingCase
from dkf_mpi.case.load import Case, load_case
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.ensemble.filter import EnsembleFilter
from dkf_mpi.filters.method import Method
from dkf_mpi.loop.choice import choose, with_covariance
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.loop.summary import innovations_fit, misfit_warning
from dkf_mpi.parallel.team import Team

_NEEDS_CONSENT = 3600.0  # seconds


def read_prior(team: Team, document: Document, progress: Progress) -> tuple[Request, Prior | Share, str]:
    """Collective. Also names where the prior is from."""
    own = {name: table for name, table in document.content.items() if name in TargetingCase.model_fields}
    case = load_case(document, team) if document.content.keys() - own.keys() - {"locality"} else None
    with team.together():
        settings = document.validated(TargetingCase, own)
        section = settings.targeting
        sources = Sources(document.folder, settings.tables, team.warn)
        if section.ensemble is not None:
            return from_file(sources, section, case)
        if case is None:
            raise InputError(f"{document.name}: there is no prior. Give targeting.ensemble, or a whole filter case.")
        case.require_data()
        request = Request.read(sources, section, case.rosters.states)
    by_products = len(section.times) == 1 and not request.tries_all_subsets
    choice = choose(team, replace(with_covariance(case), multiplies=by_products))
    if case.system.structure.changes:
        raise InputError("target needs a model that does not change from step to step. Give targeting.ensemble.")
    if not (case.system.structure.linear or choice.plan.can.give_members):
        raise InputError('target needs a linear model, or filter.method = "ensemble". Set that.')
    if choice.plan.can.give_members:
        sources.warnings += request.judge_members("filter.members", choice.settings["members"])
        case.require_inputs(case.steps + request.verified_at)
    stepper = Stepper(team, case, choice, recording=False)
    count, _, chi_square = stepper.run(case.steps, progress)
    if count and not innovations_fit(count, chi_square):
        team.warn(misfit_warning(chi_square / count, choice.plan.remedy_for_overconfidence))
    method = stepper.method
    if choice.plan.can.give_members:
        prior = from_forecast(case, cast(EnsembleFilter, method), stepper.belief, request)
        return request, prior, "the case's ensemble"
    belief = _with_routine_readings(case, method, stepper.belief, section.times[0])
    origin = f"the {choice.method} filter's covariance"
    if by_products and choice.plan.can.summarise:
        return request, from_products(case.system, method, belief, request), origin
    return request, from_covariance(team, case, method, belief, request), origin


def _with_routine_readings(case: Case, method: Method[Any], belief: Belief, steps: int) -> Belief:
    """So many steps on. The readings' values do not matter to a linear filter's covariance."""
    model = case.system.model
    for _ in range(steps):
        belief = method.predict(belief, model, np.zeros(model.input_count))
        belief, _ = method.update(belief, model, np.where(case.routine[method.sensors], 0, np.nan))
    return belief


def choose_sites(
    team: Team, request: Request, prior: Prior | Share, consent: bool, say: Callable[[str], None], progress: Progress
) -> dict[str, Any]:
    """Collective."""
    count = request.section.count
    search = request.section.search
    direction = request.section.direction
    forward = direction == "forward"
    share = prior if isinstance(prior, Share) else prior.share(team)
    whole = prior if isinstance(prior, Prior) and request.tries_all_subsets else None
    if whole is None:
        expected = greedy_seconds(share, count, forward)
    else:
        expected = team.on_leader(lambda: exhaustive_seconds(whole, count, forward, team.size))
    forecast = f"the {direction} {search} search for {count} of {prior.size} will take about {in_words(expected)}"
    if expected > _NEEDS_CONSENT and not consent:
        raise InputError(
            f'targeting.search: {forecast}. Add --yes to run it, or use more ranks, fewer sites or "greedy".'
        )
    say(forecast)
    start = time.perf_counter()
    if whole is None:
        chosen = one_by_one(share, count, forward, naive=search == "naive")
    else:
        chosen = exhaustive(team, whole, count, forward, progress)
    times, picks = np.divmod(chosen.sites, len(request.candidates))
    sites = request.candidates[picks]
    geometry = request.geometry
    return {
        "sites": sites.tolist(),
        "times": np.array(request.section.times)[times].tolist(),
        "coordinates": geometry.places(sites).tolist() if geometry.placed else None,
        "information": chosen.information,
        "search": search,
        "direction": direction,
        "seconds": time.perf_counter() - start,
        "expected_seconds": expected,
        "map": {
            "sites": np.tile(request.candidates, len(request.section.times)).tolist(),
            "times": np.repeat(request.section.times, len(request.candidates)).tolist(),
            "information": share.gathered(Backward(share).gains()).tolist(),
        },
    }
