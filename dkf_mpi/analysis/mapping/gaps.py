"""Fills a long record's gaps from how its stations follow each other, which no kernel can describe.

Each station is regressed on all stations at the two steps before. That model is taken only if it fills hidden
readings better than the map's own.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from dkf_mpi.analysis.mapping.design import Design
from dkf_mpi.analysis.mapping.windows import Targets, estimate_at
from dkf_mpi.arrays import Flags, Floats, Ints
from dkf_mpi.parallel.team import Team

_STEPS_A_STATION = 15  # that the regression needs
_MOST_WORK = 1e10  # steps times stations cubed
_TRIED = 800  # steps, in which readings are hidden
_RIDGE = 30.0  # times the mean square of a step's change
_TAILS = 4  # Student's degrees of freedom, by which a wild step counts less
_GAIN = 0.98


class Filled(NamedTuple):
    stations: Ints
    mean: Floats
    variance: Floats  # of a reading
    gain: float  # the share by which hidden readings were filled better


def can_learn(values: Floats) -> bool:
    steps, stations = values.shape
    return steps >= _STEPS_A_STATION * max(stations, 20) and steps * stations**3 <= _MOST_WORK


def filled(team: Team, design: Design, points: Floats, values: Floats, estimate: Floats) -> Filled | None:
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
    mean, variance = _smoothed(*trial, given[:, stations] - level)
    own = estimate_at(team, design, points, steps, given, Targets(points[stations], stations), len(points))[0]
    error, own_error = ((each - complete[steps])[hidden] for each in (mean + level, own))
    ratio = float(np.abs(error).mean() / np.abs(own_error).mean())
    if not ratio < _GAIN:
        return None
    widening = max(np.mean(error**2 / variance[hidden]), 1)  # the filled gaps made the regression look too good
    mean, variance = _smoothed(*final, values[:, stations] - level)
    return Filled(stations, mean + level, widening * variance, 1 - ratio)


def _with_more_gaps(values: Floats, steps: Ints) -> Floats:
    """Those of an earlier stretch, and a few scattered ones."""
    given = values[steps]
    scattered = np.random.default_rng(0).random(given.shape) < 0.03
    return np.where(np.isnan(values[steps - len(steps)]) | scattered, np.nan, given)


def _regression(values: Floats, usable: Flags) -> tuple[Floats, Floats] | None:
    """F and Q of the latest two rows together. None if too few rows are usable, or if the model is not stable."""
    count = values.shape[1]
    rows = np.flatnonzero(usable[2:]) + 2
    if len(rows) < _STEPS_A_STATION * count / 2:
        return None
    now = values[rows]
    before = np.hstack([values[rows - 1], values[rows - 2]])
    change = np.mean((now - values[rows - 1]) ** 2)
    weights = np.ones(len(rows))
    for _ in range(3):
        weighted = before.T * weights
        slopes = np.linalg.solve(weighted @ before + _RIDGE * change * np.eye(2 * count), weighted @ now)
        rest = now - before @ slopes
        scatter = (rest.T * weights) @ rest / weights.sum() + 1e-3 * change * np.eye(count)
        weights = (_TAILS + count) / (_TAILS + np.sum(rest * np.linalg.solve(scatter, rest.T).T, axis=1))
    F = np.vstack([slopes.T, np.eye(count, 2 * count)])
    if np.abs(np.linalg.eigvals(F)).max() > 1 - 1e-6:
        return None
    return F, block_diag(scatter, np.zeros_like(scatter))


def _smoothed(F: Floats, Q: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The mean and variance given all readings. Taken in pairs of rows, the gaps have a block-tridiagonal precision."""
    steps, count = values.shape
    even = np.pad(values, ((0, steps % 2), (0, 0)), constant_values=np.nan)
    pairs = even.reshape(-1, 2, count)[:, ::-1].reshape(-1, 2 * count)  # the later row first, as in F
    gaps = [np.flatnonzero(np.isnan(pair)) for pair in pairs]
    mean = np.nan_to_num(pairs)
    renewal = np.linalg.inv(Q + F @ Q @ F.T)
    link = -renewal @ F @ F
    onward = -(F @ F).T @ link
    first = np.linalg.inv(solve_discrete_lyapunov(F, Q))
    inverses: list[Floats] = []
    for at, gap in enumerate(gaps):
        later = at + 1 < len(gaps)
        own = (renewal if at else first)[gap] + later * onward[gap]
        pull = -own @ mean[at] - (mean[at + 1] @ link[:, gap] if later else 0)
        precision = own[:, gap]
        if at:
            back = link[np.ix_(gap, gaps[at - 1])]
            precision -= back @ inverses[-1] @ back.T
            pull -= link[gap] @ mean[at - 1]
        inverses.append(np.linalg.inv(precision))
        mean[at, gap] = inverses[-1] @ pull
    variance = np.zeros_like(mean)
    covariance = inverses[-1]
    variance[-1, gaps[-1]] = covariance.diagonal()
    for at in reversed(range(len(gaps) - 1)):
        gain = inverses[at] @ link[np.ix_(gaps[at + 1], gaps[at])].T
        mean[at, gaps[at]] -= gain @ mean[at + 1, gaps[at + 1]]
        covariance = inverses[at] + gain @ covariance @ gain.T
        variance[at, gaps[at]] = covariance.diagonal()
    mean, variance = (each.reshape(-1, 2, count)[:, ::-1].reshape(-1, count)[:steps] for each in (mean, variance))
    return mean, variance
