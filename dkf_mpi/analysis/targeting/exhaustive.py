"""The searches of all subsets, forward and backward."""

import itertools
import math
from collections.abc import Callable

from dkf_mpi.analysis.targeting.greedy import Chosen
from dkf_mpi.analysis.targeting.prior import Prior
from dkf_mpi.kernels.subsets import MARGIN, Subsets
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

Progress = Callable[[int, int], None]


def exhaustive(team: Team, prior: Prior, count: int, forward: bool, progress: Progress) -> Chosen:
    """Collective. The subsets are dealt to the ranks by their lowest sites, of which there are two or more."""
    size = prior.size
    depth = 1 if count < 4 else 2
    needed = 8.0 * size * (3 * size + forward * count * prior.cross.shape[1])
    require_memory(team, needed, f"targeting.search: an exhaustive search of {size} candidates", 'Use "greedy".')
    walk = Subsets(prior.readings(slice(None)), prior.cross, count, forward)
    done = 0
    total = math.comb(size, count)
    progress(0, total)
    for number, start in enumerate(itertools.combinations(range(size - count + depth), depth)):
        if number % team.size == team.rank:
            walk.visit(start)
        done += math.comb(size - 1 - start[-1], count - depth)
        progress(done, total)
    outcomes = team.allgather(walk.outcome())
    record = max(ratio for _, ratio in outcomes)
    sites, ratio = min(outcome for outcome in outcomes if outcome[1] * MARGIN >= record)
    return Chosen(sites, max(0.5 * math.log(ratio), 0))
