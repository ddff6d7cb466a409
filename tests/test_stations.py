"""From stations to a checked estimate: places, baselines, quality control and validation."""

import map_data
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray
from map_peers import five_nearest
from scipy.integrate import quad
from support import dense
from support.cases import as_case, assert_same, changed, field, implicit_system, random_system, shared
from support.commands import assert_refused, called, facts, launched, write_case

from dkf_mpi import Filter, InputError, open_result, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.team import Team

USED, MISSING, REJECTED, WITHHELD, OUTSIDE = range(5)


def with_stations(folder, table, **model):
    (folder / "stations.csv").write_text(table)
    observations = {"stations": str(folder / "stations.csv"), "variance": 0.1}
    case = changed(field([1], length=300.0), observations=observations)
    return changed(case, model={"kind": "grid", "decay": 0.2} | model)


def system_of(case):
    return load_case(Document.read(case), Team()).system


@pytest.mark.parametrize(
    ("axes", "stations", "model", "corner"),
    [
        ("x,y", [(-3.2, 10.4), (0, 12)], {"shape": [5, 6], "origin": [-4, 10], "spacing": [1, 0.5]}, (-4, 10)),
        ("x,y", [(-3.2, 10.4), (0, 12)], {"shape": [5, 6], "bounds": [[-4, 0], [10, 13]]}, (-4, 10)),
        ("x,y", [(-3.2, 10.4), (0, 12)], {"spacing": 0.4, "bounds": "stations", "margin": 0.4}, (-3.6, 10)),
        ("lon,lat", [(-95.5, 33), (-91, 36.25)], {"spacing": 1, "bounds": [[260, 270], [30, 40]]}, (-100, 30)),
        ("lon,lat", [(264.5, 33), (269, 36.25)], {"spacing": 1, "bounds": [[-100, -90], [30, 40]]}, (-100, 30)),
        ("lon,lat", [(178.5, -20), (-177, -17)], {"shape": [4, 5]}, (178.5, -20)),
        ("lon,lat", [(358.5, 50), (2.25, 52)], {"spacing": 0.75, "bounds": [[358, 4], [49, 52]]}, (-2, 49)),
    ],
)
def test_a_placed_grid_interpolates(tmp_path, axes, stations, model, corner):
    table = f"id,{axes}\n" + "".join(f"s{x},{x},{y}\n" for x, y in stations)
    system = system_of(with_stations(tmp_path, table, **model))
    cells = system.geometry.places(np.arange(system.states))
    np.testing.assert_allclose(cells[0], corner)
    np.testing.assert_allclose(
        whole(system.model.H) @ ((cells - corner) % 360), np.subtract(stations, corner) % 360, atol=1e-8
    )


def test_diffusion_on_the_globe_is_in_km():
    """A spherical harmonic of degree 1 decays at 2 κ / R²."""
    model = {"kind": "grid", "lonlat": True, "bounds": [[0, 40], [20, 70]], "spacing": 1.0, "diffusion": 300.0}
    system = system_of(changed(field([1]), model=model))
    harmonic = system.geometry.points(np.arange(system.states)) @ [1.0, 0.5, 2.0]
    rate = ((whole(system.model.F) @ harmonic) / harmonic - 1).reshape(41, 51)[1:-1, 1:-1]
    np.testing.assert_allclose(rate, -2 * 300 / 6371**2, rtol=1e-3)


def test_each_station_has_its_own_variance(tmp_path):
    table = "Name,LAT,Station ID,height,lon,variance\nOld Mill,50,007,120,1,0.5\nPier,51,12,3,2,\n"
    case = with_stations(tmp_path, table, shape=[3, 3])
    assert system_of(case).model.R.diagonal(np.arange(2)).tolist() == [0.5, 0.1]
    (tmp_path / "noise.csv").write_text("id,variance\n12,0.7\n7,0.2\n")
    assert system_of(changed(case, observations__variance="noise.csv")).model.R.diagonal(np.arange(2)).tolist() == [
        0.5,
        0.7,
    ]
    with pytest.raises(InputError, match=r"observations\.variance is missing"):
        system_of(changed(case, observations__variance=None))


