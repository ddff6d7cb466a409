"""Fills a long record's gaps from how its stations follow each other, which no kernel can describe.

Each station is regressed on all stations at the two steps before. That model is smoothed by the exact filter, and is
taken only if it fills hidden readings better than the map's own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from dkf_mpi.analysis.mapping.design import Design
from dkf_mpi.analysis.mapping.windows import Targets, estimate_at
from dkf_mpi.arrays import Flags, Floats, Ints
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team

_LAGS = 2
_STEPS_A_STATION = 15  # that the regression needs
_MOST_WORK = 3e10  # steps times stations cubed
_TRIED = 800  # steps, in which readings are hidden
_RIDGE = 30.0  # times the mean square of a step's change
_TAILS = 4  # Student's degrees of freedom, by which a wild step counts less
_NOISE = 0.01  # of the least variance of a step
_GAIN = 0.98


class Filled(NamedTuple):
    stations: Ints
    mean: Floats
    variance: Floats  # of a reading
    gain: float  # the share by which hidden readings were filled better


def can_learn(values: Floats) -> bool:
    steps, stations = values.shape
    return steps >= _STEPS_A_STATION * max(stations, 20) and steps * stations**3 <= _MOST_WORK


def filled(
    team: Team, design: Design, points: Floats, values: Floats, estimate: Floats, progress: Callable[[int, int], None]
) -> Filled | None:
    """Collective. `estimate` is the design's at the stations. None if that is as good."""
    stations = np.flatnonzero(np.mean(np.isnan(values), axis=0) < 0.5)
    if len(stations) < 2:
        return None
    seen = ~np.isnan(values[:, stations])
    complete = np.where(seen, values[:, stations], estimate[:, stations])
    level = complete.mean(axis=0)
    full = seen.mean(axis=1) > 0.6
    usable = full & np.roll(full, 1)

    count = min(_TRIED, len(values) // 5)
    steps = np.arange(count) + (len(values) - count) // 2
    given = _with_more_gaps(values, steps)
    hidden = (np.isnan(given) & ~np.isnan(values[steps]))[:, stations]
    trial = _regression(complete - level, usable & ~np.isin(np.arange(len(values)), steps))
    final = _regression(complete - level, usable)
    if trial is None or final is None or not hidden.any():
        return None
    mean, variance = _smoothed(team, *trial, given[:, stations] - level)
    own = estimate_at(team, design, points, steps, given, Targets(points[stations], stations), len(points))[0]
    error, own_error = ((each - complete[steps])[hidden] for each in (mean + level, own))
    ratio = float(np.abs(error).mean() / np.abs(own_error).mean())
    if not ratio < _GAIN:
        return None
    widening = max(np.mean(error**2 / variance[hidden]), 1)  # the filled gaps made the regression look too good
    mean, variance = _smoothed(team, *final, values[:, stations] - level, progress)
    return Filled(stations, mean + level, widening * variance, 1 - ratio)


def _with_more_gaps(values: Floats, steps: Ints) -> Floats:
    """Those of an earlier stretch, and a few scattered ones."""
    given = values[steps]
    scattered = np.random.default_rng(0).random(given.shape) < 0.03
    return np.where(np.isnan(values[steps - len(steps)]) | scattered, np.nan, given)


def _regression(values: Floats, usable: Flags) -> tuple[Floats, Floats] | None:
    """F and Q of the latest rows together. None if too few rows are usable, or if the model is not stable."""
    count = values.shape[1]
    rows = np.flatnonzero(usable[_LAGS:]) + _LAGS
    if len(rows) < _STEPS_A_STATION * count / 2:
        return None
    now = values[rows]
    before = np.hstack([values[rows - lag] for lag in range(1, _LAGS + 1)])
    change = np.mean((now - values[rows - 1]) ** 2)
    weights = np.ones(len(rows))
    for _ in range(3):
        weighted = before.T * weights
        slopes = np.linalg.solve(weighted @ before + _RIDGE * change * np.eye(_LAGS * count), weighted @ now)
        rest = now - before @ slopes
        scatter = (rest.T * weights) @ rest / weights.sum() + 1e-3 * change * np.eye(count)
        weights = (_TAILS + count) / (_TAILS + np.sum(rest * np.linalg.solve(scatter, rest.T).T, axis=1))
    F = np.vstack([slopes.T, np.eye((_LAGS - 1) * count, _LAGS * count)])
    if np.abs(np.linalg.eigvals(F)).max() > 1 - 1e-6:
        return None
    return F, block_diag(scatter, np.zeros(((_LAGS - 1) * count,) * 2))


def _smoothed(
    team: Team, F: Floats, Q: Floats, values: Floats, progress: Callable[[int, int], None] = lambda done, total: None
) -> tuple[Floats, Floats]:
    steps, count = values.shape
    lasting = solve_discrete_lyapunov(F, Q)
    noise = _NOISE * Q.diagonal()[:count].min()
    content = {
        "model": {"F": F},
        "process_noise": {"matrix": (Q + Q.T) / 2},
        "initial": {"matrix": (lasting + lasting.T) / 2},
        "observations": {"H": np.eye(count, len(F)), "values": values, "variance": noise},
        "filter": {"method": "exact"},
        "output": {"smooth": True, "covariance": False, "innovations": False},
    }
    request = Request(
        progress=lambda done, _: progress(done, 2 * steps),
        backward_progress=lambda done, _: progress(steps + done, 2 * steps),
    )

    def alone() -> tuple[Floats, Floats]:
        """So few states are quickest on one rank."""
        result = run_case(Team.alone(), load_case(Document.read(content), Team.alone()), request)
        return result.dataset("smoothed/mean")[:, :count], result.dataset("smoothed/variance")[:, :count] + noise

    return team.on_leader(alone)
