"""Many steps of the exact filter and smoother in one call give what the steps give one by one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense, precise
from support.cases import as_case, assert_matches_dense, changed, field, implicit_system, random_system
from test_digits import GROWING, assert_keeps_digits, chain, readings, system

from dkf_mpi import NumericalError, open_result, run
from dkf_mpi.filters.exact.strides import StridingExact
from dkf_mpi.loop import steps


def long_system(seed, n, implicit=False, rows=40):
    return random_system(seed, n, steps=rows) | ({"E": implicit_system(seed, n)["E"]} if implicit else {})


@pytest.fixture
def taken(monkeypatch):
    """The lengths of the strides, forwards and backwards."""
    lengths = {"stride": [], "stride_back": []}

    def counted(name, means):
        method = getattr(StridingExact, name)

        def wrapped(*arguments):
            outcome = method(*arguments)
            lengths[name].append(len(means(outcome)))
            return outcome

        monkeypatch.setattr(StridingExact, name, wrapped)

    counted("stride", lambda outcome: outcome[1].means)
    counted("stride_back", lambda outcome: outcome[0])
    return lengths


def one_by_one(monkeypatch, *arguments):
    with monkeypatch.context() as patch:
        patch.setattr(steps, "_FEWEST_STEPS", 10**9)
        return run(*arguments)


def assert_same_datasets(found, expected):
    for name in expected.datasets:
        if expected.dataset(name).dtype.kind in "fi":
            np.testing.assert_allclose(found.dataset(name), expected.dataset(name), 1e-9, 1e-9, err_msg=name)


@pytest.mark.slow
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 45), implicit=st.booleans())
def test_any_drawn_system_equals_dense(seed, n, implicit):
    drawn = long_system(seed, n, implicit)
    result = run(changed(as_case(drawn), output={"smooth": True}))
    filtered, smoothed = dense.kalman(**drawn), dense.smoother(**drawn)
    for found, expected in ((result, filtered), (result.smoothed, smoothed)):
        np.testing.assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], 1e-8, 1e-8)
    np.testing.assert_allclose(result.loglikelihood, filtered.loglikelihood, 1e-8, 1e-8)


def test_strides_of_one_step_store_each_covariance(ranks):
    drawn = long_system(1, 2, rows=17)
    assert_matches_dense(ranks(3, run, as_case(drawn)), dense.kalman(**drawn))


def with_outliers():
    drawn = long_system(2, 7)
    drawn["y"] = np.abs(drawn["y"]) + 60 * (np.random.default_rng(0).random(drawn["y"].shape) < 0.05)
    return changed(as_case(drawn), observations__gate=4.0, output={"smooth": True})


PLATE = field([4, 5], fraction=0.3, steps=40)
CASES = {
    "gate": with_outliers(),
    "baseline": changed(with_outliers(), baseline={"transform": "sqrt"}, output__every=3, output__forecast=1),
    "twin": changed(PLATE, output={"smooth": True, "covariance_every": 11, "checkpoint_every": 7}),
    "implicit-twin": changed(PLATE, model__theta=1, output={"every": 0, "innovations": False}),
    "summaries": changed(PLATE, output={"summaries": np.ones((1, 20)), "every": 9}),
    "pause": changed(field([6], fraction=0.4, steps=90, dropout=0, decay=0.5), output={"smooth": True}),
    "sharp": changed(PLATE, observations__variance=1e-11),
}


@pytest.mark.parametrize("name", CASES)
def test_strides_leave_the_same_result_as_steps(monkeypatch, taken, name):
    expected = one_by_one(monkeypatch, CASES[name])
    assert not taken["stride"]
    result = run(CASES[name])
    assert_same_datasets(result, expected)
    rows = len(result.loglikelihood)
    assert sum(taken["stride"]) == rows
    assert sum(taken["stride_back"]) == rows * CASES[name].get("output", {}).get("smooth", False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["baseline", "twin", "pause"])
def test_a_run_in_strides_resumes_on_other_ranks(ranks, tmp_path, name):
    case, expected = CASES[name], run(CASES[name])
    assert_same_datasets(ranks(2, run, case), expected)
    ranks(3, run, case, tmp_path / "out", steps=23)
    ranks(2, run, case, tmp_path / "out", resume=True)
    assert_same_datasets(open_result("out"), expected)


HARD = {
    "vague-start": system(chain(3), [[1, 0, 0]], readings(30, 1), Q=0.1, S=1e24),
    "gap": system(2 * np.array(GROWING), [[1, 0]], readings(30, 1, slice(6, 20)), Q=0.1),
    "noise-free-sensor": system(chain(3), np.eye(3)[:2], readings(20, 2, slice(5, 8)), Q=0.5, R=[0, 1]),
    "sharp-twins-come-late": system(np.eye(2), [[1, 2]] * 2, 1e-5 * readings(16, 2, slice(12)), Q=1.0, R=1e-10),
}


@pytest.mark.parametrize("name", HARD)
def test_strides_give_way_where_digits_would_go(monkeypatch, taken, name):
    case = changed(as_case(HARD[name]), output={"smooth": True})
    result = run(case)
    assert sum(taken["stride"]) >= 8
    assert_keeps_digits(result, precise.kalman(**HARD[name]))
    expected = one_by_one(monkeypatch, case).smoothed
    np.testing.assert_allclose(result.smoothed.variance, expected.variance, 1e-7, 1e-100)
    assert np.all(np.abs(result.smoothed.mean - expected.mean) <= 1e-7 * np.sqrt(expected.variance) + 1e-12)


@pytest.mark.parametrize("twin", [False, True])
def test_an_overflow_names_its_step(monkeypatch, twin):
    case = changed(as_case(system([[1e12, 0], [0, 0.5]], [[0, 1]], readings(40, 1), S=[0, 1])), output={})
    case = changed(case, observations__values=None, twin={"steps": 40}) if twin else case
    messages = []
    for way in (run, lambda case: one_by_one(monkeypatch, case)):
        with pytest.raises(NumericalError, match=r"step \d+: .*overflowed") as caught:
            way(case)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_pause_ends_with_a_gap_and_misses_no_slow_drift():
    drawn = long_system(7, 5, rows=400)
    drawn["y"] = np.nan_to_num(drawn["y"])
    drawn["y"][200:203, -1] = np.nan
    result = run(changed(as_case(drawn), output={"smooth": True}))
    assert np.array_equal(result.variance[150], result.variance[199])
    np.testing.assert_allclose(result.variance, dense.kalman(**drawn).variance, 1e-10)
    drift = run(changed(as_case(system([[1]], [[1]], np.full((300, 1), np.nan), Q=1e-11)), output={}))
    assert drift.variance[-1, 0] - 1 == pytest.approx(299e-11, rel=1e-3)
