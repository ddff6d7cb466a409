"""Several named fields on each node."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from support import dense
from support.cases import assert_same, changed, rerun

import dkf_mpi
from dkf_mpi import InputError


def coupled(shape, unit=1.0, implicit=False, steps=4):
    """Two fields that feed each other, of which the first is observed. The second is measured in `unit`s."""
    points = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    n = len(points)
    near = sp.csr_array(np.abs(points[:, None] - points).sum(axis=2) == 1) * 1.0
    spread = (near - sp.diags_array(near.sum(axis=1))) * 0.15
    one = sp.eye_array(n)
    F = sp.block_array([[0.9 * one + spread, 0.3 / unit * one], [-0.2 * unit * one, 0.8 * one + spread]])
    rng = np.random.default_rng(1)
    sites = rng.permutation(n)[: n // 4]
    noise = {"kernel": "matern32", "length": 2.0}
    E = sp.block_array([[one - spread, 0.1 / unit * one], [None, one - spread]]) if implicit else None
    return {
        "model": {"F": F, "E": E, "fields": ["a", "b"], "coordinates": points},
        "process_noise": noise | {"variance": 0.1, "fields": {"b": {"variance": 0.05 * unit**2, "length": 1.0}}},
        "initial": noise | {"variance": [1.0, unit**2], "mean": [0.5, unit]},
        "observations": {"stations": points[sites], "field": "a", "variance": 0.05}
        | {"values": rng.normal(size=(steps, len(sites)))},
    }


def by_definition(case):
    points = case["model"]["coordinates"]
    H = np.all(case["observations"]["stations"][:, None] == points, axis=2) * 1.0
    wide, narrow = dense.matern32(points, 2.0), dense.matern32(points, 1.0)
    return dense.kalman(
        case["model"]["F"].toarray(),
        scipy.linalg.block_diag(0.1 * wide, 0.05 * narrow),
        np.hstack([H, 0 * H]),
        0.05 * np.eye(len(H)),
        np.repeat([0.5, 1.0], len(points)),
        scipy.linalg.block_diag(wide, wide),
        case["observations"]["values"],
    )


def assert_each_field_near(result, expected, excess=0.005, calibration=0.02):
    for field in np.split(np.arange(result.mean.shape[1]), 2):
        variance = expected.variance[:, field].mean()
        assert np.mean((result.mean - expected.mean)[:, field] ** 2) / variance < excess
        assert abs(result.variance[:, field].mean() / variance - 1) < calibration


LOCAL = {
    "banded": ((60,), {"method": "banded", "bandwidth": 16}),
    "windows": ((12, 12), {"tile": 16, "patch": 36, "collar": 3, "halo": 6}),
    "levels": ((12, 12), {"tile": 16, "levels": 3}),
}


def test_exact_equals_the_dense_filter():
    case = coupled((4, 5))
    assert_same(dkf_mpi.run(case), by_definition(case), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", LOCAL)
def test_local_methods_are_near_optimal_in_any_units_and_on_any_ranks(method, ranks):
    """The unit is a power of two, since the levels magnify any other rounding to 1e-8."""
    shape, keys = LOCAL[method]
    case = changed(coupled(shape), filter=keys)
    result = rerun(case)
    assert_each_field_near(result, by_definition(case))
    scaled = ranks(3, dkf_mpi.run, changed(coupled(shape, 2.0**20), filter=keys))
    units = np.repeat([1, 2.0**20], np.prod(shape))
    np.testing.assert_allclose(scaled.mean / units, result.mean, atol=1e-8)
    np.testing.assert_allclose(scaled.variance / units**2, result.variance, atol=1e-8)


def test_an_implicit_model_with_levels_does_not_depend_on_the_units():
    plain, scaled = (
        dkf_mpi.run(changed(coupled((8, 8), unit, implicit=True), filter={"tile": 8, "levels": 2, "collar": 1}))
        for unit in (1.0, 2.0**-20)
    )
    np.testing.assert_allclose(scaled.mean / np.repeat([1, 2.0**-20], 64), plain.mean, atol=1e-8)


@pytest.mark.slow
def test_the_method_and_its_widths_are_chosen_by_the_nodes():
    plain, scaled = (dkf_mpi.run(coupled((800,), unit, steps=1)).summary["filter"] for unit in (1.0, 2.0**-20))
    assert plain == scaled
    assert plain["method"] == "banded"
    assert plain["bandwidth"] <= 32


def test_independent_fields_on_a_grid_are_read_by_name_or_in_sum():
    Path("stations.csv").write_text("id,x,field\nA,1,\nB,3,slow\nC,4,fast\n")
    y = np.random.default_rng(0).normal(size=(3, 3))
    case = {
        "model": {"kind": "grid", "shape": 5, "fields": {"slow": {"decay": 0.1}, "fast": {"decay": 0.6}}},
        "process_noise": {"matrix": 0.2 * np.eye(5) + 0.1},
        "initial": {"variance": np.arange(1.0, 11), "fields": {"fast": {"formula": "x"}}},
        "observations": {"stations": "stations.csv", "field": "slow + fast", "variance": 0.1, "values": y},
    }
    H = np.zeros((3, 10))
    H[[0, 0, 1, 2], [1, 6, 3, 9]] = 1
    F, Q = np.diag(np.repeat([0.9, 0.4], 5)), np.kron(np.eye(2), 0.2 * np.eye(5) + 0.1)
    expected = dense.kalman(F, Q, H, 0.1 * np.eye(3), np.r_[np.zeros(5), 0:5], np.diag(np.arange(1.0, 11)), y)
    assert_same(dkf_mpi.run(case, "out"), expected, 1e-10)


def test_a_twin_draws_the_fields_apart_and_observes_the_named_one():
    case = {
        "model": {"kind": "grid", "shape": 300, "fields": ["a", "b"]},
        "process_noise": {"variance": 0.1},
        "initial": {"variance": 1.0, "kernel": "exponential", "length": 0.01},
        "observations": {"fraction": 1.0, "field": "b", "variance": 1.0},
        "twin": {"steps": 1},
    }
    result = dkf_mpi.run(case)
    np.testing.assert_allclose(result.variance[0], np.repeat([1, 0.5], 300))
    assert abs(np.corrcoef(result.truth.reshape(2, -1))[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model__fields": ["a", "b", "c"]}, "40 states do not divide into 3 fields"),
        ({"model__fields": ["a", "a"]}, "its own name"),
        ({"model__coordinates": np.arange(40.0)}, "40 rows of 1 coordinates for 20 nodes"),
        ({"observations__field": "c"}, "'c' is no field"),
        ({"initial__fields": {"c": {"variance": 1.0}}}, "initial.fields.c: model.fields names no such"),
        ({"initial__fields": {"a": {"lenght": 1.0}}}, "initial.fields.a: lenght: unknown key"),
        ({"initial__variance": [1.0] * 7}, "7 values for 40 states"),
    ],
)
def test_bad_fields_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        dkf_mpi.run(changed(coupled((4, 5)), **keys))
