"""dkf-mpi map: its numerics against dense regressions, its files, and awkward networks."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from support.commands import assert_refused, called, facts

import dkf_mpi
from dkf_mpi.analysis.mapping import cases, gaps, study
from dkf_mpi.analysis.mapping import chain as chains
from dkf_mpi.analysis.mapping.design import Design, Part, Term
from dkf_mpi.analysis.mapping.estimate import Fitter
from dkf_mpi.analysis.mapping.record import read_record
from dkf_mpi.analysis.mapping.sample import blocks
from dkf_mpi.analysis.mapping.validation import doubts
from dkf_mpi.analysis.mapping.windows import Targets, estimate_at
from dkf_mpi.parallel.team import Team

DESIGN = Design(
    (
        Part("regional", 0.8, (Term(2.0, "matern32", 6.0), Term(0.5, "exponential", 2.0))),
        Part("fixed", 1.0, (Term(0.4, "exponential", 3.0),), own=0.3),
    ),
    0.1,
    np.eye(2),
)


def joint(points, steps):
    """DESIGN's covariance of the field, written out."""
    d = cdist(points, points)
    r = np.sqrt(3) * d / 6
    regional = 2 * (1 + r) * np.exp(-r) + 0.5 * np.exp(-d / 2)
    lags = np.abs(np.subtract.outer(steps, steps))
    return np.kron(0.8**lags, regional) + np.kron(1.0**lags, 0.4 * np.exp(-d / 3) + 0.3 * np.eye(len(d)))


def drawn(count, steps, seed=0):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 10, (count, 2))
    regional, fixed = np.linalg.cholesky(DESIGN.chain(points).covariances)
    field = random.normal(size=(steps, count)) @ regional.T
    for step in range(1, steps):
        field[step] = 0.8 * field[step - 1] + 0.6 * field[step]
    return points, field + fixed @ random.normal(size=count) + np.sqrt(0.1) * random.normal(size=field.shape)


@given(st.integers(0, 1000), st.lists(st.integers(0, 12), min_size=1, max_size=6, unique=True))
def test_the_estimate_anywhere_is_that_of_a_regression_on_all_readings(seed, steps):
    steps = np.sort(steps)
    points, values = drawn(6, len(steps), seed)
    values[np.random.default_rng(seed).random(values.shape) < 0.3] = np.nan
    values[:, 4:] = np.nan
    targets = Targets(points, np.array([0, 1, 2, 3, -1, -1]))
    mean, variance = estimate_at(Team.alone(), DESIGN, points[:4], steps, values[:, :4], targets, 4)
    K = joint(points, steps)
    seen = ~np.isnan(values.ravel())
    gain = np.linalg.solve(K[seen][:, seen] + 0.1 * np.eye(seen.sum()), K[seen]).T
    assert mean.ravel() == pytest.approx(gain @ values.ravel()[seen], abs=1e-4)
    assert variance.ravel() == pytest.approx((K - gain @ K[seen]).diagonal(), abs=1e-4)


@pytest.mark.parametrize("held", [2**25, 1])
def test_the_likelihood_and_its_slopes(held, monkeypatch):
    monkeypatch.setattr(chains, "_HELD", held)
    steps = np.array([0, 1, 2, 5, 6, 7, 8, 20, 21, 22])
    points, values = drawn(5, 10)
    values[2] = values[4, 1] = np.nan
    seen = ~np.isnan(values.ravel())
    dense = multivariate_normal(cov=(joint(points, steps) + 0.1 * np.eye(50))[seen][:, seen])

    def slopes(design):
        chain, changes = design.differentiated(points)
        return chain.slopes(steps, values, changes)

    assert slopes(DESIGN)[0] == pytest.approx(dense.logpdf(values.ravel()[seen]), abs=1e-4)
    smoother = Part("local", 0.3, (Term(0.6, "matern52", 2.0),), own=0.1)
    design = replace(DESIGN, parts=(*DESIGN.parts, smoother), skew=(0.3, -0.2))
    at = np.array([value for _, value in design.coordinates()])
    moves = 1e-4 * np.eye(len(at))
    changes = [(slopes(design.at(at + move))[0] - slopes(design.at(at - move))[0]) / 2e-4 for move in moves]
    assert slopes(design)[1] == pytest.approx(changes, abs=1e-6)


