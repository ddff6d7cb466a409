"""The backward pass of banded and tiled, with their summaries, samples and forecasts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import as_case, changed, field, implicit_system, random_system, rerun, shared
from support.plates import Plate
from support.rails import Rail
from support.regression import region_errors, state_errors
from test_outputs import interrupted

from dkf_mpi import run
from dkf_mpi.filters.backward import TwoFilterRecursion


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
@settings(max_examples=4)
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
    "messages": (
        [20, 20],
        {"method": "tiled", "ring": 2, "tile": 25, "block": 6, "patch": 100, "collar": 1, "halo": 3},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", NARROW)
def test_results_do_not_depend_on_the_ranks(ranks, scheme):
    shape, keys = NARROW[scheme]
    case = field(shape, 2.0, 0.1, steps=3, velocity=[0.1] * len(shape))
    case = changed(case, filter=keys, output=everything(np.prod(shape)))
    assert_same_outputs(ranks(3, run, case), rerun(case), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plate", "rail"])
def test_the_references_equal_the_exact_smoother(name):
    if name == "plate":
        reference = Plate(20, "matern32", 6, 0.1, steps=3, forecast=2)
    else:
        reference = Rail(shared("data/rail"), 1357, dt=100.0, steps=2, forecast=1)
    assert np.max(reference.exact.estimate_errors(run(reference.case(method="exact")))) < 1e-7


def small(scheme, **keys):
    shape, widths = NARROW[scheme]
    shape = [40] if len(shape) == 1 else [10, 10]
    widths = widths | {"levels": 2} if "levels" in widths else widths
    widths = widths | {"patch": 50} if "patch" in widths else widths
    return changed(field(shape, 2.0, 0.1, **keys), filter=widths, output=everything(np.prod(shape)))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", NARROW)
def test_the_pause_changes_nothing(monkeypatch, scheme):
    case = small(scheme, steps=30, dropout=0, decay=0.8, diffusion=0.02)
    paused = rerun(case)
    assert np.array_equal(paused.smoothed.variance[14], paused.smoothed.variance[16])
    monkeypatch.setattr(TwoFilterRecursion, "_repeats", lambda *_: False)
    assert_same_outputs(paused, rerun(case), 1e-7)


@pytest.mark.parametrize("scheme", NARROW)
def test_later_rows_without_readings_say_nothing(scheme):
    """The projection's own error must not count as information."""
    case = changed(small(scheme, steps=3), twin=None, output={"smooth": True})
    H = np.eye(np.prod(case["model"]["shape"]))[::7]
    values = np.full((3, len(H)), np.nan)
    values[0] = np.sin(np.arange(len(H)))
    result = run(changed(case, observations={"H": H, "variance": 0.04, "values": values}))
    assert_moments(result.smoothed, result, 1e-3 if scheme == "messages" else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "noise", "keys"),
    [
        (2, 0.1, {"collar": 3, "halo": 8, "patch": 144, "tile": 36}),
        (2, 1e-6, {"collar": 4, "halo": 10, "patch": 144, "tile": 36}),
        (12, 0.1, {"levels": 2, "collar": 1, "halo": 12}),
        (12, 1e-3, {"ring": 3, "collar": 2, "halo": 4, "patch": 144}),
    ],
    ids=["windows", "windows-with-little-noise", "levels", "messages-with-little-noise"],
)
def test_near_the_exact_smoother(length, noise, keys):
    case = field([24, 24], length, 0.05, steps=5, velocity=[0.1, -0.1])
    case = changed(case, process_noise__variance=noise, output=everything(576))
    found, exact = (run(changed(case, filter=each)) for each in (keys, {"method": "exact"}))
    filtered, smoothed = (
        np.array([*state_errors(local, best), region_errors(local.summaries, best.summaries)[0]])
        for local, best in ((found, exact), (found.smoothed, exact.smoothed))
    )
    # Where these widths are too narrow for the filter itself, the smoother may add little to its error.
    assert np.all(smoothed < np.maximum([0.005, 0.02, 0.1, 0.05], 1.25 * filtered)), (smoothed, filtered)
    assert np.mean((found.samples - exact.samples) ** 2) < 0.02 * exact.smoothed.variance.mean()


@pytest.mark.parametrize("inversion", ["dici", "jor"])
def test_an_iterative_filter_is_smoothed_directly(inversion):
    case = changed(small("banded", steps=2), model__shape=[12], output=everything(12), filter__bandwidth=2)
    case = changed(case, initial={"variance": 1.0}, process_noise={"variance": 0.1}, observations__variance=1.0)
    assert_same_outputs(run(changed(case, filter__inversion=inversion)), rerun(case), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "theta"), [("banded", 1), ("windows", 1), ("levels", 1), ("messages", 0)])
def test_a_stopped_backward_pass_resumes_on_other_ranks(ranks, tmp_path, scheme, theta):
    case = small(scheme, steps=4, theta=theta)
    assert not ranks(2, interrupted, case, tmp_path / "out", 2).complete
    assert_same_outputs(run(case, tmp_path / "out", resume=True), rerun(case), 1e-8)


@pytest.mark.slow
def test_measured_widths_serve_the_summaries():
    case = changed(field([200], 6, 0.05, steps=3), filter={"method": "banded"})
    summarised = changed(case, output={"summaries": everything(200)["summaries"], "smooth": True})
    found, exact = run(summarised), run(changed(summarised, filter={"method": "exact"}))
    assert found.summary["filter"]["bandwidth"] > run(case).summary["filter"]["bandwidth"]
    assert region_errors(found.smoothed.summaries, exact.smoothed.summaries)[0] < 0.05


@pytest.mark.slow
def test_a_ring_that_serves_only_the_filter_draws_a_warning(caplog):
    case = changed(field([20, 20], 10, 0.3, steps=1), filter={"ring": 3, "collar": 2, "halo": 4})
    case = changed(case, process_noise__kernel="exponential", initial__kernel="exponential")
    case = changed(case, locality={"excess": 0.002})
    run(case)
    assert "too small" not in caplog.text
    run(changed(case, output={"smooth": True}))
    assert "too small" in caplog.text
