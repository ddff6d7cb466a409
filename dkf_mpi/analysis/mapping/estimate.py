"""Fits a design to blocks of readings by Fisher's scoring, which takes five to fifteen evaluations.

The likelihood and its gradient are exact. The information is Whittle's approximation, which only shapes the steps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkf_mpi.analysis.mapping.chain import Chain, Changes
from dkf_mpi.analysis.mapping.design import Design
from dkf_mpi.analysis.mapping.sample import Block
from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.parallel.team import Team
from dkf_mpi.parallel.turns import shared_out

#: A weak prior about the start holds what the data leave open. These are its standard deviations.
_LEEWAY = {"variance": 3.0, "length": 1.5, "time": 2.0, "skew": 0.5}
_NEGLIGIBLE = 5e-5  # a gain for each reading
_EVALUATIONS = 25
_INFORMING = 14  # blocks, whose information stands for that of all
_STRIDE = 2.0  # the longest step of a coordinate


class Fit(NamedTuple):
    design: Design
    loglikelihood: float


class _Score(NamedTuple):
    value: float
    gradient: Floats
    information: Floats


@dataclass(frozen=True)
class Fitter:
    team: Team
    points: Floats
    values: Floats  # about their baseline
    blocks: list[Block]
    spacing: float
    extent: float

    @cached_property
    def readings(self) -> int:
        return sum(int(np.sum(~np.isnan(block.of(self.values)))) for block in self.blocks)

    def fit(self, start: Design) -> Fit:
        """Collective."""
        kinds, first = zip(*start.coordinates(), strict=True)
        low, high = np.array([self._limits[kind] for kind in kinds]).T
        at = centre = np.clip(first, low, high)
        firmness = np.array([_LEEWAY[kind] for kind in kinds]) ** -2.0

        def scored(at: Floats) -> _Score:
            value, gradient, information = self._score(start, at)
            away = at - centre
            return _Score(value - firmness @ away**2 / 2, gradient - firmness * away, information + np.diag(firmness))

        score = scored(at)
        stride = _STRIDE
        for _ in range(_EVALUATIONS):
            free = np.where(score.gradient > 0, at < high, at > low)
            trial = np.clip(at + _step(score, free, stride), low, high)
            if score.gradient @ (trial - at) < max(2 * _NEGLIGIBLE * self.readings, 0.1):
                break
            outcome = scored(trial)
            if outcome.value > score.value:
                at = trial
                score = outcome
                stride = min(1.5 * stride, _STRIDE)
            else:
                stride = np.abs(trial - at).max() / 3
        return Fit(start.at(at), float(score.value + firmness @ (at - centre) ** 2 / 2))

    @cached_property
    def _limits(self) -> dict[str, tuple[float, float]]:
        scale = math.log(np.nanmean(self.values**2) or 1)
        return {
            "variance": (scale - math.log(1e6), scale + math.log(1e3)),
            "length": (math.log(self.spacing / 4), math.log(30 * self.extent)),
            "time": (math.log(0.1), math.log(1e5)),
            "skew": (-1.5, 1.5),
        }

    def _score(self, family: Design, at: Floats) -> _Score:
        def of_block(number: int) -> _Score:
            block = self.blocks[number]
            values = block.of(self.values)
            chain, changes = family.at(at).differentiated(self.points[block.stations])
            loglikelihood, gradient = chain.slopes(block.steps, values, changes)
            information = np.zeros((len(at), len(at)))
            if number < _INFORMING:
                weight = np.mean(~np.isnan(values)) * max(len(self.blocks) / _INFORMING, 1)
                information = weight * _information(chain, changes, len(values))
            return _Score(loglikelihood, gradient, information)

        return _Score._make(map(sum, zip(*shared_out(self.team, of_block, range(len(self.blocks))), strict=True)))


def _step(score: _Score, free: Flags, stride: float) -> Floats:
    """Newton's step, damped until it is short enough."""
    step = np.zeros(len(free))
    damping = 0.0
    while True:
        damped = score.information[np.ix_(free, free)] + damping * np.eye(int(free.sum()))
        step[free] = np.linalg.solve(damped, score.gradient[free])
        if not np.abs(step).max() > stride:
            return step
        damping = 2 * damping + 0.1


def _information(chain: Chain, changes: Changes, steps: int) -> Floats:
    """As if no reading were missing, and the frequencies in time were independent."""
    count, fields, stations, _ = changes.covariances.shape
    total = np.zeros((count, count))
    for frequencies, typical in _bands(steps):
        power, by_log_persistence = _power(chain.persistence, typical, steps)
        spectrum = np.tensordot(power, chain.covariances, 1) + np.diag(chain.noise)
        moves = power @ changes.covariances.reshape(count, fields, -1)
        moves[:, :: stations + 1] += changes.noise[:, None]
        for number, field in np.argwhere(changes.log_persistence):
            rate = changes.log_persistence[number, field] * by_log_persistence[field]
            moves[number] += rate * chain.covariances[field].ravel()
        relative = (moves.reshape(-1, stations) @ np.linalg.inv(spectrum)).reshape(count, stations, stations)
        total += frequencies / 2 * np.tensordot(relative, relative, ((1, 2), (2, 1)))
    return total


def _bands(steps: int) -> Iterator[tuple[int, float]]:
    """Fourier's frequencies in octaves: the number in each, of both signs, and a typical one."""
    yield 1, 0.0
    first = 1
    while first <= steps // 2:
        end = min(2 * first, steps // 2 + 1)
        yield 2 * (end - first), 2 * math.pi * ((first + end - 1) // 2) / steps
        first = end


def _power(persistence: Floats, frequency: float, steps: int) -> tuple[Floats, Floats]:
    """Each field's, and its derivative. Under Fejér's window, a field that never changes has a spectrum too."""
    lags = np.arange(1, steps)
    terms = 2 * persistence[:, None] ** lags * (1 - lags / steps) * np.cos(frequency * lags)
    return 1 + terms.sum(axis=1), terms @ lags
