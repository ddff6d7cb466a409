"""The covariance work pauses once it has converged, and resumes when the network changes."""

import numpy as np
import pytest
from support import dense
from support.cases import as_case, assert_same, random_system

from dkf_mpi import Filter, run

METHODS = {
    "exact": ({}, None),
    "banded": ({"bandwidth": 3, "ordering": "given"}, 3),
    "tiled": ({"tile": 5, "patch": 10, "collar": 30, "halo": 31}, None),
}


def system_with_an_outage():
    system = random_system(7, 24, steps=120)
    system["F"] = 0.7 * system["F"] + 0.05 * np.eye(24, k=1)
    system["y"] = np.nan_to_num(system["y"])
    system["y"][60:63, -1] = np.nan
    return system


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_pausing_changes_no_result(ranks, method):
    system, (keys, L) = system_with_an_outage(), METHODS[method]
    assert_same(ranks(3, run, as_case(system, method=method, **keys)), dense.kalman(**system, L=L), 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_it_pauses_and_resumes(method):
    system = system_with_an_outage()
    estimator, paused = Filter(as_case(system, method=method, **METHODS[method][0])), []
    for y, u in zip(system["y"], system["u"], strict=True):
        estimator.update(y)
        estimator.predict(u)
        paused.append(estimator._filter.steady.reached)
    assert [paused[step] for step in (3, 59, 60, 64, 119)] == [False, True, False, False, True]


def test_a_slow_drift_is_not_taken_for_convergence():
    case = {
        "model": {"F": [[1.0]]},
        "process_noise": {"variance": 1e-11},
        "initial": {"variance": 1.0},
        "observations": {"H": [[1]], "variance": 1.0, "values": np.full((300, 1), np.nan)},
    }
    assert run(case).variance[-1, 0] - 1 == pytest.approx(299e-11, rel=1e-3)


@pytest.mark.parametrize("keys", [{"method": "exact"}, {"method": "banded", "bandwidth": 1}], ids=["exact", "banded"])
def test_a_mode_that_grows_beneath_a_larger_variance_is_not_taken_for_rounding(keys):
    """The difference of the two states stays. Their sum grows from a noise of 1e-12."""
    system = {"F": np.eye(2) + 0.1, "Q": 1e-12 * np.eye(2), "H": np.eye(2), "R": np.eye(2), "mean": np.zeros(2)}
    system |= {"S": np.eye(2) - 0.5 + 1e-11 * np.eye(2), "y": np.full((80, 2), np.nan)}
    assert run(as_case(system, **keys)).variance[-1] == pytest.approx(dense.kalman(**system).variance[-1], rel=1e-3)