def test_windows_lose_little_on_a_large_network():
    points, values = drawn(240, 2)
    arguments = Team.alone(), DESIGN, points[:200], np.arange(2), values[:, :200], Targets.at(points[200:])
    mean, variance = estimate_at(*arguments, 60)
    exact, least = estimate_at(*arguments, 200)
    assert np.mean((mean - exact) ** 2) < 0.01 * least.mean()
    assert np.all(variance > least - 1e-9) and np.mean(variance / least) < 1.01 and np.all(variance < 1.02 * least)


def mapped(readings, folder, comm):
    team = Team(comm)
    record = read_record(team, str(readings), str(readings.with_name("stations.csv")), None, [])
    points, values = drawn(100, 2)
    in_windows = estimate_at(team, DESIGN, points, np.arange(2), values, Targets.at(points + 0.1), 40)
    return study.make_map(team, record, folder, print, lambda: nullcontext(lambda done, total: None)), in_windows


@pytest.mark.slow
def test_a_map_is_the_same_on_any_number_of_ranks(ranks, tmp_path):
    write(*drawn(9, 4))
    found = []
    for count in (1, 3):
        (folder := tmp_path / str(count)).mkdir()
        found.append(ranks(count, mapped, tmp_path / "readings.csv", folder))
    xr.testing.assert_identical(xr.load_dataset("1/map.nc"), xr.load_dataset("3/map.nc"))
    assert np.array_equal(found[0][1], found[1][1])
    assert dkf_mpi.open_result("3").smoothed.mean == pytest.approx(dkf_mpi.open_result("1").smoothed.mean)


def fitted(comm):
    points, values = drawn(64, 30)
    start = DESIGN.at(np.array([value for _, value in DESIGN.coordinates()]) + 1)
    return Fitter(Team(comm), points, values, blocks(points, values, 2500), 0.5, 14).fit(start)


@pytest.mark.slow
def test_a_fit_to_blocks_finds_the_truth_on_any_number_of_ranks(ranks):
    alone, shared = ranks(1, fitted), ranks(3, fitted)
    assert shared.loglikelihood == pytest.approx(alone.loglikelihood, abs=1e-6)
    assert alone.design.parts[0].persistence == pytest.approx(0.8, abs=0.06)
    assert alone.design.parts[1].own == pytest.approx(0.3, rel=0.5)
    assert alone.design.noise == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("steps", [1, 6, 9])
def test_the_regressions_gaps_are_those_of_a_dense_one(steps):
    random = np.random.default_rng(steps)
    F = np.vstack([0.25 * random.normal(size=(2, 4)), np.eye(2, 4)])
    Q = np.pad([[1.0, 0.4], [0.4, 0.7]], (0, 2))
    values = np.where(random.random((steps, 2)) < 0.5, np.nan, random.normal(size=(steps, 2)))
    power = np.linalg.matrix_power
    lasting = sum(power(F, k) @ Q @ power(F.T, k) for k in range(200))
    lagged = [(power(F, k) @ lasting)[:2, :2] for k in range(steps)]
    K = np.block([[lagged[i - j] if i >= j else lagged[j - i].T for j in range(steps)] for i in range(steps)])
    seen = ~np.isnan(values.ravel())
    gain = np.linalg.solve(K[seen][:, seen], K[seen]).T
    mean, variance = gaps._smoothed(F, Q, values)
    assert mean.ravel() == pytest.approx(gain @ values.ravel()[seen])
    assert variance.ravel() == pytest.approx((K - gain @ K[seen]).diagonal(), abs=1e-10)


