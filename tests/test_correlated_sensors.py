"""Sensors that share their noise: in the localized ensemble, in validation and at the gate."""

import numpy as np
import pytest
import scipy.linalg
from support import dense
from support.cases import as_case, assert_same, changed, field, members_of
from support.dense import gaspari_cohn

from dkf_mpi import Filter, run

SITES = np.array([3, 25, 4, 14, 14, 29, 9])
#: a group of three that is spread out, twins at one place, and two sensors on their own
NOISE = 0.02 * scipy.linalg.block_diag([[1, 0.9, 0.5], [0.9, 2, 0.3], [0.5, 0.3, 1]], [[1, 0.8], [0.8, 3]], 1, 1)


def localized(boundary="neumann", count=7, **keys):
    values = np.random.default_rng(0).normal(size=(3, 7))
    values[1, [1, 3]] = values[2, :3] = np.nan
    return {
        "model": {"kind": "grid", "shape": [30], "boundary": boundary},
        "process_noise": {"variance": 1.0},
        "initial": {"variance": 1.0},
        "observations": {"H": np.eye(30)[SITES[:count]], "matrix": NOISE[:count, :count], "values": values[:, :count]},
        "filter": {"localization": 1.5} | keys,
    }


def test_a_large_localized_ensemble_approaches_exact():
    found, exact = run(localized(members=2000)), run(localized(method="exact"))
    assert np.abs((found.mean - exact.mean) / np.sqrt(exact.variance))[:, SITES].max() < 0.15
    np.testing.assert_allclose(found.variance, exact.variance, 0.15)
    np.testing.assert_allclose(found.loglikelihood, exact.loglikelihood, atol=0.4)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_a_group_gets_the_kalman_update_of_the_tapered_covariance(boundary):
    case = localized(boundary, count=3, members=9, localization=3.0)
    estimator, y, H = Filter(case), np.array([1.0, -0.5, 0.3]), case["observations"]["H"]
    before = members_of(estimator)
    apart = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    S = np.cov(before) * gaspari_cohn((np.minimum(apart, 30 - apart) if boundary == "periodic" else apart) / 5.46)
    total, innovation = H @ S @ H.T + NOISE[:3, :3], y - H @ before.mean(axis=1)
    density = np.linalg.slogdet(2 * np.pi * total)[1] + innovation @ np.linalg.solve(total, innovation)
    assert estimator.update(y) == pytest.approx(-density / 2)
    np.testing.assert_allclose(estimator.mean, S @ H.T @ np.linalg.solve(total, innovation), atol=1e-10)


@pytest.mark.parametrize("count", [3, pytest.param(7, marks=pytest.mark.slow)])
def test_the_localized_ensemble_is_the_same_on_any_ranks(ranks, count):
    case = localized("periodic", members=10, inflation=1.1)
    assert_same(ranks(count, run, case), run(case), 1e-9)


def shared_system():
    rng = np.random.default_rng(2)
    points = np.arange(6.0)[:, None]
    H = np.vstack([np.eye(6)[[0, 1, 2, 4]], [0, 0, 0.5, 0.5, 0, 0]])
    y = rng.normal(size=(4, 5))
    y[1, 0] = y[2, [0, 2, 4]] = np.nan
    R = dense.matern32(points[:5], 4.0) + 0.1 * np.eye(5)
    Q = dense.matern32(points, 3.0)
    return {"F": 0.5 * np.eye(6), "Q": Q, "H": H, "R": R, "S": Q / 0.75, "mean": np.zeros(6), "y": y}


def true_validation_variance(system, withheld):
    """The estimate is linear in the readings, whose joint covariance the model gives."""
    steps, count = system["y"].shape
    lag = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    joint = np.kron(0.5**lag, system["H"] @ system["S"] @ system["H"].T) + np.kron(np.eye(steps), system["R"])
    used = (~np.isnan(system["y"]) & ~np.isin(np.arange(count), withheld)).ravel()
    errors = []
    for unit in np.eye(steps * count):
        mean = dense.kalman(**system | {"y": np.where(used, unit, np.nan).reshape(steps, count)}).mean
        errors.append((mean @ system["H"].T - unit.reshape(steps, count))[:, withheld])
    return np.einsum("ikw,ij,jkw->kw", errors, joint, errors)


VALIDATED = {
    "exact": ({}, 1e-9),
    "banded": ({"bandwidth": 5}, 1e-9),
    "tiled": ({"tile": 3, "patch": 6, "collar": 6, "halo": 7}, 1e-7),
    "reduced": ({"basis": np.eye(6)}, 1e-7),
    "consensus": ({"network": {"kind": "ring"}, "agents": [[sensor, "a"] for sensor in range(5)]}, 1e-7),
    "ensemble": ({"members": 1500}, 0.15),
}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("method", VALIDATED)
def test_a_withheld_readings_variance_is_that_of_its_error(ranks, method, count):
    system, (keys, tolerance) = shared_system(), VALIDATED[method]
    result = ranks(count, run, as_case(system, method=method, **keys) | {"validation": {"stations": [1, 3]}})
    np.testing.assert_allclose(
        result.dataset("validation/variance"), true_validation_variance(system, [1, 3]), tolerance
    )


@pytest.mark.parametrize("stationary", [False, True])
def test_saved_gains_validate_alike(ranks, tmp_path, stationary):
    system = shared_system()
    system["y"] = np.nan_to_num(np.vstack([system["y"]] * 3))
    case = as_case(system, basis=np.eye(6), stationary=stationary) | {"validation": {"stations": [1, 3]}}
    designed = run(case, "gains").dataset("validation/variance")
    np.testing.assert_allclose(designed[-1], true_validation_variance(system, [1, 3])[-1], 1e-6)
    replayed = ranks(2, run, changed(case, filter={"method": "reduced", "gains": str(tmp_path / "gains")}))
    np.testing.assert_allclose(replayed.dataset("validation/variance"), designed, 1e-9)


def test_a_rejected_reading_counts_as_a_gap_for_those_that_share_its_noise():
    system = shared_system()
    results = []
    for value in (100.0, np.nan):
        system["y"][3, 2] = value
        results.append(run(changed(as_case(system), validation={"stations": [1]}, observations__gate=6.0)))
    assert results[0].summary["rejected"] == 1
    assert_same(*results, 1e-12)
    np.testing.assert_allclose(*(result.dataset("validation/variance") for result in results), 1e-12)


@pytest.mark.slow
def test_in_a_twin_the_intervals_and_the_gate_keep_their_rates():
    noise = {"fraction": 1.0, "variance": 1.0, "kernel": "exponential", "length": 10.0, "gate": 2.576}
    case = changed(field([20], length=8.0, steps=600, dropout=0.1), observations=noise, validation={"fraction": 0.3})
    summary = run(case).summary
    assert summary["validation"]["coverage"] == pytest.approx(0.95, abs=0.015)
    assert summary["rejected"] / summary["observed"] == pytest.approx(0.01, abs=0.005)
