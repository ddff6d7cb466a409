"""Readings that carry their own places, against a dense filter that takes each reading as it is."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomlkit
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import dense, varying
from support.cases import assert_same, changed
from support.commands import called, facts

import dkf_mpi
from dkf_mpi import InputError
from dkf_mpi.models.cells import Cells

SHAPE = (6, 5)
POINTS = np.indices(SHAPE).reshape(2, -1).T
N = len(POINTS)
KERNEL = dense.matern32(POINTS, 1.5)
COUNTS = (7, 90, 0, 1, 40)
FILTERS = {
    "exact": {"method": "exact"},
    "banded": {"bandwidth": N - 1},
    "windows": {"levels": 1, "tile": 4, "patch": 10, "collar": 9, "halo": 10},
    "levels": {"levels": 2, "tile": 4, "patch": 10, "collar": 9, "halo": 10},
    "messages": {"levels": 2, "tile": 4, "patch": 10, "collar": 2, "halo": 4, "ring": 2},
}
TRACK = Path(__file__).parents[2] / "shared/faults/track/track.csv"


def readings(counts=COUNTS):
    """Some crowd into one cell, some repeat a place, and some lie on a node or an edge."""
    rng = np.random.default_rng(0)
    size = sum(counts)
    places = rng.uniform(0, [5, 4], (size, 2))
    places[10:50] = rng.uniform(2, 3, (40, 2))
    places[50:58] = 0.25, 3.5
    places[58:70] = places[58:70].round()
    places[70:80, 0] = 4
    time = np.repeat(np.arange(len(counts)), counts)
    columns = {"value": rng.normal(0, 0.4, size), "variance": rng.uniform(0.1, 0.5, size)}
    return pd.DataFrame({"time": time, "x": places[:, 0], "y": places[:, 1]} | columns)


def plate(table, keys=FILTERS["exact"], **changes):
    table.to_csv("readings.csv", index=False)
    case = {
        "model": {"kind": "grid", "shape": list(SHAPE), "diffusion": 0.1},
        "process_noise": {"variance": 0.1, "kernel": "matern32", "length": 1.5},
        "initial": {"variance": 1.0, "kernel": "matern32", "length": 1.5},
        "observations": {"values": str(Path("readings.csv").absolute())},
        "filter": keys,
    }
    return changed(case, **changes)


def hats(table):
    return np.prod(np.maximum(1 - np.abs(table[["x", "y"]].to_numpy()[:, None] - POINTS), 0), axis=2)


def filtered(table, rows, F, Q, S, steps, E=None):
    at = [table[table.time == step] for step in range(steps)]
    values = [each.value.to_numpy() for each in at]
    return varying.linear(
        lambda k: F, lambda k: Q, lambda k: rows(at[k]), lambda k: np.diag(at[k].variance), 0 * S[0], S, values, E
    )


def reference(table, steps=5, theta=0.0):
    A = 0.1 * (np.abs(POINTS[:, None] - POINTS).sum(axis=2) == 1)
    A -= np.diag(A.sum(axis=1))
    return filtered(
        table, hats, np.eye(N) + (1 - theta) * A, 0.1 * KERNEL, KERNEL, steps, lambda k: np.eye(N) - theta * A
    )


def assert_same_smoothed(result, expected):
    assert_same(result, expected, 1e-8)
    for name in ("mean", "variance"):
        np.testing.assert_allclose(getattr(result.smoothed, name), getattr(expected.smoothed, name), atol=1e-8)


def at_readings(table, means, covariances):
    """Each reading's mean and variance under the belief of its step."""
    H = hats(table)
    return np.sum(H * means[table.time], axis=1), np.einsum(
        "ij,ijk,ik->i", H, np.array(covariances)[table.time], H
    ) + table.variance


