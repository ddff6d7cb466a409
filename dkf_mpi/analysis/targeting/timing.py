"""What a search will cost: the paper's timing model (sections IV and V-B), with its units measured here.

The paper counts ensemble updates (δ), inner products (σ), determinants (τ) and comparisons (θ). The searches here
work on covariances, so δ is the update of one entry by one earlier site, and a subset's τ takes in its θ.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from dkf_mpi.analysis.targeting.exhaustive import exhaustive
from dkf_mpi.analysis.targeting.greedy import Backward, Forward
from dkf_mpi.analysis.targeting.prior import Prior, SampledPrior
from dkf_mpi.analysis.targeting.share import Share
from dkf_mpi.parallel.team import Team

_TRIAL_SECONDS = 0.03
_TRIAL_SITES = 2000


def exhaustive_seconds(prior: Prior, count: int, forward: bool, ranks: int) -> float:
    block = min(prior.size, 32)
    covariances = _timed(lambda: prior.readings(slice(0, block))) * prior.size / block
    return covariances + _walk_seconds(prior.size, count, prior.cross.shape[1], forward) / ranks


def greedy_seconds(share: Share, count: int, forward: bool) -> float:
    """Collective; that of the slowest rank."""
    size, region = share.cross.row.shape
    sigma = _timed(lambda: share.with_site(0), 1) if count > 1 else 0
    trial = _random_prior(min(share.size, _TRIAL_SITES), region).share(Team.alone())
    tau = _timed((Forward if forward else Backward)(trial).gains) / trial.size
    row = np.ones(size)
    delta = _timed(lambda: row - 2 * row)
    updates = count + 4 + 2 * region if forward else 2 * count + 8 + region / 2
    return float(share.team.max((count - 1) * (sigma + updates * delta) + count * size * tau)[0])


def _work(size: int, count: int, forward: bool) -> int:
    """Determinants, or in the backward walk the entries updated. A visit has the overhead of about 50."""
    if forward:
        return math.comb(size + 1, count)
    slack = size - count
    visits = [math.comb(slack + depth, depth) for depth in range(1, count + 1)]
    return sum(
        (depth + 3) * (visits[depth] + (count - depth + 3) * visits[depth - 1]) + 50 * visits[depth - 1]
        for depth in range(1, count)
    )


def _walk_seconds(size: int, count: int, region: int, forward: bool) -> float:
    """Times ever larger searches until one lasts long enough to go by."""
    team = Team.alone()
    depth = min(count, 12)
    trial = depth + 1
    while True:
        prior = _random_prior(trial, region)
        start = time.perf_counter()
        exhaustive(team, prior, depth, forward, lambda done, total: None)
        seconds = time.perf_counter() - start
        work = _work(trial, depth, forward)
        if seconds > _TRIAL_SECONDS or trial >= min(size, _TRIAL_SITES):
            return math.exp(min(math.log(_work(size, count, forward)) + math.log(seconds / work), 700))
        while trial < size and _work(trial, depth, forward) < 3 * work:
            trial += 1


def _random_prior(size: int, region: int) -> Prior:
    rows = np.random.default_rng(0).normal(size=(size + region, region + 16))
    return SampledPrior(rows[:size], rows[size:], np.ones(size))


def _timed(task: Callable[[], object], runs: int = 2) -> float:
    """The best of some runs, since the first warms the caches."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def in_words(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("min", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.2g} s"
