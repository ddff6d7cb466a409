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
