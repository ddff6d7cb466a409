"""The scores that docs/benchmarks.md gives for maps of public data. Each may be 1% worse, for other rounding."""

import re
from pathlib import Path

import map_data
import numpy as np
import pandas as pd
import pytest
from map_peers import five_nearest
from support.cases import INPUTS, ROOT, shared

import dkf_mpi
from dkf_mpi.analysis.mapping import validation
from dkf_mpi.analysis.mapping.cases import write_case
from dkf_mpi.analysis.mapping.choice import choose_model
from dkf_mpi.analysis.mapping.places import estimate_of, smoothed
from dkf_mpi.analysis.mapping.record import read_record
from dkf_mpi.parallel.team import Team

pytestmark = pytest.mark.slow


def at_points(tasks):
    """The estimate, its reading_sd and the truth, wherever that is scored."""
    team = Team.alone()
    parts = []
    for task in tasks:
        record = read_record(team, *task.written(Path()), [])
        points = smoothed(team, record, choose_model(team, record, False, print)).points
        truth = task.truth.to_numpy()
        parts.append(np.array([points.mean, points.reading_sd, truth])[:, ~np.isnan(truth)])
    return np.hstack(parts)


def rmse(error):
    return np.sqrt(np.mean(error**2))


def coverage(error, deviation):
    return np.mean(np.abs(error) < 1.96 * deviation)


@pytest.mark.parametrize(
    ("name", "folder", "stated", "kriging", "weighting", "inside"),
    [
        ("ozone", "ny-ozone", 6.41, 6.35, 6.69, 0.94),
        ("noaa", "noaa-daily-temperature", 2.66, 2.73, 2.94, 0.94),
    ],
)
def test_withheld_stations(name, folder, stated, kriging, weighting, inside):
    shared(f"data/{folder}")
    mean, deviation, truth = at_points(getattr(map_data, name)())
    assert rmse(mean - truth) < min(1.01 * stated, 1.02 * kriging, weighting)
    assert coverage(mean - truth, deviation) == pytest.approx(inside, abs=0.01)
    assert name != "ozone" or mean.min() > 0


def test_beijings_gaps():
    shared("data/beijing-pm25")
    mean, deviation, truth = at_points(map_data.beijing())
    assert len(truth) == 20_434 and np.abs(mean - truth).mean() < 1.01 * 9.89 and mean.min() >= 0
    assert coverage(mean - truth, deviation) == pytest.approx(0.94, abs=0.01)


def test_under_the_clouds_of_modis():
    shared("data/modis-surface-temperature")
    team = Team.alone()
    record = read_record(team, str(map_data.CLOUDED), None, None, [])
    chosen = choose_model(team, record, True, print)
    keys, states = record.canvas.as_grid()
    result = dkf_mpi.run(write_case(Path(), record, chosen, (keys, states)))
    truth = map_data.modis()[2]
    cells = states[~np.isnan(truth)]
    estimate = estimate_of(record, chosen, result.mean[0, cells], result.variance[0, cells])
    error = estimate.mean - truth[~np.isnan(truth)]
    assert len(error) == 42_740 and rmse(error) < 1.01 * 1.39
    assert coverage(error, estimate.reading_sd) == pytest.approx(0.96, abs=0.01)


def cross_validated(readings, stations):
    record = read_record(Team.alone(), str(readings), str(stations), None, [])
    return validation.cross_validate(Team.alone(), record, choose_model(Team.alone(), record, False, print))


def test_the_tutorials_scores():
    scores = cross_validated(INPUTS / "weather/readings.csv", INPUTS / "weather/stations.csv")
    page = (ROOT / "docs/tutorial.md").read_text()
    for key, name in ({"map": "map"} | validation.RIVALS).items():
        assert scores[key]["rmse"] == pytest.approx(float(re.search(rf"  {name} +RMSE ([\d.]+)", page)[1]), rel=0.01)
    assert scores["map"]["coverage"] == pytest.approx(0.95, abs=0.01)


def test_a_smooth_field_is_scored_beside_the_five_nearest_and_beats_kriging():
    places = np.random.default_rng(0).uniform(0, 10, (50, 2))
    values = np.sin(places[None, :, 0]) + np.cos(places[None, :, 1])
    table = pd.DataFrame(values, columns=[f"S{number}" for number in range(50)]).rename_axis("time")
    task = map_data.Task(table, table, pd.DataFrame(places, table.columns, ["x", "y"]))
    scores = cross_validated(*task.written(Path())[:2])
    errors = []
    for withheld in validation._folds(places):
        kept = np.delete(np.arange(50), withheld)
        errors.append(five_nearest(places[kept], values[:, kept], places[withheld]) - values[:, withheld])
    assert scores["distance_weighting"]["rmse"] == pytest.approx(rmse(np.hstack(errors)))
    assert scores["map"]["rmse"] < scores["kriging"]["rmse"]
