"""What a run does about its widths: measures those left out, and checks those that look too small."""

from math import inf

from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.widths.sample import Accuracy, Sample
from dkf_mpi.filters.widths.search import Search
from dkf_mpi.parallel.team import Team

_CLEARLY = 4  # times the target
_VAGUE = 1e4  # a fall of the mean variance


def measure_widths(team: Team, problem: Problem, plan: type[Plan], settings: object) -> dict[str, int]:
    """Collective. The widths to run with; none if the settings give any, or if samples cannot tell."""
    if plan.search is None or not problem.neighborhood.extent.local:
        return {}
    given = {key: value for key in plan.search.keys if (value := getattr(settings, key)) is not None}
    if given and min(given.values()) >= problem.system.states - 1:
        return {}
    search = plan.search(team, problem, plan, settings)
    if not search.can_judge(bool(given)):
        return {}
    try:
        if given:
            _warn_if_too_small(search, given)
            return {}
        outcome = search.cheapest()
    except (InputError, NumericalError):
        # The run itself will meet the same fault, and can name its place in the whole case.
        return {} if given else search.unmeasured()
    if outcome.accuracy.excess == float("inf"):
        return search.unmeasured()
    if not outcome.met:
        _tell_of_miss(search, outcome.accuracy)
    return outcome.widths


def _tell_of_miss(search: Search, accuracy: Accuracy) -> None:
    figures = (
        f"no width meets the accuracy target on a sample of the case; the widest tried has an excess of "
        f"{accuracy.excess:.2g}, and variances off by {accuracy.calibration:.0%} on average and "
        f"{accuracy.single_state:.0%} at worst."
    )
    if accuracy.regions > search.allowed.regions:
        figures += f" A wide region's variance is off by {accuracy.regions:.0%}."
    if _clearly_off(search, accuracy) and search.greatest(Sample.vagueness) > _VAGUE:
        raise InputError(
            f"initial.variance: {figures} A prior so vague leaves correlations that no local filter can hold. Lower "
            'it to the square of the field\'s plausible range, or set filter.method = "exact".'
        )
    search.team.warn(f"{figures} See: dkf-mpi locality")


def _clearly(problem: Problem) -> Accuracy:
    return Accuracy(_CLEARLY * problem.target.excess, _CLEARLY * problem.target.calibration, inf, inf)


def _clearly_off(search: Search, accuracy: Accuracy) -> bool:
    return any(found > limit for found, limit in zip(accuracy, _clearly(search.problem), strict=True))


def _warn_if_too_small(search: Search, given: dict[str, int]) -> None:
    problem = search.problem
    near = problem.neighborhood
    share = 0.75 if near.longest_range <= near.extent.correlation_hops else float("inf")  # rules know only the noise
    usual = {key: search.guess.get(key, float("inf")) * share for key in given}
    if all(value >= min(usual[key], problem.system.states - 1) for key, value in given.items()):
        return
    search.steps = search.fewest_steps  # the run itself watches for what builds up later
    accuracy = search.attempt(given, _clearly(problem)).accuracy
    if _clearly_off(search, accuracy):
        named = " and ".join(f"filter.{key} = {value}" for key, value in given.items())
        too_large = f"the squared error is {accuracy.excess:.0%} too large and " * (accuracy.excess >= 0.005)
        search.team.warn(
            f"{named}: too small for this case. On a sample, {too_large}the variances are off by "
            f"{accuracy.calibration:.0%}. Leave it out, or see: dkf-mpi locality"
        )
