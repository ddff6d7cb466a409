"""The ordering of a problem, made once for the search and the plan."""

from weakref import WeakKeyDictionary

from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.decomposition.ordering import Ordering, Reach, choose_ordering
from dkf_mpi.filters.banded.settings import BandedSettings, Widths
from dkf_mpi.filters.problem import Problem
from dkf_mpi.parallel.resources import require_memory, resident_memory
from dkf_mpi.parallel.team import Team

#: A problem's neighborhood stands for it, and lives as long.
_MADE: WeakKeyDictionary[Neighborhood, dict[tuple[Team, str], tuple[Ordering, Reach]]] = WeakKeyDictionary()


def ordering_of(team: Team, problem: Problem, settings: BandedSettings) -> tuple[Ordering, Reach]:
    """Collective."""
    made = _MADE.setdefault(problem.neighborhood, {})
    key = team, settings.ordering
    if key not in made:
        _require_room_for_a_band(team, problem, settings)
        made[key] = choose_ordering(team, problem.system.structure, settings.ordering)
    return made[key]


def _require_room_for_a_band(team: Team, problem: Problem, settings: BandedSettings) -> None:
    """Ordering takes memory too, so a case that would not fit with any order is refused first."""
    n = problem.system.states
    L = min(settings.bandwidth or 1, n - 1)
    narrowest = Widths(L, L, L, Reach(0, 0, 0), "schur", 0, 0)
    needed = resident_memory() + narrowest.bytes_a_row(n, problem.smooths) * n / team.size
    if settings.bandwidth:
        what = f"filter.bandwidth is {L} for {n} states, so the band"
        require_memory(team, needed, what, "Lower filter.bandwidth, or use more nodes.")
    else:
        require_memory(team, needed, f'method "banded": for {n} states, even the narrowest band', "Use more nodes.")