@given(st.lists(st.integers(0, 9), min_size=1, max_size=5), st.integers(1, 4), st.integers(0, 4), st.integers(0, 99))
def test_seats_and_remainder_keep_the_normal_equations_whatever_the_rank(counts, width, rank, seed):
    rng = np.random.default_rng(seed)
    cells = Cells(np.arange(len(counts) * width).reshape(-1, width), width * np.arange(len(counts) + 1), 99)
    cell = np.repeat(np.arange(len(counts)), counts)
    table = np.column_stack([rng.random((len(cell), rank)) @ rng.random((rank, width)), rng.normal(size=len(cell))])
    seated = cells.seated(cell, table[:, :-1], table[:, -1])
    for number in range(len(counts)):
        short = np.column_stack([seated.weights, seated.values])[seated.seats // width == number]
        gram = short.T @ short
        gram[-1, -1] += seated.remainders[seated.crowded == number].sum()
        np.testing.assert_allclose(gram, table[cell == number].T @ table[cell == number], atol=1e-11)


@pytest.mark.parametrize("scheme", ["exact", "banded", "windows", "levels"])
def test_every_scheme_equals_the_dense_filter(scheme):
    table = readings()
    result = dkf_mpi.run(plate(table.sample(frac=1, random_state=0), FILTERS[scheme]))
    assert_same(result, reference(table), 1e-8)
    assert result.summary["observed"] == result.summary["readings"] == len(table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "count", "theta"), [("exact", 2, 0), ("banded", 3, 1), ("windows", 2, 0), ("levels", 3, 0)]
)
def test_gate_validation_and_smoother_across_ranks_and_a_resume_with_more_readings(
    ranks, tmp_path, scheme, count, theta
):
    table = readings().assign(ship=lambda t: np.where(np.arange(len(t)) % 7 == 3, "Ada", "Bea"))
    spikes = [5, 12, 120]
    table.loc[spikes, "value"] = 30.0
    keys = {
        "observations__gate": 5,
        "validation": {"stations": "Ada"},
        "output": {"smooth": True},
        "model__theta": theta,
    }
    ranks(count, dkf_mpi.run, plate(table[table.time < 2], FILTERS[scheme], **keys), tmp_path / "out")
    result = ranks(5 - count, dkf_mpi.run, plate(table, FILTERS[scheme], **keys), tmp_path / "out", resume=True)
    withheld = table[table.ship == "Ada"]
    expected = reference(table.drop(spikes).drop(withheld.index), theta=theta)
    assert_same_smoothed(result, expected)
    assert np.flatnonzero(result.dataset("status") == 2).tolist() == spikes
    np.testing.assert_array_equal(result.dataset("readings/row"), table.index + 2)
    np.testing.assert_allclose(result.dataset("readings/place"), table[["x", "y"]])
    mean, variance = at_readings(table, expected.prior.mean, expected.prior.covariance)
    np.testing.assert_allclose(result.dataset("innovation"), table.value - mean, atol=1e-8)
    np.testing.assert_allclose(result.dataset("innovation_variance"), variance, atol=1e-8)
    for group, belief in (("validation", expected), ("smoothed/validation", expected.smoothed)):
        found = [result.dataset(f"{group}/{name}") for name in ("mean", "variance")]
        np.testing.assert_allclose(found, at_readings(withheld, belief.mean, belief.covariance), atol=1e-8)
    assert result.summary["validation"]["climatology"]["rmse"] == pytest.approx(withheld.value.std(ddof=0))


@pytest.mark.slow
def test_messages_take_them_as_they_take_a_sensor_for_each_reading_on_any_ranks(ranks):
    table = readings()
    case = plate(table, FILTERS["messages"])
    at = [table[table.time == step] for step in range(5)]

    def padded(array, filler):
        return np.concatenate([array, np.full((max(COUNTS) - len(array), *array.shape[1:]), filler)])

    sensors = {
        "H": lambda k: padded(hats(at[k]), 0.0),
        "variance": lambda k: padded(at[k].variance, 1.0),
        "values": np.array([padded(each.value, np.nan) for each in at]),
    }
    assert_same(ranks(3, dkf_mpi.run, case), dkf_mpi.run(changed(case, observations=sensors)), 1e-7)