def test_gaps_are_filled_from_a_station_that_leads():
    random = np.random.default_rng(0)
    points = random.uniform(0, 10, (3, 2))
    wave = random.normal(size=402)
    truth = np.column_stack([wave[2:], wave[1:-1], wave[:-2]]) + 0.1 * random.normal(size=(400, 3))
    values = np.where(random.random(truth.shape) < 0.05, np.nan, truth)
    better = gaps.filled(Team.alone(), DESIGN, points, values, np.zeros_like(values))
    error = (better.mean - truth)[np.isnan(values)]
    assert np.sqrt(np.mean(error**2)) < 0.4
    assert np.mean(error**2 < 4 * better.variance[np.isnan(values)]) > 0.9


def write(places, values, axes=("x", "y")):
    ids = pd.Index([f"S{number}" for number in range(len(places))], name="id")
    pd.DataFrame(places, ids, axes).to_csv("stations.csv")
    pd.DataFrame(values, pd.date_range("2024-01-01", periods=len(values), name="date"), ids).to_csv("readings.csv")
    return "map", "readings.csv", "--stations", "stations.csv", "-o", "out", "--json"


@pytest.fixture
def lean(monkeypatch):
    """Without the report, and on a coarse grid."""
    monkeypatch.setattr("dkf_mpi.cli.map.write_report", lambda folder: None)
    monkeypatch.setattr(study, "_CELLS", (60, 60, 60))


@pytest.mark.slow
def test_the_files_of_a_map_and_its_case():
    places, values = drawn(14, 25)
    readings = np.exp(0.7 * values)
    readings[3:6, 2] = np.nan
    command = write(places[:11], readings[:, :11])
    pd.DataFrame(places, pd.Index([f"S{number}" for number in range(14)], name="id"), ["x", "y"]).to_csv("at.csv")
    told = facts(called(*command, "--at", "at.csv"))
    assert told["model"]["transform"] != "none" and told["validation"]["map"]["coverage"] > 0.85
    cells = xr.load_dataset("out/map.nc")
    assert cells["mean"].dims == ("time", "y", "x") and str(cells.time.values[1]).startswith("2024-01-02")
    assert cells["mean"].min() >= 0 and (cells["reading_sd"] > cells["sd"]).all()
    points = pd.read_csv("out/points.csv")
    assert list(points) == ["time", "id", "mean", "sd", "reading_sd"] and points["time"][14] == "2024-01-02"
    mean, sd, reading_sd = points.iloc[:, 2:].to_numpy().T.reshape(3, 25, 14)
    assert np.mean(np.abs(mean - readings)[:, 11:] < 2 * reading_sd[:, 11:]) > 0.85
    Path("out").rename("moved")
    again = dkf_mpi.run("moved/case.toml").smoothed
    assert again.mean[:, :11] == pytest.approx(mean[:, :11], rel=1e-6)
    assert again.variance[:, :11] == pytest.approx(sd[:, :11] ** 2, rel=1e-5)
    assert "withheld in turn" in Path("moved/report.html").read_text()
    assert_refused(called(*command, "-o", "moved"), 2, "map.nc is there already", "--overwrite")


def awkward(name):
    places, values = drawn(3 if name == "three stations" else 8, 1 if name == "one step" else 8)
    if name == "on a line":
        places[:, 1] = 2.0
    elif name == "two at one place":
        places[1] = places[0]
    elif name == "zeros and negatives":
        values = np.maximum(np.exp(values) - 0.5, 0)
        values[2, 3] = -0.2
    elif name == "stuck":
        values[:, 2] = 0.5
    elif name == "never changing":
        values[:] = values[0]
    return places, values


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["three stations", "one step", "on a line", "two at one place", "zeros and negatives", "stuck", "never changing"],
)
def test_an_awkward_network_gets_a_sensible_map(name, lean):
    places, values = awkward(name)
    facts(called(*write(places, values), "--at", "stations.csv"))
    cells = xr.load_dataset("out/map.nc")
    margin = np.ptp(values) / 4
    assert values.min() - margin < cells["mean"].min() < cells["mean"].max() < values.max() + margin
    assert np.isfinite(cells["reading_sd"]).all()
    mean = pd.read_csv("out/points.csv")["mean"].to_numpy().reshape(values.shape)
    assert np.abs(mean - values).mean() < 0.6 * values.std()
    result = dkf_mpi.open_result("out")
    assert (result.smoothed or result).mean[:, : len(places)] == pytest.approx(mean, abs=1e-4)


