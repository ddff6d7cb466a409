"""Operators and sensors for each step."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense, varying
from support.cases import assert_near_optimal, assert_same, changed, implicit_system, random_system, rerun
from support.commands import called, facts, write_case

import dkf_mpi
from dkf_mpi import InputError


def write_steps(name, matrices, folder=Path()):
    for k, matrix in enumerate(matrices):
        scipy.io.mmwrite(folder / f"{name}_{k:02d}.mtx", sp.coo_array(matrix))
    return str((folder / name).absolute()) + "_{k:02d}.mtx"


def assert_same_smoothed(result, expected, tolerance):
    assert_same(result, expected, tolerance)
    for name in ("mean", "variance"):
        np.testing.assert_allclose(getattr(result.smoothed, name), getattr(expected.smoothed, name), atol=tolerance)


def all_changing(seed, n, implicit=False, correlated=True):
    """Each step has its own matrices, with their own patterns. There is no F for the last row."""
    steps = [
        implicit_system(seed + k, n) if implicit else random_system(seed + k, n, correlated=correlated)
        for k in range(4)
    ]
    first = steps[0]
    y = first["y"][:4]

    def of(name, count=3):
        return [step[name] for step in steps[:count]].__getitem__

    case = {
        "model": {"F": of("F"), "B": of("B"), "inputs": first["u"], "E": of("E") if implicit else None},
        "process_noise": {"matrix": of("Q")},
        "initial": {"mean": first["mean"], "matrix": first["S"]},
        "observations": {"H": of("H", 4), "matrix": of("R", 4), "values": y},
        "output": {"smooth": True},
    }
    drive = lambda k: steps[k]["B"] @ first["u"][k]  # noqa: E731
    matrices = of("F"), of("Q"), of("H", 4), of("R", 4)
    return case, varying.linear(*matrices, first["mean"], first["S"], y, case["model"]["E"], drive)


WHOLE = {
    "exact": {"method": "exact"},
    "banded": {"bandwidth": 20},
    "windows": {"tile": 3, "patch": 3, "collar": 20, "halo": 21},
}


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(2, 9), st.sampled_from(list(WHOLE)), st.booleans())
def test_any_changing_model_equals_the_dense_filter_and_smoother(seed, n, method, correlated):
    case, expected = all_changing(seed, n, correlated=correlated)
    keys = {"tile": n, "patch": n, "collar": 0, "halo": 1} if method == "windows" else WHOLE[method]
    assert_same_smoothed(dkf_mpi.run(changed(case, filter=keys)), expected, 1e-8)


@pytest.mark.parametrize("method", ["exact", "banded"])
def test_an_implicit_one_does_too_on_several_ranks(method, ranks):
    case, expected = all_changing(5, 9, implicit=True)
    assert_same_smoothed(ranks(2, dkf_mpi.run, changed(case, filter=WHOLE[method])), expected, 1e-8)


def turning(shape, steps=5, still=0, length=2.0):
    """A drift that turns, and sensors between two cells that jump. Nothing changes for the first `still` steps."""
    points = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    n = len(points)
    arms = points[:, None] - points
    near = np.abs(arms).sum(axis=2) == 1
    Fs, Hs = [], []
    for k in np.maximum(np.arange(steps), still):
        inflow = near * 0.25 * np.maximum(arms @ [np.cos(k), np.sin(k)][: len(shape)], 0)
        Fs.append(inflow + np.diag(0.7 - inflow.sum(axis=1)))
        sites = np.random.default_rng(k).integers(n, size=n // 8)
        Hs.append(0.7 * np.eye(n)[sites] + 0.3 * np.eye(n)[near[sites].argmax(axis=1)])
    y = np.random.default_rng(0).normal(size=(steps, n // 8)) * 0.5
    y[-2, ::3] = np.nan
    kernel = {"kernel": "matern32", "length": length}
    case = {
        "model": {"F": write_steps("F", Fs[:-1]), "coordinates": points},
        "process_noise": {"variance": 0.1} | kernel,
        "initial": {"variance": 1.0} | kernel,
        "observations": {"H": write_steps("H", Hs), "variance": 0.05, "values": y},
    }
    C = dense.matern32(points, length)
    noises = (lambda k: 0.1 * C), (lambda k: 0.05 * np.eye(n // 8))
    return case, varying.linear(Fs.__getitem__, noises[0], Hs.__getitem__, noises[1], np.zeros(n), C, y)


LOCAL = {
    "banded": ((80,), {"bandwidth": 10}),
    "windows": ((14, 14), {"tile": 16, "patch": 49, "collar": 3, "halo": 6}),
    "levels": ((14, 14), {"tile": 16, "levels": 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", LOCAL)
def test_local_methods_follow_moving_sensors_on_any_ranks_and_across_a_resume(method, ranks, tmp_path):
    shape, keys = LOCAL[method]
    case, expected = turning(shape)
    case = changed(case, filter=keys, output={"smooth": True, "samples": 2})
    result = dkf_mpi.run(case)
    assert_near_optimal(result, expected, 0.005, 0.02)
    assert_near_optimal(result.smoothed, expected.smoothed, 0.005, 0.02)
    assert result.summary["filter"].items() >= keys.items()
    ranks(2, rerun, case, tmp_path / "out", steps=2)
    resumed = ranks(3, dkf_mpi.run, case, tmp_path / "out", resume=True)
    assert_same_smoothed(resumed, result, 1e-8)
    np.testing.assert_allclose(resumed.samples, result.samples, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"method": "exact"}, {"bandwidth": 8}, {"levels": 1, "tile": 8, "collar": 8}])
def test_the_pause_ends_when_the_model_first_changes(keys):
    case, expected = turning((24,), steps=54, still=50)
    estimator = dkf_mpi.Filter(changed(case, filter=keys, observations__values=None))
    paused = []
    for k, row in enumerate(case["observations"]["values"]):
        if k:
            estimator.predict()
        estimator.update(row)
        paused.append(estimator._filter.steady.reached)
        np.testing.assert_allclose(estimator.variance, expected.variance[k], rtol=1e-3)
    assert paused[50] and not paused[51]
    with pytest.raises(InputError, match=r"F_53.mtx"):
        estimator.predict()


def test_widths_are_measured_on_a_changing_model():
    case, expected = turning((16, 16))
    result = dkf_mpi.run(changed(case, filter__method="tiled"))
    assert "measured" in result.summary["reason"]
    assert_near_optimal(result, expected, 0.005, 0.02)


def test_a_forecast_made_before_the_next_step_was_known_is_made_again():
    case, expected = turning((14, 14))
    case = changed(case, filter=LOCAL["windows"][1])
    Path("F_02.mtx").rename("later")
    dkf_mpi.run(changed(case, observations__values=case["observations"]["values"][:3]), "out")
    Path("later").rename("F_02.mtx")
    resumed = dkf_mpi.run(case, "out", resume=True)
    np.testing.assert_allclose(resumed.variance, expected.variance, rtol=0.02)


def test_a_resume_notices_a_change_in_the_steps_done_only():
    case, _ = turning((16,))
    dkf_mpi.run(case, "out", steps=3)
    Path("F_03.mtx").write_bytes(Path("F_00.mtx").read_bytes())
    Path("H_02.mtx").rename("kept")
    Path("H_02.mtx").write_bytes(Path("H_00.mtx").read_bytes())
    with pytest.raises(InputError, match=r"step 2 of observations.H .* has changed"):
        dkf_mpi.run(case, "out", resume=True)
    Path("kept").replace("H_02.mtx")
    assert_same(dkf_mpi.run(case, "out", resume=True), dkf_mpi.run(case), 1e-12)


@pytest.mark.slow
def test_a_twin_is_calibrated_and_simulate_and_fit_agree_with_it():
    case, _ = turning((16,), steps=60)
    np.save("nodes.npy", case["model"]["coordinates"])
    case = changed(case, model__coordinates="nodes.npy", observations__values=None, twin={"steps": 60})
    del case["observations"]["values"]
    twin = dkf_mpi.run(case)
    assert twin.summary["rmse"] == pytest.approx(twin.summary["spread"], rel=0.1)
    write_case(Path("case.toml"), case)
    assert "H" not in facts(called("simulate", "case.toml", "-o", "drawn", "--json"))["files"]
    assert_same(dkf_mpi.run(changed(case, observations__values="drawn/y.csv", twin=None)), twin, 1e-10)
    fitted = facts(called("fit", "case.toml", "--free", "process_noise.variance", "--set=twin.steps=8", "--json"))
    best = dkf_mpi.run(
        changed(
            case,
            observations__values="drawn/y.csv",
            process_noise__variance=fitted["parameters"]["process_noise.variance"],
        )
    )
    assert fitted["loglikelihood"] == pytest.approx(best.loglikelihood[:8].sum())
    assert fitted["loglikelihood"] >= twin.loglikelihood[:8].sum()


@pytest.mark.parametrize("keys", [{"method": "exact"}, {"bandwidth": 31}])
def test_innovations_validation_and_the_forecast_use_each_step_s_model(keys, ranks):
    case, _ = turning((32,))
    y = case["observations"]["values"][:4].copy()
    case = changed(case, observations__values=y, filter=keys, validation={"stations": [1]}, output={"forecast": 1})
    result = ranks(2, dkf_mpi.run, case, Path("out").absolute())
    F, H = ([scipy.io.mmread(path).toarray() for path in sorted(Path().glob(f"{name}_*"))] for name in "FH")
    used = np.vstack([np.where(np.arange(4) == 1, np.nan, y), np.full(4, np.nan)])
    C = dense.matern32(case["model"]["coordinates"], 2.0)
    expected = varying.linear(
        F.__getitem__, lambda k: 0.1 * C, H.__getitem__, lambda k: 0.05 * np.eye(4), np.zeros(32), C, used
    )
    np.testing.assert_allclose(result.forecast.mean, expected.mean[4:], atol=1e-9)
    with h5py.File(result.path) as file:
        for k in (1, 2):
            np.testing.assert_allclose(file["innovation"][k], y[k] - H[k] @ F[k - 1] @ expected.mean[k - 1], atol=1e-9)
            assert file["validation/mean"][k, 0] == pytest.approx(H[k][1] @ expected.mean[k])
            assert file["validation/variance"][k, 0] == pytest.approx(H[k][1] @ expected.covariance[k] @ H[k][1] + 0.05)


def test_a_large_ensemble_comes_near():
    case, expected = turning((16,))
    assert_near_optimal(dkf_mpi.run(changed(case, filter={"members": 400})), expected, 0.1, 0.1)


def test_what_does_not_change_is_not_evaluated_again(monkeypatch):
    case, _ = turning((14, 14), steps=4)
    estimator = dkf_mpi.Filter(changed(case, filter=LOCAL["levels"][1]))
    monkeypatch.setattr("dkf_mpi.models.covariance.Kernel.block", None)
    monkeypatch.setattr("dkf_mpi.parallel.halo.Halo.__init__", None)
    for row in case["observations"]["values"][:3]:
        assert np.isfinite(estimator.update(row))
        estimator.predict()


def fails_on_rank_1(k):
    from mpi4py import MPI

    return np.eye(16) * (np.nan if (k, MPI.COMM_WORLD.rank) == (2, 1) else 0.5)


def test_a_function_that_fails_on_one_rank_stops_all(ranks):
    case, _ = turning((16,))
    with pytest.raises(InputError, match=r"step 2: model.F \(for k = 2\): nan at row 0"):
        ranks(2, dkf_mpi.run, changed(case, model__F=fails_on_rank_1))


@pytest.mark.parametrize(
    ("keys", "damage", "message"),
    [
        ({}, Path("F_02.mtx").unlink, r"step 2: model.F: .*F_02.mtx"),
        ({}, Path("H_04.mtx").unlink, r"step 4: observations.H: .*H_04.mtx"),
        ({}, partial(write_steps, "F", [np.eye(16), np.eye(15)]), r"step 1: .*F_01.mtx\): it is 15 × 15"),
        ({"output__forecast": 1}, None, r"step 4: model.F: .*F_04.mtx"),
        ({"model__F": lambda k: np.eye(16) * (1 / (3 - k))}, None, r"step 3: model.F: .*ZeroDivisionError"),
        ({"model__F": lambda k: np.eye(16) * np.random.default_rng().random()}, None, "depend on k alone"),
        ({"filter": {"localization": 2.0}}, None, "sensors that stay"),
        ({"filter": {"method": "consensus", "network": {"kind": "ring"}}}, None, "a model that does not change"),
        ({"baseline": {"kind": "mean"}}, None, r"\[baseline\] needs sensors that stay"),
    ],
)
def test_bad_steps_are_named_before_the_run(keys, damage, message):
    case, _ = turning((16,))
    if damage:
        damage()
    with pytest.raises(InputError, match=message):
        dkf_mpi.run(changed(case, **keys), "out")
    assert not Path("out/result.h5").exists()


def test_a_filter_by_hand_goes_on_past_the_surveyed_steps_within_their_pattern():
    F = lambda k: np.array([[0.5 + k / 1000, 0.1 * (k == 104)], [0, 0.5]])  # noqa: E731
    noise = {"variance": 1.0}
    case = {"model": {"F": F}, "process_noise": noise, "initial": noise, "observations": noise | {"H": [[0, 1.0]]}}
    estimator = dkf_mpi.Filter(case)
    for _ in range(103):
        estimator.predict()
    before = estimator.variance[0]
    estimator.predict()
    assert estimator.variance[0] == pytest.approx(0.603**2 * before + 1)
    with pytest.raises(InputError, match=r"step 104 has entries .* twin.steps"):
        estimator.predict()
