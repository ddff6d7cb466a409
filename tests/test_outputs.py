"""The backward pass as a part of a run: stops, resumes, refusals, clocks, regions, and the labelled views."""

import shutil
import warnings
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray
from support import dense
from support.cases import ROOT, as_case, changed, field, random_system
from support.commands import assert_refused, called, facts, write_case
from test_resume import assert_same_files

from dkf_mpi import InputError, NumericalError, open_result, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.filters.exact.smoother import ExactSmoother
from dkf_mpi.loop.pace import StopRequest
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team

REGIONS = {"west": {"box": [[0, 1], [0, 9]]}, "all": {"total": True}}
EVERYTHING = {"smooth": True, "forecast": 2, "samples": 2, "summaries": REGIONS, "every": 2}
PLATE = changed(field([4, 3], fraction=0.5, steps=8), output=EVERYTHING, validation={"fraction": 0.3})
CASES = {
    "exact": PLATE,
    "vague": changed(PLATE, initial={"variance": 1e9}),
    "banded": changed(PLATE, filter={"bandwidth": 4}),
    "tiled": changed(PLATE, filter={"tile": 2, "patch": 4}),
    "ensemble": changed(PLATE, filter={"members": 6, "localization": 2.0}, output__samples=0, output__lag=3),
}


class Killed(Exception):
    pass


def interrupted(case, folder, left, kill=False, comm=None):
    """Stops, or dies, when the backward pass has so many steps left."""
    stop = StopRequest()

    def watch(done, total):
        stop.signal = int(total - done <= left)
        if stop.signal and kill:
            raise Killed

    team = Team(comm)
    request = Request(Path(folder), resume=True, stop=stop, backward_progress=watch)
    return run_case(team, load_case(Document.read(case), team), request)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_stopped_in_each_pass_and_resumed_on_other_ranks(ranks, tmp_path, name):
    case = CASES[name]
    unbroken = run(case, "unbroken")
    ranks(3, run, case, tmp_path / "out", steps=4)
    part = ranks(2, interrupted, case, tmp_path / "out", 5)
    assert part.summary["stopped"] and not part.complete and "smoothed" not in part.summary["validation"]
    assert np.isnan(part.smoothed.mean[:3]).all() and np.isfinite(part.smoothed.mean[3:]).all()
    for _ in range(2):
        assert run(case, "out", resume=True).summary["first_step"] == 8
        if name == "vague":  # the twins' errors start at 3e4
            np.testing.assert_allclose(open_result("out").samples, unbroken.samples, 1e-6, 1e-6)
        else:
            assert_same_files(tmp_path / "out", tmp_path / "unbroken")
    assert not (tmp_path / "out/stored-beliefs").exists()


def test_a_run_that_is_cut_short_smooths_the_rows_so_far():
    part, short = run(PLATE, "out", steps=4), run(changed(PLATE, twin__steps=4))
    assert not part.complete and part.forecast.step.tolist() == [4, 5]
    np.testing.assert_allclose(part.samples, short.samples)


def test_a_last_step_off_the_schedule_gets_its_summaries():
    stop = StopRequest()
    request = Request(Path("out"), stop=stop, progress=lambda done, total: setattr(stop, "signal", done == 4))
    run_case(Team(), load_case(Document.read(PLATE), Team()), request)
    found, expected = run(PLATE, "out", steps=4, resume=True), run(PLATE, steps=4)
    np.testing.assert_allclose(found.summaries.variance, expected.summaries.variance)
    np.testing.assert_allclose(found.smoothed.variance, expected.smoothed.variance)


@pytest.mark.slow
def test_killed_in_the_backward_pass(tmp_path, monkeypatch):
    case = changed(PLATE, output__checkpoint_every=3)
    run(case, "unbroken")
    with pytest.raises(Killed):
        interrupted(case, "out", 1, kill=True)
    calls, smooth = [], ExactSmoother.smooth
    monkeypatch.setattr(ExactSmoother, "smooth", lambda *arguments: calls.append(1) or smooth(*arguments))
    run(changed(case, output__forecast=1), "out", resume=True)
    run(case, "out", resume=True)
    assert len(calls) == 2
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")


def test_a_failed_pass_and_damaged_beliefs_leave_the_filters_results(tmp_path, monkeypatch):
    unbroken = run(PLATE, "unbroken")

    def fail(*_):
        raise NumericalError("no digits are left.")

    with monkeypatch.context() as patch, pytest.raises(NumericalError, match=r"smoothing step 7: no digits.*whole"):
        patch.setattr(ExactSmoother, "smooth", fail)
        run(PLATE, "out")
    (beliefs,) = Path("out/stored-beliefs").iterdir()
    beliefs.write_bytes(beliefs.read_bytes()[:-9] + b"overwrite")
    with pytest.raises(InputError, match="is damaged"):
        run(PLATE, "out", resume=True)
    assert open_result("out").mean.tolist() == unbroken.mean.tolist()
    beliefs.unlink()
    run(PLATE, "out", resume=True)
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")