def test_what_the_coordinates_are_taken_for(tmp_path, caplog):
    def corner(table):
        geometry = system_of(with_stations(tmp_path, table, bounds="stations", spacing=1)).geometry
        return geometry.places(np.arange(1))[0].tolist()

    assert corner("id,Lat (°S),Lon [deg W]\na,30,70\n") == pytest.approx([-70, -30])
    assert corner("id,x,y,height\na,3,4,500\n") == [3, 4] and not caplog.text
    assert corner("id,up,across\na,50,8\n") == [50, 8] and "up, across are taken" in caplog.text


def test_check_shows_where_a_grid_lies(tmp_path):
    case = with_stations(tmp_path, "id,x\na,3\n", bounds=[2, 4], spacing=0.5)
    assert "x: 5 cells, from 2 to 4" in called("check", write_case(tmp_path / "case.toml", case)).stdout


@pytest.mark.slow
def test_stations_outside_or_without_data_are_reported_once(tmp_path):
    case = with_stations(tmp_path, "id,x\nfar,40\na,1.5\nmute,2\nb,3\n", shape=[6])
    (tmp_path / "y.csv").write_text("t,B,far,a,mute\n0,1,50,2,\n1,,50,1,\n")
    case = changed(case, twin=None, observations__values="y.csv")
    done = launched(2, "run", write_case(tmp_path / "case.toml", case), "-o", "out", "--json")
    assert facts(done)["observed"] == 3
    assert done.stderr.count("far lie outside") == done.stderr.count("no data: mute") == 1
    result, by_hand = open_result("out"), Filter(case)
    assert result.dataset("status").tolist() == [[OUTSIDE, USED, MISSING, USED], [OUTSIDE, USED, MISSING, MISSING]]
    assert by_hand.update([50, 2, np.nan, 1]) == pytest.approx(result.loglikelihood[0])
    inside = with_stations(tmp_path, "id,x\na,1.5\nb,3\n", shape=[6])
    assert_same(result, run(changed(inside, observations__values=[[2, 1], [1, np.nan]])), 1e-10)
    with pytest.raises(InputError, match="all of them"):
        run(with_stations(tmp_path, "id,x\nfar,40\n", shape=[6]))


def screened(system, gate, withheld):
    """The dense filter, one row at a time, with the gate and the withheld sensors."""
    inverse, y = np.linalg.inv(system.get("E", np.eye(len(system["F"])))), system["y"].copy()
    H, noise, found = system["H"], system["R"].diagonal(), {name: [] for name in ("e", "v", "mean", "variance")}
    y[:, withheld], mean, S = np.nan, system["mean"], system["S"]
    for step, row in enumerate(system["y"]):
        if step:
            mean = inverse @ (system["F"] @ mean + system["B"] @ system["u"][step - 1])
            S = inverse @ (system["F"] @ S @ system["F"].T + system["Q"]) @ inverse.T
        found["e"].append(row - H @ mean)
        found["v"].append((H @ S @ H.T).diagonal() + noise)
        y[step, np.abs(found["e"][-1]) > gate * np.sqrt(found["v"][-1])] = np.nan
        after = dense.kalman(**system | {"y": y[: step + 1]})
        # A reading less its estimate, as a combination of the innovations. Their noise may be correlated.
        joint, heard, error = H @ S @ H.T + system["R"], ~np.isnan(y[step]), np.eye(len(H))
        error[:, heard] -= np.linalg.solve(joint[np.ix_(heard, heard)], H[heard] @ S @ H.T).T
        mean, S = after.mean[-1], after.covariance[-1]
        found["mean"].append((H @ mean)[withheld])
        found["variance"].append((error @ joint @ error.T).diagonal()[withheld])
    return after, y, {name: np.array(rows) for name, rows in found.items()}