def test_samples_stay_when_readings_in_other_cells_are_appended_and_a_forecast_follows():
    table = readings()
    output = {"samples": 3, "forecast": 1}
    whole = dkf_mpi.run(plate(table, output=output))
    dkf_mpi.run(plate(table[table.time < 1], output=output), "out")
    np.testing.assert_allclose(dkf_mpi.run(plate(table, output=output), "out", resume=True).samples, whole.samples)
    np.testing.assert_allclose(whole.forecast.variance[0], reference(table, 6).variance[5])
    table.loc[3, "x"] += 0.01
    with pytest.raises(InputError, match=r"row 0 of observations\.values"):
        dkf_mpi.run(plate(table, output=output), "out", resume=True)


@pytest.mark.parametrize("localization", [None, 50.0])
def test_a_large_ensemble_comes_near(localization):
    table = readings()
    result = dkf_mpi.run(plate(table, {"method": "ensemble", "members": 1000, "localization": localization}))
    expected = reference(table)
    assert np.mean((result.mean - expected.mean) ** 2) < 0.05 * expected.variance.mean()
    assert result.loglikelihood.sum() == pytest.approx(expected.loglikelihood.sum(), abs=1.5)


def test_readings_that_stay_equal_stations_on_a_mesh_with_a_baseline():
    places = np.random.default_rng(1).uniform(0, 1, (60, 2))
    y = np.random.default_rng(2).normal(size=(4, 60)) + 5 + 9 * places[:, 0]
    columns = {"t": np.repeat(np.arange(4), 60), "x": np.tile(places[:, 0], 4), "y": np.tile(places[:, 1], 4)}
    case = {
        "model": {"kind": "fem", "mesh": {"rectangle": [[0, 1], [0, 1]], "cells": [3, 3]}, "dt": 0.1, "diffusion": 0.1},
        "process_noise": {"variance": 0.1},
        "initial": {"variance": 1.0},
        "observations": {"values": pd.DataFrame(columns | {"ozone": y.ravel()}), "variance": 0.5},
        "baseline": {"trend": True},
    }
    stations = changed(case, observations={"stations": places, "values": y, "variance": 0.5})
    assert_same(dkf_mpi.run(case), dkf_mpi.run(stations), 1e-8)


def test_the_extended_filter_takes_them_too():
    table = readings()
    case = plate(table, model={"kind": "python", "step": lambda x: np.sin(x), "shape": list(SHAPE), "reach": 0})
    at = [table[table.time == step] for step in range(5)]
    expected = varying.extended(
        lambda x, k: (np.sin(x), np.diag(np.cos(x))),
        lambda k: 0.1 * KERNEL,
        lambda x, k: (hats(at[k]) @ x, hats(at[k])),
        lambda k: np.diag(at[k].variance),
        np.zeros(N),
        KERNEL,
        [each.value.to_numpy() for each in at],
    )
    assert_same(dkf_mpi.run(case), expected, 1e-6)


def test_each_reading_names_its_field():
    table = readings().assign(field=lambda t: np.where(np.arange(len(t)) % 3, "a", "b"))
    result = dkf_mpi.run(plate(table, model__fields=["a", "b"]))
    np.testing.assert_allclose(result.mean[:, N:], reference(table[table.field == "b"]).mean, atol=1e-8)


def test_a_window_gathers_readings_whose_times_all_differ():
    table = readings()
    dates = pd.Timestamp("2024-02-27") + pd.to_timedelta(table.time + np.linspace(0, 0.99, len(table)), "D").dt.round(
        "s"
    )
    result = dkf_mpi.run(plate(table.assign(time=dates), observations__window="1 day"))
    assert_same(result, reference(table), 1e-8)
    assert str(result.time[-1])[:13] == "2024-03-02T00"


@pytest.mark.slow
def test_a_netcdf_trajectory_is_not_taken_for_a_station():
    table = readings()
    data = xr.Dataset({name: ("obs", table[name]) for name in table} | {"id": ("obs", np.ones(len(table), int))})
    case = plate(table, observations={"values": "track.nc:value", "variance": "track.nc:variance"})
    data.to_netcdf("track.nc")
    assert_same(dkf_mpi.run(case), reference(table), 1e-8)


