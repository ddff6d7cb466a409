"""Sensors that share all their noise are refused with advice that works."""

import numpy as np
import pytest
from support import dense
from support.cases import assert_same, changed

from dkf_mpi import DkfError, run

X = np.array([0.0, 0.0, 2.0])
Y = np.array([[1.0, 1.2, 0.5], [0.3, 0.1, 0.4]])
CASE = {
    "model": {"kind": "grid", "shape": [3], "decay": 0.5},
    "process_noise": {"variance": 1.0},
    "initial": {"variance": 4 / 3},
    "observations": {"stations": X[:, None], "values": Y, "variance": 0.1, "kernel": "exponential", "length": 1.0},
}
FILTERS = {
    "exact": {},
    "banded": {"bandwidth": 2},
    "tiled": {"method": "tiled"},
    "reduced": {"basis": np.eye(3)},
    "stationary": {"basis": np.eye(3), "stationary": True},
    "consensus": {"network": {"kind": "ring"}, "agents": [[0, "a"], [1, "a"], [2, "a"]]},
    "ensemble": {"members": 10},
}


def expected(R):
    unit = np.eye(3)
    return dense.kalman(0.5 * unit, unit, unit[[0, 0, 2]], R, np.zeros(3), 4 / 3 * unit, Y)


@pytest.mark.parametrize("name", FILTERS)
def test_a_kernel_on_twins_asks_for_a_nugget(caplog, name):
    case = CASE | {"filter": FILTERS[name]}
    with pytest.raises(DkfError, match=r"observations\.nugget"):
        run(case)
    assert "sensors 0, 1 read one place" in caplog.text
    caplog.clear()
    result = run(changed(case, observations__nugget=0.1))
    assert result.complete and "one place" not in caplog.text
    if name not in ("stationary", "ensemble"):
        assert_same(result, expected(0.09 * np.exp(-np.abs(np.subtract.outer(X, X))) + 0.01 * np.eye(3)), 1e-8)


@pytest.mark.parametrize("name", ["exact", "banded"])
def test_a_smooth_kernel_on_close_sensors_asks_for_a_nugget(name):
    case = changed(CASE, filter=FILTERS[name], observations__kernel="gaussian", observations__length=1e9)
    case = changed(case, observations__stations=[[0.0], [1.0], [0.5]])
    with pytest.raises(DkfError, match=r"observations\.nugget"):
        run(changed(case, observations__values=[[1.0, 1.2, 0.5]]))
    assert run(changed(case, observations__nugget=0.1)).complete


@pytest.mark.parametrize("name", ["exact", "banded"])
def test_a_singular_matrix_asks_for_a_larger_diagonal(name):
    R = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    case = CASE | {"filter": FILTERS[name], "observations": {"stations": X[:, None], "values": Y, "matrix": R}}
    with pytest.raises(DkfError, match=r"diagonal of observations\.matrix"):
        run(case)
    assert_same(run(changed(case, observations__matrix=R + 0.1 * np.eye(3))), expected(R + 0.1 * np.eye(3)), 1e-8)
