"""Scores a map at withheld stations, beside distance weighting and ordinary kriging of each step alone."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dkf_mpi.analysis.mapping.choice import COMPARED, Chosen, fitter_for
from dkf_mpi.analysis.mapping.design import Design, Part, Term
from dkf_mpi.analysis.mapping.levels import row_means
from dkf_mpi.analysis.mapping.record import Record
from dkf_mpi.analysis.mapping.sample import stretches
from dkf_mpi.analysis.mapping.windows import Targets, estimate_at, window_width
from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.parallel.team import Team

RIVALS = {"kriging": "kriging", "distance_weighting": "distance weighting"}
_FOLDS = 5
_READINGS = 12_000  # that are scored, about
_MOST_SCORED = 300  # stations; of a larger network, some clusters in one fold
_CLUSTERS = 10
_NEIGHBOURS = (5, 200)  # of distance weighting, which takes the better
_EFFORT = 1e10
_TIES = {"kriging": 1.02, "distance_weighting": 1.0}  # where time adds nothing, kriging is the best to hope for


def cross_validate(team: Team, record: Record, chosen: Chosen) -> dict[str, Any]:
    """Collective. Both models keep the few numbers that were fitted to all stations."""
    points = record.geometry.coordinates
    folds = list(_folds(points))
    steps = stretches(record.values, max(_READINGS // sum(map(len, folds)), 80))
    values = record.values[steps]
    departures = chosen.departures(record.values)[steps]
    kriging = _kriging_design(team, record)

    def predicted(design: Design, given: Floats, withheld: Ints) -> tuple[Floats, Floats]:
        kept = np.setdiff1d(np.arange(len(points)), withheld)
        width = window_width(len(kept), len(steps), len(design.parts), _EFFORT)
        return estimate_at(team, design, points[kept], steps, given[:, kept], Targets.at(points[withheld]), width)

    columns = []
    for withheld in folds:
        mean, variance = predicted(chosen.design, departures, withheld)
        mean, variance = chosen.transform.of_reading(mean + chosen.levels[steps, None], variance + chosen.design.noise)
        level = row_means(np.delete(values, withheld, axis=1))[:, None]
        kriged = predicted(kriging, values - level, withheld)[0] + level
        estimates = np.array([np.maximum(mean, record.floor), kriged, *_weighted(points, values, withheld)])
        columns.append(np.vstack([estimates - values[:, withheld], np.sqrt(variance)[None]]))
    table = np.concatenate(columns, axis=2)
    scored = ~np.isnan(table).any(axis=0)
    if not scored.any():
        team.warn("the map is not cross-validated, since the stations do not report at the same steps")
        return {}
    own, kriged, *weighted, deviation = table[:, scored]
    errors = own, kriged, min(weighted, key=np.linalg.norm)
    facts: dict[str, Any] = {"stations": int(scored.any(axis=0).sum()), "values": int(scored.sum())}
    for name, error in zip(("map", *RIVALS), errors, strict=True):
        facts[name] = {"rmse": math.sqrt(np.mean(error**2)), "mae": float(np.mean(np.abs(error)))}
    facts["map"]["coverage"] = float(np.mean(np.abs(own) <= 1.96 * deviation))
    return facts


def doubts(facts: dict[str, Any]) -> Iterator[str]:
    if not facts:
        return
    own = facts["map"]
    for name, rival in RIVALS.items():
        if own["rmse"] > _TIES[name] * facts[name]["rmse"]:
            yield (
                f"at withheld stations the map loses to {rival}, with an RMSE of {own['rmse']:.4g} against "
                f"{facts[name]['rmse']:.4g}. Look for a faulty station, or one that is unlike its neighbours."
            )
    if own["coverage"] < 0.9 - 0.5 / math.sqrt(facts["values"]):
        yield (
            f"at withheld stations only {own['coverage']:.0%} of the readings lie in their 95% intervals, so the "
            "map's error bars are too narrow"
        )


def _folds(points: Floats) -> Iterator[Ints]:
    order = np.random.default_rng(0).permutation(len(points))
    if len(points) <= _MOST_SCORED:
        yield from np.array_split(order, min(len(points), _FOLDS if len(points) > 20 else 2 * _FOLDS))
        return
    pool = order[::_FOLDS]
    nearest = KDTree(points[pool]).query(points[pool[:_CLUSTERS]], _MOST_SCORED // _CLUSTERS)[1]
    yield pool[np.unique(nearest)]


def _kriging_design(team: Team, record: Record) -> Design:
    """The better of two kernels with a nugget, and a mean that is free at each step."""
    values = record.values - row_means(record.values)[:, None]
    fitter = fitter_for(team, record, values, COMPARED)
    total = float(np.nanmean(values**2)) or 1.0
    guesses = [Term(total, kernel, fitter.extent / 4) for kernel in ("exponential", "matern32")]
    fits = [fitter.fit(Design((Part("field", 0.0, (term,)),), total / 10, np.eye(2))) for term in guesses]
    design = max(fits, key=lambda fit: fit.loglikelihood).design
    (part,) = design.parts
    mean = Term(100 * total, "matern32", 1e4 * fitter.extent)
    return replace(design, parts=(replace(part, terms=(*part.terms, mean)),))


def _weighted(points: Floats, values: Floats, withheld: Ints) -> Iterator[Floats]:
    """By the inverse square of the distance, over each number of the nearest stations that report."""
    kept = np.setdiff1d(np.arange(len(points)), withheld)
    distance, nearest = KDTree(points[kept]).query(points[withheld], range(1, min(max(_NEIGHBOURS), len(kept)) + 1))
    near = values[:, kept[nearest]]
    heard = ~np.isnan(near)
    for count in _NEIGHBOURS:
        weights = (heard & (heard.cumsum(axis=2) <= count)) / np.maximum(distance, 1e-9 * np.ptp(points)) ** 2
        total = weights.sum(axis=2)
        yield np.nansum(near * weights, axis=2) / np.where(total > 0, total, np.nan)