@pytest.mark.slow
def test_fit_export_and_report_from_the_command_line():
    table = readings().drop(columns="variance")
    table.loc[20, "value"] = 50.0
    case = plate(table, observations__variance=1.0, observations__gate=6, validation={"fraction": 0.2})
    Path("case.toml").write_text(tomlkit.dumps(case))
    facts(called("run", "case.toml", "-o", "out", "--json"))
    assert [called(command, "out").returncode for command in ("export", "report")] == [0, 0]
    assert "withheld values" in Path("out/report.html").read_text()
    exported = pd.read_csv("out/readings.csv")
    np.testing.assert_allclose(exported[["step", "x", "y", "value"]], table)
    assert exported.status[20] == "rejected"

    fitted = facts(called("fit", "case.toml", "--free", "observations.variance", "--json"))
    best = fitted["parameters"]["observations.variance"]
    used = table[exported.status == "used"]
    below, at, above = (reference(used.assign(variance=best * ratio)).loglikelihood.sum() for ratio in (0.95, 1, 1.05))
    assert below < at > above and fitted["loglikelihood"] == pytest.approx(at)


@pytest.mark.slow
def test_a_swath_has_a_place_and_a_time_for_each_pixel():
    table = readings((60, 60)).assign(lon=lambda t: t.x + 179, lat=lambda t: t.y)
    pixels = {name: (("scan", "pixel"), table[name].to_numpy().reshape(24, 5)) for name in ("value", "lon", "lat")}
    dates = np.datetime64("2024-01-01", "ns") + table.time.to_numpy().reshape(24, 5) * np.timedelta64(1, "D")
    case = plate(table, model__origin=[179, 0])
    listed = table[["time", "lon", "lat", "value"]]
    expected = dkf_mpi.run(changed(case, observations={"values": listed, "variance": 0.2}))
    for time in (("scan", dates[:, 0]), (("scan", "pixel"), dates)):
        xr.Dataset(pixels | {"time": time}).to_netcdf("swath.nc")
        assert_same(dkf_mpi.run(changed(case, observations={"values": "swath.nc", "variance": 0.2})), expected, 1e-10)


def globe(west):
    """Twelve meridians by three parallels."""
    model = {"kind": "grid", "lonlat": True, "shape": [12, 3], "spacing": 30, "origin": [west, -30], "diffusion": 1e6}
    noise = {"variance": 0.1, "kernel": "exponential", "length": 3000}
    return {"model": model | {"velocity": [400, 0]}, "process_noise": noise, "initial": {"variance": 1.0}}


