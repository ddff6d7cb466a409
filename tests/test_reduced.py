import subprocess
import sys

import h5py
import numpy as np
import pytest
from aalto import expected_errors
from hypothesis import given
from hypothesis import strategies as st
from support import dense
from support.cases import as_case, assert_same, changed, field, implicit_system, random_system

from dkf_mpi import InputError, OnlineFilter, open_result, run


def coarse_space(seed, n, count):
    rng = np.random.default_rng(seed)
    return {"basis": rng.normal(size=(n, count)), "gram": np.diag(rng.uniform(1, 3, n)) + 0.2}


def reduced(system, space, **keys):
    return as_case(system, method="reduced", basis=space["basis"], inner_product=space["gram"], **keys)


def resting(system):
    return system | {"mean": 0 * system["mean"], "B": None, "u": None}


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), n=st.integers(6, 30), coarse=st.integers(1, 6), count=st.sampled_from([1, 3]))
def test_equals_the_dense_recursion(ranks, seed, n, coarse, count):
    system, space = implicit_system(seed, n), coarse_space(seed, n, coarse)
    assert_same(ranks(count, run, reduced(system, space)), dense.reduced(**system, **space), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "n"), [(1, 20), (3, 20), (5, 3)])
def test_a_complete_basis_gives_the_exact_filter(ranks, count, n):
    system = random_system(1, n, steps=12)
    assert_same(ranks(count, run, reduced(system, coarse_space(1, n, n))), dense.kalman(**system), 1e-6)


@pytest.mark.parametrize("count", [1, 3])
def test_the_stationary_filter_equals_dense(ranks, count):
    system, space = resting(implicit_system(2, 20)), coarse_space(2, 20, 4)
    assert_same(
        ranks(count, run, reduced(system, space, stationary=True)), dense.stationary_reduced(**system, **space), 1e-6
    )


@pytest.mark.slow
def test_the_wave_example():
    """Squared errors in H¹₀ × L² after 2000 steps, from the stored lift and a dense prior covariance."""

    errors = expected_errors(5)
    np.testing.assert_allclose(errors["full"], [0.6497, 0.8122], atol=5e-4)
    np.testing.assert_allclose(errors["reduced"], [0.6501, 0.8127], atol=5e-4)
    np.testing.assert_allclose(errors["coarse model"], [0.6856, 0.8267], atol=5e-4)
    assert sum(errors["reduced"]) - sum(errors["full"]) == pytest.approx(9.1e-4, abs=1e-5)


@pytest.mark.parametrize("stationary", [False, True])
def test_saved_gains_serve_a_later_run_and_a_program(ranks, tmp_path, stationary):
    system, space = implicit_system(3, 15), coarse_space(3, 15, 4)
    ranks(3, run, reduced(system, space, stationary=stationary), tmp_path / "design")
    case = reduced(system | {"y": system["y"] * 2 + 1}, space, stationary=stationary)
    expected, later = run(case), changed(case, filter={"gains": tmp_path / "design"})
    assert_same(ranks(2, run, later), expected, 1e-10)
    run(later, "out", steps=2)
    assert_same(run(later, "out", resume=True), expected, 1e-10)
    online = OnlineFilter(open_result("design"))
    np.testing.assert_allclose([online.step(row) for row in case["observations"]["values"]], expected.loglikelihood)
    np.testing.assert_allclose(online.lift(), [expected.mean[-1], expected.variance[-1]])
    with h5py.File("design/result.h5") as file:
        departure = expected.mean[-1] - file["gains/prior_mean"][-1]
    np.testing.assert_allclose(online.coefficients, dense.projection(**space) @ departure)
    for keys, message in (
        ({"model__F": system["F"] / 2}, "model.F has changed"),
        ({"model__inputs": -system["u"]}, "row 0"),
    ):
        with pytest.raises(InputError, match=message):
            run(changed(later, **keys))


def test_gains_for_other_gaps_or_fewer_steps_are_refused():
    system = implicit_system(3, 15)
    run(reduced(system, coarse_space(3, 15, 4)), "design")
    with pytest.raises(InputError, match="other gaps"):
        OnlineFilter("design").step(np.full(8, np.nan))
    online = OnlineFilter("design")
    with pytest.raises(InputError, match="cover 4 steps"):
        [online.step(row) for row in [*system["y"], system["y"][0]]]


@pytest.mark.slow
def test_the_online_stage_needs_no_petsc():
    run(reduced(resting(implicit_system(3, 15)), coarse_space(3, 15, 4), stationary=True), "design")
    program = "import sys; sys.modules['petsc4py'] = None; import dkf_mpi; f = dkf_mpi.OnlineFilter('design'); "
    subprocess.run(
        [sys.executable, "-c", program + "[f.step([1] * 8) for _ in range(99)]; assert f.lift()[0].any()"], check=True
    )


def test_a_truncated_factor_states_its_error(caplog):
    case = changed(field([400], length=10), filter={"basis": np.kron(np.eye(20), np.ones((20, 1))), "rank": 100})
    truncated = run(case)
    assert "rank 100 leaves out" in caplog.text
    assert truncated.variance.mean() == pytest.approx(run(changed(case, filter__rank=400)).variance.mean(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"filter__basis": np.ones((8, 2))}, "2 columns have rank 1"),
        ({"filter__basis": np.ones((7, 2))}, "7 rows for 8 states"),
        ({"filter__basis": None}, "filter.basis is missing"),
        ({"filter__inner_product": np.eye(8, k=1)}, "symmetric"),
        ({"filter__stationary": True, "model__F": 1.01 * np.eye(8)}, "unstable"),
        ({"filter__stationary": True, "model__F": np.eye(8)}, "unstable"),
    ],
)
def test_bad_input(ranks, keys, message):
    with pytest.raises(InputError, match=message):
        ranks(2, run, changed(reduced(random_system(0, 8), coarse_space(0, 8, 2)), **keys))
