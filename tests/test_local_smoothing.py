"""The backward pass of banded and tiled, with their summaries, samples and forecasts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import as_case, changed, field, implicit_system, random_system, shared
from support.plates import Plate
from support.rails import Rail

from dkf_mpi import run


def all_seeing(scheme, n):
    """Keys under which a scheme approximates nothing, and the digits that it then keeps."""
    return {
        "banded": ({"method": "banded", "bandwidth": n}, 1e-8),
        "windows": ({"method": "tiled", "tile": 5, "patch": 10, "collar": n, "halo": n + 1}, 1e-8),
        "levels": ({"method": "tiled", "tile": 6, "levels": 2, "collar": n, "halo": 9 * n}, 3e-6),
    }[scheme]


def assert_moments(found, expected, tolerance):
    np.testing.assert_allclose(found.mean, expected.mean, tolerance, tolerance)
    np.testing.assert_allclose(found.variance, expected.variance, tolerance, tolerance)


def assert_same_outputs(found, expected, tolerance):
    assert_moments(found.smoothed, expected.smoothed, tolerance)
    assert_moments(found.summaries, expected.summaries, tolerance)
    assert_moments(found.smoothed.summaries, expected.smoothed.summaries, tolerance)
    np.testing.assert_allclose(found.samples, expected.samples, tolerance, tolerance)


def everything(n):
    regions = np.array([np.ones(n), np.arange(n) < n // 3, np.arange(n) % 7 == 0])
    return {"smooth": True, "samples": 2, "summaries": regions / regions.sum(axis=1, keepdims=True)}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["banded", "windows", "levels"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), n=st.integers(25, 45), count=st.sampled_from([1, 2, 3]), implicit=st.booleans())
def test_without_approximation_it_is_the_dense_smoother(ranks, scheme, seed, n, count, implicit):
    system = (implicit_system if implicit else random_system)(seed, n)
    system["F"] += 0.1 * np.eye(n, k=1)
    if scheme == "levels":
        system["H"][seed % 5] = np.random.default_rng(seed).normal(size=n)
    keys, tolerance = all_seeing(scheme, n)
    case = changed(as_case(system, **keys), output=everything(n))
    result = ranks(count, run, case)
    assert_moments(result.smoothed, dense.smoother(**system), tolerance)
    assert_same_outputs(result, run(changed(case, filter={"method": "exact"})), tolerance)


NARROW = {
    "banded": ([150], {"method": "banded", "bandwidth": 10}),
    "windows": ([18, 18], {"method": "tiled", "tile": 9, "patch": 36, "collar": 3, "halo": 6}),
    "levels": ([20, 20], {"method": "tiled", "tile": 16, "levels": 3, "collar": 1, "halo": 4}),
}


@pytest.mark.parametrize("scheme", NARROW)
def test_results_do_not_depend_on_the_ranks(ranks, scheme):
    shape, keys = NARROW[scheme]
    case = field(shape, 2.0, 0.1, steps=3, velocity=[0.1] * len(shape))
    case = changed(case, filter=keys, output=everything(np.prod(shape)))
    assert_same_outputs(ranks(3, run, case), run(case), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plate", "rail"])
def test_the_references_equal_the_exact_smoother(name):
    if name == "plate":
        reference = Plate(20, "matern32", 6, 0.1, steps=3, forecast=2)
    else:
        reference = Rail(shared("data/rail"), 1357, dt=100.0, steps=2, forecast=1)
    assert np.max(reference.exact.estimate_errors(run(reference.case(method="exact")))) < 1e-7
