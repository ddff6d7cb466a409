"""Sums of kernels and of fields, anisotropy, covariates, several cycles and transforms, as keys of a case."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import dkf_mpi
from dkf_mpi.errors import InputError
from dkf_mpi.models.transform import Transform

PLACES = np.random.default_rng(1).uniform(0, 10, (7, 2))
DISTANCE = cdist(PLACES, PLACES)


def case_of(values, **sections):
    return {
        "model": {"F": 0.0 * np.eye(7), "coordinates": PLACES},
        "process_noise": {"variance": 1.0},
        "initial": {"variance": 1.0},
        "observations": {"H": np.eye(7), "variance": 0.1, "values": values},
    } | sections


def test_kernels_add_up_and_reach_farther_along_their_angle():
    long = {"variance": 2.0, "kernel": "exponential", "length": 3.0, "aspect": 4.0, "angle": 90.0}
    initial = long | {"plus": [{"variance": 0.5, "kernel": "gaussian", "length": 1.0}, {"variance": 0.25}]}
    result = dkf_mpi.run(case_of(np.full((1, 7), np.nan), initial=initial))
    stretched = cdist(PLACES * [2, 0.5], PLACES * [2, 0.5])
    expected = 2 * np.exp(-stretched / 3) + 0.5 * np.exp(-(DISTANCE**2) / 2) + 0.25 * np.eye(7)
    assert result.covariance().toarray() == pytest.approx(expected)


def test_the_total_of_fields_is_that_of_a_regression_on_all_readings():
    values = np.random.default_rng(2).normal(size=(4, 7))
    kernel = {"kernel": "exponential", "length": 4.0}
    case = case_of(
        values,
        model={"coordinates": PLACES, "total": "both", "fields": {"weather": {"F": 0.6}, "site": {"F": 1.0}}},
        process_noise={"fields": {"weather": kernel | {"variance": 0.64}, "site": {"variance": 0.0}}},
        initial={"fields": {"weather": kernel | {"variance": 1.0}, "site": {"variance": 0.3}}},
        observations={"stations": PLACES, "field": "both", "variance": 0.1, "values": values},
    )
    result = dkf_mpi.run(case)
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    joint = np.kron(0.6**lags, np.exp(-DISTANCE / 4)) + np.kron(np.ones((4, 4)), 0.3 * np.eye(7))
    gain = np.linalg.solve(joint + 0.1 * np.eye(28), joint).T
    assert result.mean[-1, :7] == pytest.approx((gain @ values.ravel())[-7:])
    assert result.variance[-1, :7] == pytest.approx((joint - gain @ joint).diagonal()[-7:])


def test_a_baseline_finds_covariates_and_two_cycles():
    height = np.array([0.0, 300, 120, 800, 50, 410, 600])
    days = np.arange(120) / 8
    in_time = 2 * np.sin(2 * np.pi * days) + np.cos(2 * np.pi * days / 7)
    truth = 15 - 0.006 * height + in_time[:, None]
    values = pd.DataFrame(truth, pd.date_range("2020-01-01", periods=120, freq="3h"))
    values[3] = np.nan
    baseline = {"kind": "seasonal", "period": [1.0, 7.0], "covariates": [height]}
    result = dkf_mpi.run(case_of(values, baseline=baseline))
    assert result.mean[:, 3] == pytest.approx(truth[:, 3])


def test_a_transformed_case_is_the_plain_one_on_that_scale_brought_back():
    logs = np.random.default_rng(3).normal(size=(5, 7))
    extra = {"validation": {"stations": [2]}, "output": {"smooth": True}}
    plain = dkf_mpi.run(case_of(logs, baseline={}, **extra))
    result = dkf_mpi.run(case_of(np.exp(logs) - 1, baseline={"transform": "log", "shift": 1.0}, **extra))
    expected = np.exp(plain.smoothed.mean + (plain.smoothed.variance + 0.1) / 2) - 1
    assert result.smoothed.mean == pytest.approx(expected)
    assert result.dataset("validation/mean")[:, 0] == pytest.approx(result.mean[:, 2])
    assert result.loglikelihood == pytest.approx(plain.loglikelihood)


@pytest.mark.parametrize("kind", ["sqrt", "log"])
@pytest.mark.parametrize("mean", [-0.5, 0.3, 3.0])
def test_moments_in_the_readings_units_are_those_of_quadrature(kind, mean):
    transform = Transform(kind, shift=0.2)
    z = np.linspace(-10, 10, 20_001)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    readings = transform.inverse(mean + 0.7 * z)
    first = weights @ readings
    found = transform.of_reading(np.array(mean), np.array(0.49))
    assert found == pytest.approx((first, weights @ (readings - first) ** 2), rel=1e-6)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"baseline": {"transform": "log"}}, "cannot take the 0 at step 0.*baseline.shift"),
        ({"baseline": {"transform": "sqrt"}, "output": {"summaries": np.ones((1, 7))}}, "summaries do not go with"),
        ({"baseline": {"shift": 1.0}}, "shift belongs to a transform"),
        ({"baseline": {"covariates": [np.ones(7)]}}, "covariates.0: it is the same everywhere"),
        ({"initial": {"variance": 1.0, "aspect": 2.0}}, "aspect and angle belong to a kernel"),
        ({"initial": {"variance": 1.0, "plus": [{"varaince": 1.0}]}}, "initial.plus.0.*Did you mean variance"),
        ({"model": {"F": np.eye(7), "total": "all"}}, "model.total: it names the sum of model.fields"),
    ],
)
def test_keys_that_cannot_serve_are_refused(sections, message):
    with pytest.raises(InputError, match=message):
        dkf_mpi.run(case_of(np.arange(14.0).reshape(2, 7), **sections))