@pytest.mark.slow
def test_a_spike_and_fill_values_on_a_network_across_the_date_line(lean):
    places, values = drawn(8, 8)
    places[:, 0] = (places[:, 0] + 175 + 180) % 360 - 180
    values[3, 4] += 1000 * values.std()
    values[5:, 1] = -9999
    done = called(*write(places, values, ("lon", "lat")))
    assert "spikes" in done.stderr and "2024-01-04 at S4" in done.stderr and "-9999 looks like a fill" in done.stderr
    cells = xr.load_dataset("out/map.nc")
    assert 170 < cells.lon[0] < 180 < cells.lon[-1] < 190 and np.abs(cells["mean"]).max() < 10


@pytest.mark.slow
@pytest.mark.parametrize("as_stations", [True, False])
def test_gridded_readings_keep_their_grid(as_stations, lean, monkeypatch):
    monkeypatch.setattr(study, "_SMALL_GRID", 1000 * as_stations)
    lon, lat = np.linspace(10, 12, 9), np.linspace(51, 50, 6)
    truth = np.sin(2 * lon)[:, None] + lat
    clouded = truth.copy()
    clouded[3:5, 2:4] = np.nan
    xr.DataArray(clouded, {"lon": lon, "lat": lat}, name="t").to_netcdf("image.nc", engine="h5netcdf")
    facts(called("map", "image.nc", "-o", "out", "--json"))
    cells = xr.load_dataset("out/map.nc")
    assert np.array_equal(cells.lat, lat) and cells["mean"].dims == ("time", "lat", "lon")
    assert cells["mean"][0].to_numpy() == pytest.approx(truth.T, abs=0.05)
    assert cells["sd"][0].to_numpy()[np.isnan(clouded.T)].min() > np.median(cells["sd"])


@pytest.mark.slow
def test_a_large_networks_case_is_run_by_tiled(lean, monkeypatch):
    monkeypatch.setattr(cases, "_DENSE", 0)
    told = facts(called(*write(*drawn(12, 4)), "--at", "stations.csv"))
    mean = pd.read_csv("out/points.csv")["mean"].to_numpy().reshape(4, 12)
    assert told["method"] == "tiled" and dkf_mpi.open_result("out").mean[-1, :12] == pytest.approx(mean[-1], abs=0.01)


def test_a_long_table_brings_its_places_and_its_first_column_of_values_is_taken(caplog):
    rows = [f"2024-01-0{day},S{k},{k},{k * k},{day + k},7" for day in (1, 2) for k in range(3)]
    Path("long.csv").write_text("\n".join(["date,station,lon,lat,ozone,wind", *rows]))
    record = read_record(Team(), "long.csv", None, None, [])
    assert record.values.tolist() == [[1, 2, 3], [2, 3, 4]] and record.places[2] == pytest.approx([2, 4])
    assert "observations.value_column = 'ozone' is assumed" in caplog.text


def test_what_cannot_be_mapped_is_refused():
    places, values = drawn(4, 5)
    command = write(places, np.full_like(values, 3.5))
    assert_refused(called(*command), 2, "readings.csv", "constant")
    assert_refused(called(*write(places[:2], values[:, :2])), 2, "2 places")
    write(places, values)
    assert_refused(called("map", "readings.csv"), 2, "--stations")
    assert_refused(called(*command, "--set", "model.decay=0.1"), 2, "case.toml")
    Path("at.csv").write_text("id,lon,lat\nA,1,2\n")
    assert_refused(called(*command, "--at", "at.csv"), 2, "--at", "id,x,y")
    assert not Path("out").exists()


def test_a_map_that_loses_or_is_too_sure_says_so():
    scores = {"values": 1000, "kriging": {"rmse": 1.0}, "distance_weighting": {"rmse": 2.0}}
    assert not list(doubts(scores | {"map": {"rmse": 1.01, "coverage": 0.93}}))
    loses, too_sure = doubts(scores | {"map": {"rmse": 1.1, "coverage": 0.8}})
    assert "loses to kriging" in loses and "80%" in too_sure
