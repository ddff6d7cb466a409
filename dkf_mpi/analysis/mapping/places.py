"""The estimate at any places, from the smoother in the stations' own space."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkf_mpi.analysis.mapping.choice import Chosen
from dkf_mpi.analysis.mapping.files import Estimate
from dkf_mpi.analysis.mapping.gaps import Filled, can_learn, filled
from dkf_mpi.analysis.mapping.record import Record, Wanted
from dkf_mpi.analysis.mapping.windows import Targets, estimate_at, window_width
from dkf_mpi.arrays import Flags, Floats, Ints
from dkf_mpi.parallel.team import Team

_EFFORT = 3e10  # multiplications for the stations' smoother, beyond which windows are narrowed


class Smoothed(NamedTuple):
    cells: Estimate
    points: Estimate  # at the places that the record wants
    gaps_gain: float | None  # of a regression among the stations, if that has filled their gaps


def width_for(record: Record, chosen: Chosen) -> int:
    steps, stations = record.values.shape
    return window_width(stations, steps, len(chosen.design.parts), _EFFORT)


def smoothed(
    team: Team,
    record: Record,
    chosen: Chosen,
    cells: Floats | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Smoothed:
    """Collective. One pass serves the cells, given by their places, and the points."""
    design = chosen.design
    cells = record.places[:0] if cells is None else cells
    sites = np.full(len(cells), -1)
    if record.cells is not None and len(cells):
        sites[record.cells] = np.arange(len(record.cells))
    wanted = record.wanted or Wanted([], cells[:0], sites[:0])
    values = chosen.departures(record.values)
    points = record.geometry.coordinates
    learning = can_learn(values) and np.isnan(values[:, wanted.stations[wanted.stations >= 0]]).any()
    stations = np.arange(len(points) if learning else 0)
    targets = Targets(
        record.as_points(np.vstack([cells, wanted.places, record.places[stations]])).coordinates,
        np.concatenate([sites, wanted.stations, stations]),
    )
    width = width_for(record, chosen)
    moments = estimate_at(team, design, points, np.arange(len(values)), values, targets, width, progress)
    cuts = np.cumsum([len(cells), len(wanted.ids)])
    at_cells, at_points, at_stations = zip(*(np.split(each, cuts, axis=1) for each in moments), strict=True)
    better = filled(team, design, points, values, at_stations[0]) if learning else None
    if better is not None:
        _fill_gaps(better, np.isnan(values), design.noise, wanted.stations, *at_points)

    def on_their_scale(mean: Floats, variance: Floats) -> Estimate:
        return estimate_of(record, chosen, *chosen.transform.of_field(mean + chosen.levels[:, None], variance))

    return Smoothed(on_their_scale(*at_cells), on_their_scale(*at_points), None if better is None else better.gain)


def estimate_of(record: Record, chosen: Chosen, mean: Floats, variance: Floats) -> Estimate:
    """From the field's moments in the readings' units."""
    of_reading = variance + chosen.transform.scatter(mean, variance)
    return Estimate(np.maximum(mean, record.floor), np.sqrt(variance), np.sqrt(of_reading))


def _fill_gaps(better: Filled, gaps: Flags, noise: float, sites: Ints, mean: Floats, variance: Floats) -> None:
    """Changes the mean and variance in the gaps of those sites that are stations."""
    for own, station in enumerate(better.stations):
        rows = gaps[:, station]
        of_reading = better.variance[rows, own, None]
        entries = np.ix_(rows, sites == station)
        mean[entries] = better.mean[rows, own, None]
        variance[entries] = np.maximum(of_reading - noise, of_reading / 4)