def test_appended_rows_are_smoothed_with_the_earlier_ones(tmp_path):
    system = random_system(2, 6, steps=8)
    output = {"smooth": True, "samples": 1, "summaries": np.ones((1, 6))}
    run(changed(as_case(system | {"y": system["y"][:5]}), output=output), "out")
    run(changed(as_case(system), output=output), "out", resume=True)
    run(changed(as_case(system), output=output), "unbroken")
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")


def test_a_forecast_may_change_on_resuming_but_no_other_output():
    plain = changed(PLATE, output={})
    run(plain, "out")
    for key in ("smooth", "samples", "summaries"):
        with pytest.raises(InputError, match=f"output.{key} has changed"):
            run(changed(plain, output={key: EVERYTHING[key]}), "out", resume=True)
    added = run(changed(plain, output__forecast=2), "out", resume=True)
    np.testing.assert_allclose(added.forecast.variance, run(PLATE).forecast.variance)
    assert added.complete and run(plain, "out", resume=True).forecast is None


METHODS = {
    "banded": {"bandwidth": 3},
    "tiled": {"tile": 4, "patch": 8},
    "ensemble": {"members": 5, "inflation": 1.1},
    "reduced": {"basis": np.kron(np.eye(3), np.ones((4, 1)))},
    "stationary": {"basis": np.kron(np.eye(3), np.ones((4, 1))), "stationary": True},
    "consensus": {"network": {"kind": "ring"}},
}


@pytest.mark.parametrize("name", METHODS)
def test_a_forecast_is_the_filter_over_empty_rows(name):
    values = np.pad(np.random.default_rng(0).normal(size=(3, 4)), ((0, 2), (0, 0)), constant_values=np.nan)
    observations = {"H": np.eye(12)[::3], "variance": 0.1, "values": values}
    case = changed(field([12]), twin=None, observations=observations, filter=METHODS[name])
    expected = run(case)
    found = run(changed(case, observations__values=values[:3], output__forecast=2)).forecast
    np.testing.assert_allclose([found.mean, found.variance], [expected.mean[3:], expected.variance[3:]], 1e-12)


def timed(labels, **keys):
    Path("y.csv").write_text("time,a\n" + "".join(f"{label},1\n" for label in labels))
    case = changed(field([1]), twin=None, observations={"H": [[1.0]], "values": "y.csv", "variance": 1.0})
    return changed(case, output__forecast=2, **keys)


@pytest.mark.parametrize(
    ("labels", "expected", "keys"),
    [
        (["2020-02-26", "2020-02-28", "2020-02-27"], ["2020-02-29", "2020-03-01"], {}),
        (["2020-11", "2020-12", "2021-01"], ["2021-02-01", "2021-03-01"], {}),
        (["2020-11-30", "2020-12-31", "2021-01-31"], ["2021-02-28", "2021-03-31"], {}),
        (["2020Q3", "2020Q4"], ["2021-01-01", "2021-04-01"], {}),
        (["2020-01-01 06:00"], ["2020-01-01T12", "2020-01-01T18"], {"observations__time_step": "6 hours"}),
        (
            ["2021-03-27 12:00", "2021-03-28 12:00", "2021-03-29 12:00"],
            ["2021-03-30T10", "2021-03-31T10"],
            {"tables__time_zone": "Europe/Berlin"},
        ),
        ([0.5, 1.0, 2.0], [2.5, 3.0], {}),
        ([1990, 1995], [2000, 2005], {}),
        (["dawn", "dusk"], ["dusk +1", "dusk +2"], {}),
    ],
)
def test_a_forecast_continues_the_clock(labels, expected, keys):
    time = run(timed(labels, **keys), "out").forecast.time
    np.testing.assert_array_equal(time, np.array(expected, time.dtype))


def test_baseline_gate_and_withheld_sensors_with_shared_noise():
    system = random_system(3, 6, steps=12) | {"B": None, "u": None}
    system["R"] = 0.5 * np.eye(4) + 0.2
    system["y"][5, 0] = 1e3
    ahead = changed(as_case(system), baseline={"kind": "mean", "value": 2.0}, validation={"stations": [1]})
    result = run(changed(ahead, observations__gate=50.0, output={"smooth": True, "forecast": 1}))
    assert result.summary["rejected"] == 1
    H, R = system["H"], system["R"]
    used = result.dataset("status") == 0
    expected = dense.smoother(**system | {"y": np.where(used, system["y"] - 2 * H.sum(axis=1), np.nan)})
    np.testing.assert_allclose(result.smoothed.mean, expected.mean + 2, 1e-9)
    np.testing.assert_allclose(result.forecast.mean[0], system["F"] @ expected.mean[-1] + 2, 1e-9)
    np.testing.assert_allclose(result.dataset("smoothed/validation/mean")[:, 0], (expected.mean + 2) @ H[1], 1e-9)
    for found, S, seen in zip(result.dataset("smoothed/validation/variance"), expected.covariance, used, strict=True):
        shared = H[seen].T @ np.linalg.solve(R[np.ix_(seen, seen)], R[seen, 1])
        assert found == pytest.approx(H[1] @ S @ H[1] + R[1, 1] - 2 * H[1] @ S @ shared)
    error = result.dataset("smoothed/validation/mean")[:, 0] - system["y"][:, 1]
    assert result.summary["validation"]["smoothed"]["rmse"] == pytest.approx(np.sqrt(np.nanmean(error**2)))


