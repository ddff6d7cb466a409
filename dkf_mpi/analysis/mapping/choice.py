"""Chooses the scale, the cycles and the design, from the readings alone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dkf_mpi.analysis.mapping.design import Design, Part, Term
from dkf_mpi.analysis.mapping.estimate import Fitter
from dkf_mpi.analysis.mapping.levels import cycle_periods, levels, row_means
from dkf_mpi.analysis.mapping.record import Record
from dkf_mpi.analysis.mapping.sample import Block, blocks, spacing_and_extent
from dkf_mpi.arrays import Floats
from dkf_mpi.models.anisotropy import compass
from dkf_mpi.models.transform import Transform
from dkf_mpi.parallel.team import Team
from dkf_mpi.parallel.turns import shared_out

SCALES = {"none": "readings as they are", "sqrt": "square roots", "log": "logarithms"}
COMPARED = 6_000  # readings on which rivals are compared
_FITTED = 24_000  # and on which the winner is fitted
_SKEWED = 0.25
_TOLERANCE = 1.005  # a ratio of losses that is taken as a tie
_FOLDS = 4
_SMOOTHER = {"exponential": "matern32", "matern32": "matern52"}


@dataclass(frozen=True)
class Chosen:
    transform: Transform
    periods: list[float]  # in days
    levels: Floats  # the baseline at each step
    design: Design

    def departures(self, values: Floats) -> Floats:
        return self.transform(values) - self.levels[:, None]


def fitter_for(team: Team, record: Record, values: Floats, readings: int) -> Fitter:
    points = record.geometry.coordinates
    return Fitter(team, points, values, blocks(points, values, readings), *spacing_and_extent(points))


class _Rival(NamedTuple):
    chosen: Chosen
    loglikelihood: float
    loss: float  # at withheld stations


def choose_model(team: Team, record: Record, single: bool, say: Callable[[str], None]) -> Chosen:
    """Collective. With `single`, one field stands for all."""
    periods = cycle_periods(record)
    rivals = []
    for transform in _transforms(record.values):
        say(f"fitting the {SCALES[transform.kind]}")
        level = levels(transform(record.values), record.times, periods)
        fitter = fitter_for(team, record, transform(record.values) - level[:, None], COMPARED)
        guess = _first_guess(fitter, compass(record.geometry), single)
        rivals.append(_entered(fitter, Chosen(transform, periods, level, guess), record))
    best = min(rivals, key=lambda rival: rival.loss * (1 if rival.chosen.transform.kind == "none" else _TOLERANCE))
    say("trying smoother kernels and anisotropy")
    fitter = fitter_for(team, record, best.chosen.departures(record.values), COMPARED)

    def better_of(held: _Rival, design: Design, penalty: float) -> _Rival:
        """The likelihood is sharp, but looks mostly at the stations' own series; withheld stations have a veto."""
        rival = _entered(fitter, replace(held.chosen, design=design), record)
        wins = rival.loglikelihood > held.loglikelihood + penalty and rival.loss < _TOLERANCE * held.loss
        return rival if wins else held

    rough = best
    best = better_of(rough, _smoother(rough.chosen.design), 0.0)
    if best is not rough and not single:  # a grid is for `tiled`, which needs some roughness between its cells
        best = better_of(best, _smoother(best.chosen.design), math.log(fitter.readings))
    best = better_of(best, replace(best.chosen.design, skew=(0.0, 0.0)), math.log(fitter.readings))
    design = best.chosen.design
    if np.sum(~np.isnan(record.values)) > fitter.readings:
        say("fitting the best to more readings")
        design = fitter_for(team, record, fitter.values, _FITTED).fit(design).design
    return replace(best.chosen, transform=replace(best.chosen.transform, noise=design.noise), design=design)


def _entered(fitter: Fitter, start: Chosen, record: Record) -> _Rival:
    fit = fitter.fit(start.design)
    chosen = replace(start, design=fit.design)
    return _Rival(chosen, fit.loglikelihood, _withheld_loss(fitter, chosen, record.values))


def _transforms(values: Floats) -> Iterator[Transform]:
    """Others than none suit readings with a long upper tail. Zeros and negative ones get a shift."""
    yield Transform()
    given = values[~np.isnan(values)]
    if np.mean((given - given.mean()) ** 3) > _SKEWED * given.std() ** 3:
        lowest = min(float(given.min()), 0.0)
        yield Transform("sqrt", abs(lowest))
        small = float(f"{0.1 * np.median(given[given > lowest] - lowest):.1g}")
        yield Transform("log", 0.0 if given.min() > small else small - lowest)


def _first_guess(fitter: Fitter, axes: Floats, single: bool) -> Design:
    """Shares out the variance between the steps' means, the stations' means and the rest."""
    values = fitter.values
    total = float(np.nanmean(values**2)) or 1.0
    long = fitter.extent / 2
    short = min(3 * fitter.spacing, long / 2)
    steps = int(np.sum(~np.isnan(values).all(axis=1)))
    if single or steps == 1:
        lengths = np.geomspace(long, short, 3 if long > 30 * short else 2).tolist()
        terms = [Term(total / len(lengths), "exponential" if at else "matern32", x) for at, x in enumerate(lengths)]
        return Design((Part("field", _persistence(values) if steps > 1 else 0.0, tuple(terms)),), total / 20, axes)
    common = row_means(values)[:, None]
    offsets = row_means((values - common).T)
    rest = values - common - offsets
    shared, fixed, local = (max(float(np.nanmean(each**2)), total / 1e3) for each in (common, offsets, rest))
    regional = (Term(shared + local / 4, "matern32", 2 * long), Term(local / 4, "exponential", long))
    parts = (
        Part("regional", _persistence(common), regional),
        Part("local", _persistence(rest), (Term(local / 4, "exponential", short),), local / 10),
        Part("fixed", 1.0, (Term(fixed, "exponential", long),), fixed / 4),
    )
    return Design(parts, local / 10, axes)


def _persistence(values: Floats) -> float:
    products = values[1:] * values[:-1]
    if np.isnan(products).all() or not np.nanmax(np.abs(values)):
        return 0.5
    return float(np.clip(np.nanmean(products) / np.nanmean(values**2), 0.2, 0.99))


def _smoother(design: Design) -> Design:
    def smoother(term: Term) -> Term:
        return Term(term.variance, _SMOOTHER[term.kernel], term.length / 1.5) if term.kernel in _SMOOTHER else term

    return replace(design, parts=tuple(replace(part, terms=tuple(map(smoother, part.terms))) for part in design.parts))


def _withheld_loss(fitter: Fitter, chosen: Chosen, readings: Floats) -> float:
    """The CRPS at withheld stations, in the readings' units, as the mean loss of ten quantiles."""
    shares = np.arange(0.05, 1, 0.1)[:, None, None]

    def loss(task: tuple[Block, int]) -> float:
        block, fold = task
        values = block.of(fitter.values)
        withheld = np.arange(values.shape[1]) % _FOLDS == fold
        values[:, withheld] = np.nan
        sums = np.tile(np.eye(len(withheld))[withheld], len(chosen.design.parts))
        mean, variance = chosen.design.chain(fitter.points[block.stations]).smoothed(block.steps, values, sums)
        quantiles = mean + chosen.levels[block.steps, None] + ndtri(shares) * np.sqrt(variance + chosen.design.noise)
        above = block.of(readings)[:, withheld] - chosen.transform.inverse(quantiles)
        return float(np.nansum(above * (shares - (above < 0))))

    return sum(shared_out(fitter.team, loss, [(block, fold) for block in fitter.blocks for fold in range(_FOLDS)]))
