"""Independent tasks, shared out among the ranks."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from dkf_mpi.parallel.team import Team

T = TypeVar("T")
U = TypeVar("U")


def shared_out(team: Team, task: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Collective. The ranks take turns, and each gets all the answers, in order."""
    with team.together():
        own = [task(item) for item in items[team.rank :: team.size]]
    answers = team.allgather(own)
    return [answers[at % team.size][at // team.size] for at in range(len(items))]