@pytest.mark.parametrize("system", [random_system(7, 14), implicit_system(7, 14)], ids=["explicit", "implicit"])
@pytest.mark.parametrize(
    ("keys", "count"),
    [({"method": "exact"}, 3), ({"bandwidth": 13}, 2), ({"tile": 3, "patch": 6, "collar": 13, "halo": 14}, 3)],
    ids=["exact", "banded", "tiled"],
)
def test_innovations_gate_and_validation_equal_dense(ranks, system, keys, count):
    case = changed(as_case(system, **keys), observations__gate=1.5, validation={"stations": [5, 2]})
    result, (expected, used, found) = ranks(count, run, case), screened(system, 1.5, [2, 5])
    assert_same(result, expected, 1e-7)
    for name, key in {"innovation": "e", "innovation_variance": "v"}.items():
        np.testing.assert_allclose(result.dataset(name), found[key], 1e-7, 1e-7)
    for name in ("mean", "variance"):
        np.testing.assert_allclose(result.dataset(f"validation/{name}"), found[name], 1e-7, 1e-7)
    status = np.where(np.isnan(used), REJECTED, USED)
    status[:, [2, 5]] = WITHHELD
    status[np.isnan(system["y"])] = MISSING
    np.testing.assert_array_equal(result.dataset("status"), status)
    assert result.summary["rejected"] == np.sum(status == REJECTED) > 0


def test_validation_scores_by_their_definitions():
    system = random_system(3, 10, steps=12)
    scores = run(changed(as_case(system), validation={"stations": [1, 4]})).summary["validation"]
    found, value = screened(system, np.inf, [1, 4])[2], system["y"][:, [1, 4]]
    usual = (np.broadcast_to(moment(value, axis=0), value.shape) for moment in (np.nanmean, np.nanvar))
    for got, (mean, variance) in ((scores, (found["mean"], found["variance"])), (scores["climatology"], usual)):
        error, deviation = (mean - value)[~np.isnan(value)], np.sqrt(variance[~np.isnan(value)])
        below = [
            quad(lambda x, e=e, s=s: scipy.special.ndtr((x - e) / s) ** 2, -60, 0)[0]
            for e, s in zip(error, deviation, strict=True)
        ]
        above = [
            quad(lambda x, e=e, s=s: scipy.special.ndtr((e - x) / s) ** 2, 0, 60)[0]
            for e, s in zip(error, deviation, strict=True)
        ]
        expected = [
            np.sqrt(np.mean(error**2)),
            error.mean(),
            np.mean(abs(error) < 1.96 * deviation),
            np.mean(below) + np.mean(above),
        ]
        assert [got[key] for key in ("rmse", "bias", "coverage", "crps")] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("keys", [{"collar": 3, "halo": 8, "patch": 200}, {"members": 400}], ids=["tiled", "ensemble"])
def test_stations_between_cells_get_near_exact_variances(ranks, keys):
    stations = np.random.default_rng(0).uniform(0, 19, (60, 2))
    case = changed(field([20, 20]), observations={"stations": stations, "variance": 0.01}, validation={"fraction": 0.3})
    result, exact = ranks(2, run, changed(case, filter=keys)), run(case)
    assert len(result.summary["validation"]["stations"]) == 18
    for name in ("innovation_variance", "validation/variance"):
        np.testing.assert_allclose(result.dataset(name), exact.dataset(name), rtol=0.35 if "members" in keys else 0.04)


def test_the_reduced_filters_innovations_from_saved_gains():
    case = as_case(random_system(1, 20), basis=np.eye(20))
    exact = run(changed(case, filter={"method": "exact"})).dataset("innovation")
    for result in (run(case, "design"), run(changed(case, filter__gains="design"))):
        np.testing.assert_allclose(result.dataset("innovation"), exact, atol=1e-6)


def seasonal_case(folder, days):
    x, dates = np.array([0.5, 2.0, 4.25, 7.0]), pd.date_range("2001-01-01", periods=800)
    season = np.sin(2 * np.pi * np.arange(800)[:, None] / 365.2425 + 1)
    noise = np.random.default_rng(0).normal(0, 0.1, (800, 4))
    pd.DataFrame(280 + x + (10 - x) * season + noise, dates.rename("date"))[:days].to_csv(folder / "y.csv")
    case = changed(field([8], decay=0.5, diffusion=0), twin=None, baseline={"kind": "seasonal", "trend": True})
    case["process_noise"]["variance"] = case["initial"]["variance"] = 1e-4
    observations = {"stations": x, "values": str(folder / "y.csv"), "variance": 0.01}
    return changed(case, observations=observations), 280 + np.arange(8) + (10 - np.arange(8)) * season


