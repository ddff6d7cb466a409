"""What a run does about its widths: measures those left out, and checks those that look too small."""

from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.widths.search import WIDTH_KEYS, Search
from dkf_mpi.parallel.team import Team

_CLEARLY = 4  # times the target


def settle_widths(team: Team, case: Case, settings: FilterSection) -> tuple[FilterSection, str]:
    """Collective. The settings to run with, and a remark for the user."""
    given = {key: value for key in WIDTH_KEYS[settings.method] if (value := getattr(settings, key)) is not None}
    extent = case.neighborhood.extent
    if not extent.local:
        return settings, ""
    search = Search(team, case, settings)
    if settings.method == "banded" and extent.dimension > 1 and (given or search.size < case.system.states):
        return settings, ""  # a run of states is a poor sample of a plane, and the plan warns of this case itself
    try:
        if given:
            _warn_if_too_small(team, case, search, given)
            return settings, ""
        outcome = search.cheapest()
    except (InputError, NumericalError):
        return settings, ""  # the run itself will meet the same fault, and can name its place in the whole case
    if not outcome.met:
        team.warn(
            f"no width meets the accuracy target on a sample of the case; the widest tried has an excess of "
            f"{outcome.accuracy.excess:.2g}, and variances off by {outcome.accuracy.calibration:.0%} on average and "
            f"{outcome.accuracy.single_state:.0%} at worst. See: dkf-mpi locality"
        )
    if not outcome.accuracy.excess < float("inf"):
        return settings, ""
    return settings.model_copy(update=outcome.widths), "; widths measured on a sample"


def _warn_if_too_small(team: Team, case: Case, search: Search, given: dict[str, int]) -> None:
    if all(value >= min(search.guess[key] * 0.75, case.system.states - 1) for key, value in given.items()):
        return
    accuracy = search.accuracy(given)
    target = case.settings.locality
    if accuracy.excess > _CLEARLY * target.excess or accuracy.calibration > _CLEARLY * target.calibration:
        named = " and ".join(f"filter.{key} = {value}" for key, value in given.items())
        team.warn(
            f"{named}: too small for this case. On a sample, the squared error is {accuracy.excess:.0%} too large "
            f"and the variances are off by {accuracy.calibration:.0%}. Leave it out, or see: dkf-mpi locality"
        )