@pytest.mark.slow
@pytest.mark.parametrize("keys", [FILTERS["exact"], {"bandwidth": 35}, FILTERS["windows"]])
def test_clouds_round_the_globe_with_longitudes_from_either_meridian(keys):
    rng = np.random.default_rng(3)
    pixels = np.where(rng.random((3, 4, 18)) < 0.4, np.nan, rng.normal(size=(3, 4, 18)))
    lon, lat = 5.0 + 20 * np.arange(18), np.array([25.0, 10, -5, -20])
    data = xr.DataArray(pixels, {"time": np.arange(3), "lat": lat, "lon": lon}, name="sst")
    table = data.to_dataframe("value").dropna().reset_index().assign(variance=0.3)
    nodes = np.indices((12, 3)).reshape(2, -1).T * 30 - [0, 30]

    def rows(at):
        apart = (at[["lon", "lat"]].to_numpy()[:, None] - nodes + 180) % 360 - 180
        return np.prod(np.maximum(1 - np.abs(apart) / 30, 0), axis=2)

    east, north = np.radians(nodes.T)
    points = 6371 * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    arms = (nodes - nodes[:, None] + 180) % 360 - 180
    step, shrink = 6371 * np.radians(30), np.cos(north)[:, None]
    A = np.all(np.abs(arms) == [30, 0], axis=2) * (
        1e6 / (step * shrink) ** 2 + 400 * (arms[..., 0] < 0) / (step * shrink)
    )
    A += np.all(np.abs(arms) == [0, 30], axis=2) * 1e6 / step**2 * np.cos((north + north[:, None]) / 2) / shrink
    Q = 0.1 * np.exp(-np.linalg.norm(points - points[:, None], axis=2) / 3000)
    expected = filtered(table, rows, np.eye(36) + A - np.diag(A.sum(axis=1)), Q, np.eye(36), 3)

    data.assign_coords(lon=(lon + 180) % 360 - 180).sortby("lon").to_netcdf("sst.nc")
    for west, values in ((0, "sst.nc"), (-180, data), (-180, table)):
        result = dkf_mpi.run(globe(west) | {"observations": {"values": values, "variance": 0.3}, "filter": keys})
        np.testing.assert_allclose(np.roll(result.mean, west // 10, axis=1), expected.mean, atol=1e-8)
        np.testing.assert_allclose(result.loglikelihood, expected.loglikelihood, 1e-8)


def test_a_globe_wraps_between_bounds_a_turn_apart_unless_told_not_to():
    case = globe(0) | {
        "observations": {"values": pd.DataFrame({"time": [0], "lon": 345.0, "lat": 0.0, "v": 1.0, "variance": 1.0})}
    }
    bounded = changed(case, model__shape=None, model__origin=None, model__bounds=[[0, 360], [-30, 30]])
    assert np.flatnonzero(dkf_mpi.run(bounded).mean[0]).tolist() == [1, 34]
    assert np.count_nonzero(dkf_mpi.run(changed(case, model__wrap=False)).mean[0]) == 1
    with pytest.raises(InputError, match="11 cells of 30 degrees"):
        dkf_mpi.run(changed(case, model__shape=[11, 3], model__boundary="periodic"))


def test_readings_outside_are_named_with_their_steps_and_left_out(caplog):
    table = readings()
    table.loc[[20, 110], "x"] = 40.0, np.nan
    result = dkf_mpi.run(plate(table))
    assert "2 of 138 readings lie outside the domain, in steps 1, 4" in caplog.text and "step 1, line 22" in caplog.text
    assert_same(result, reference(table.drop([20, 110])), 1e-8)
    assert np.flatnonzero(result.dataset("status") == 4).tolist() == [20, 110]


def spoilt(column, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index == 100, value)})


@pytest.mark.parametrize(
    ("spoil", "keys", "message"),
    [
        (spoilt("variance", 0.0), {}, "step 4, line 102, the variance is not a positive"),
        (spoilt("variance", np.nan), {}, "step 4, line 102, the reading has no variance"),
        (spoilt("value", -9999), {}, "looks like a fill value.*step 4, line 102"),
        (lambda table: table.assign(x=table.x + 50), {}, "That is all of them"),
        (lambda table: table.assign(value=np.nan), {}, "every value is missing"),
        (lambda table: table.drop(columns="time"), {}, "no column seems to hold the time"),
        (lambda table: table.drop(columns=["x", "y"]), {}, "no column holds coordinates"),
        (lambda table: table.drop(columns="y"), {}, "not of the model's kind"),
        (pd.DataFrame, {"observations__nugget": 0.1}, "nugget does not go with"),
        (pd.DataFrame, {"validation": {"stations": "Ada"}}, "no column of ids"),
        (pd.DataFrame, {"baseline": {"transform": "log"}}, "cannot take the .* at step 0, line"),
    ],
)
def test_bad_input_is_named_on_all_ranks(ranks, spoil, keys, message):
    with pytest.raises(InputError, match=message):
        ranks(2, dkf_mpi.run, plate(spoil(readings()), **keys))


@pytest.mark.skipif(not TRACK.exists(), reason="it needs ../shared")
def test_a_ship_s_table_lays_its_own_grid_and_climatology_is_not_flattered():
    case = globe(0) | {"observations": {"values": TRACK, "variance": 0.1}, "validation": {"fraction": 0.3}}
    summary = dkf_mpi.run(changed(case, model={"kind": "grid", "shape": [6, 6]}, baseline={})).summary
    assert (summary["readings"], summary["steps"]) == (40, 4)
    assert summary["validation"]["climatology"]["rmse"] > 0.3