@pytest.mark.slow
def test_a_seasonal_cycle_is_taken_out_and_put_back(ranks, tmp_path):
    case, truth = seasonal_case(tmp_path, 500)
    first = ranks(2, run, case, tmp_path / "out")
    assert np.abs(first.mean - truth[:500]).max() < 0.06 and first.summary["innovations_fit"]
    before, longer = first.mean.copy(), run(seasonal_case(tmp_path, 800)[0], "out", resume=True)
    np.testing.assert_allclose(longer.mean[:500], before, 1e-12)  # the appended rows do not move the baseline
    assert np.abs(longer.mean - truth).max() < 0.06
    with pytest.raises(InputError, match="too little to fit a cycle"):
        run(seasonal_case(tmp_path, 60)[0])


def test_the_gate_keeps_spikes_out_of_the_baseline_and_counts_withheld_ones(tmp_path):
    case, truth = seasonal_case(tmp_path, 500)
    table = pd.read_csv("y.csv", index_col=0)
    table.iloc[100, 0], table.iloc[200, 3], table.iloc[300, 1] = 5e5, 400, 350
    table.to_csv("y.csv")
    result = run(changed(case, observations__gate=5, validation={"stations": [1]}))
    assert np.abs(result.mean - truth[:500]).max() < 0.06
    assert result.summary["rejected"] == 2 and result.summary["validation"]["beyond_gate"] == 1


@pytest.mark.parametrize("baseline", [{}, {"value": 1e6}])
def test_a_large_mean_is_taken_out_and_put_back(baseline):
    y = np.random.default_rng(0).normal(size=(6, 3))
    case = changed(field([9]), twin=None, observations={"stations": [1.0, 4.5, 7.0], "variance": 0.1})
    plain = run(changed(case, observations__values=y - y.mean()))
    raised = run(changed(case, observations__values=y - y.mean() + 1e6, baseline=baseline))
    np.testing.assert_allclose(raised.mean - 1e6, plain.mean, atol=1e-8)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"validation": {"stations": ["zz"]}}, ["validation.stations", "zz"]),
        ({"validation": {"stations": ["a", "b"]}}, ["every station"]),
        ({"validation": {}}, ["either stations"]),
        ({"baseline": {}}, ["observations.values"]),
        ({"model__shape": None}, ["give shape"]),
        ({"model__origin": [0, 89], "model__spacing": 1}, ["poles"]),
        ({"model__lonlat": False}, ["not of the model's kind"]),
    ],
)
def test_bad_input(tmp_path, keys, words):
    case = changed(with_stations(tmp_path, "id,lon,lat\na,1,50\nb,2,51\n", shape=[3, 3]), **keys)
    assert_refused(called("run", write_case(tmp_path / "case.toml", case)), 2, *words)


@pytest.mark.slow
def test_noaa_temperatures_from_one_case_file(tmp_path):
    """The scores are those in docs/benchmarks.md."""
    shared("data/noaa-daily-temperature")
    case = map_data.noaa_by_hand()
    unmarked = write_case(tmp_path / "noaa.toml", changed(case, observations__missing=None))
    assert_refused(called("check", unmarked), 2, "-9999", "observations.missing")
    write_case(tmp_path / "noaa.toml", case)
    fitted = facts(called("fit", "noaa.toml", "--free", map_data.FREE, "--steps", 30, "--json"))
    summary = facts(called("run", fitted["case"], "-o", "out", "--json"))
    scores = summary["validation"]
    assert fitted["converged"] and summary["steps"] == 1461 and len(scores["stations"]) == 27
    task = map_data.noaa_without(scores["stations"])
    weighting = np.sqrt(np.mean(task.errors(five_nearest(*task.for_a_peer())) ** 2))
    assert scores["rmse"] < min(1.01 * 2.82, weighting) and scores["coverage"] == pytest.approx(0.90, abs=0.01)
    with xarray.open_dataset("out/result.h5") as result:
        assert str(result["time"].values[-1]).startswith("1993-12-31") and result["status"].dims == (
            "all_steps",
            "sensor",
        )