def test_a_seasonal_baseline_goes_on_into_the_forecast():
    wave = 5 + 3 * np.cos(2 * np.pi * np.arange(26) / 8)
    case = changed(timed(range(24)), baseline={"kind": "seasonal", "period": 8.0, "harmonics": 1})
    found = run(changed(case, observations__values=wave[:24, None])).forecast
    np.testing.assert_allclose(found.mean[:, 0], wave[24:])


@pytest.mark.parametrize("keys", [{}, {"localization": 1e3, "rotate": True}])
def test_the_ensemble_smoother_sees_as_far_as_its_lag(keys):
    system = random_system(4, 4, steps=6) | {"Q": np.zeros((4, 4))}
    system["y"][0] = np.nan
    case = changed(as_case(system, members=8, **keys), model__coordinates=np.arange(4.0)[:, None])
    result = run(changed(case, output={"smooth": True, "lag": 2, "summaries": np.eye(4)}))
    # Without process noise it is exact, given the covariance that the members happen to start with.
    start = run(
        changed(
            case,
            filter__rotate=False,
            output__summaries=np.kron(np.eye(4), np.ones((4, 1))) + np.tile(np.eye(4), (4, 1)),
        )
    )
    sums = start.summaries.variance[0].reshape(4, 4)
    system["S"] = (sums - np.add.outer(start.variance[0], start.variance[0])) / 2
    for step in range(6):
        expected = dense.smoother(**system | {"y": system["y"][: step + 3]})
        np.testing.assert_allclose(result.smoothed.mean[step], expected.mean[step], 1e-4, 1e-4)
        np.testing.assert_allclose(result.smoothed.summaries.variance[step], expected.variance[step], 1e-4, 1e-6)


@pytest.mark.slow
def test_the_ensemble_smoother_improves_on_lorenz():
    case = {
        "model": {"kind": "lorenz96", "shape": [40]},
        "initial": {"mean": 2.0, "variance": 4.0},
        "observations": {"fraction": 1.0, "variance": 1.0},
        "twin": {"steps": 120},
        "filter": {"members": 20, "inflation": 1.03, "localization": 6.0},
        "output": {"smooth": True},
    }
    result = run(case)
    filtered, smoothed = (np.mean((each.mean - result.truth)[60:110] ** 2) for each in (result, result.smoothed))
    assert smoothed < 0.6 * filtered and 0.5 < smoothed / result.smoothed.variance[60:110].mean() < 1.3


MESH = {"kind": "fem", "mesh": {"rectangle": [[0, 3], [0, 1]], "cells": [3, 2]}, "diffusion": 0.1}


def test_regions_are_weighted_by_area():
    def means(model, formula, **regions):
        case = changed(field([1], fraction=0.5, steps=1, dropout=1.0), model=model, initial__formula=formula)
        return run(changed(case, output__summaries=regions)).summaries.mean[0]

    grid = {"kind": "grid", "shape": [4, 3], "spacing": [2.0, 1.0]}
    found = means(grid, "x + 10 * y", box={"box": [[1, 4], [2, 2]]}, mask={"mask": np.eye(4, 3), "total": True})
    assert found == pytest.approx([23, 2 * (0 + 12 + 24)])
    assert means(MESH, "x + y", total={"total": True}) == pytest.approx(3 * 2)
    globe = {"kind": "grid", "lonlat": True, "bounds": [[5, 355], [-85, 85]], "spacing": 10.0}
    assert means(globe, "1", area={"total": True}) == pytest.approx(4 * np.pi * 6371**2)
    named = grid | {"fields": ["a", "b"]}
    assert means(named, ["1", "2"], a={}, b={"field": "b", "mask": np.eye(4, 3)}) == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"filter": {"network": {"kind": "ring"}}}, 'output.smooth does not go with method "consensus"'),
        ({"filter": {"members": 5}}, "output.samples does not go"),
        ({"output__lag": 2}, "output.lag goes only"),
        ({"output__samples": 10**13}, r"4.8 PB for the samples.* free"),
        ({"output__summaries": np.ones((2, 11))}, "it is 2 × 11, but there are 12 states"),
        ({"output__summaries": {"box": [[0, 1], [0, 1]]}}, "a table for each region"),
        ({"output__summaries": {"a": {"box": [[7, 8], [0, 1]]}}}, "summaries.a.box: it holds no state"),
        ({"output__summaries": {"a": {"mask": np.full(12, 2)}}}, "summaries.a.mask: write 1"),
        ({"output__summaries": {"a": {"bx": 1}}}, "Did you mean box"),
        ({"model__B": np.ones((12, 1)), "model__inputs": np.ones((8, 1))}, "need 9 rows of inputs, but .* has 8"),
    ],
)
def test_refused_before_the_first_step(keys, words):
    with pytest.raises(InputError, match=words):
        run(changed(PLATE, **keys), "out")
    assert not list(Path("out").glob("[!.]*"))


def test_beliefs_that_will_not_fit_are_refused(tmp_path):
    steps = shutil.disk_usage(tmp_path).free // (8 * 1200**2) * 2
    case = changed(field([1200], steps=steps), output={"smooth": True, "every": 0, "innovations": False})
    assert_refused(called("run", write_case(tmp_path / "case.toml", case), "-o", "out"), 2, "B for the beliefs", "free")


def test_a_grid_opens_with_its_coordinates():
    mask = np.tri(4, 3, 1)
    case = changed(PLATE, model__mask=mask, model__origin=[0.0, 7.0], model__spacing=[1.0, 2.0])
    result = run(case, "out")
    for part, estimate in (("filtered", result), ("smoothed", result.smoothed), ("forecast", result.forecast)):
        view = result.to_xarray(part)
        assert view["mean"].dims == ("time", "y", "x") and view["time"].values.tolist() == estimate.time.tolist()
        assert view["variance"].sel(x=1, y=9).values.tolist() == estimate.variance[:, 3].tolist()
        assert view["mean"].sel(x=0, y=11).isnull().all()
        assert view["summary_mean"].sel(summary="all").values.tolist() == estimate.summaries.mean[:, 1].tolist()
    assert [Path(name).name for name in facts(called("export", "out", "--json"))["files"]] == [
        *("fields.nc", "forecast.nc", "smoothed.nc", "summaries.csv")
    ]
    assert xarray.load_dataset("out/smoothed.nc")["samples"].dims == ("sample", "time", "y", "x")
    table = pd.read_csv("out/summaries.csv").query("estimate == 'forecast' and summary == 'west'")
    np.testing.assert_allclose(table["variance"], result.forecast.summaries.variance[:, 0])


def test_named_fields_have_their_own_variables():
    result = run(changed(field([4, 3], fraction=0.5, steps=2, fields=["h", "u"], units=["m", "m/s"])))
    view = result.to_xarray()
    assert view["u_mean"].attrs["units"] == "m/s" and view["h_variance"].attrs["units"] == "(m)^2"
    assert view["u_mean"].values.transpose(0, 2, 1).ravel().tolist() == result.mean[:, 12:].ravel().tolist()


def test_a_mesh_is_exported_with_all_estimates():
    result = run(changed(PLATE, model=MESH), "out")
    called("export", "out")
    with (
        meshio.xdmf.TimeSeriesReader("out/fields.xdmf") as past,
        meshio.xdmf.TimeSeriesReader("out/forecast.xdmf") as ahead,
    ):
        past.read_points_cells(), ahead.read_points_cells()
        (_, data, _), (time, later, _) = past.read_data(1), ahead.read_data(1)
    assert data["smoothed_mean"].tolist() == result.smoothed.mean[1].tolist()
    assert data["sample_1"].tolist() == result.samples[1, 1].tolist()
    assert time == 9 and later["variance"].tolist() == result.forecast.variance[1].tolist()


@pytest.mark.parametrize("name", ["everything", "reduced", "consensus"])
def test_the_file_opens_as_a_tree(name):
    run(PLATE if name == "everything" else changed(field([12], fraction=0.3, steps=3), filter=METHODS[name]), "out")
    for engine in ("netcdf4", "h5netcdf"):
        with warnings.catch_warnings(action="error"), xarray.open_datatree("out/result.h5", engine=engine) as tree:
            assert tree["covariance/value"]["step"].values.tolist() == [tree["step"][-1]]
            assert name != "everything" or tree["smoothed/mean"].dims == ("step", "state")


@pytest.mark.parametrize("name", ["tiled", "stations", "consensus"])
def test_an_earlier_releases_result_has_the_view(name):
    result = open_result(ROOT / f"tests/fixtures/format-1/{name}/finished.h5")
    assert result.smoothed is result.forecast is result.samples is result.summaries is None
    assert float(result.to_xarray()["variance"].sum()) == pytest.approx(result.variance.sum())
