import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import dense
from support.cases import as_case, assert_matches_dense, assert_same, changed, field, random_system, rerun

from dkf_mpi import Filter, NumericalError, run


def banded(system, L, **keys):
    return as_case(system, method="banded", bandwidth=L, **({"ordering": "given"} | keys))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3, 5])
@pytest.mark.parametrize(
    ("n", "L"),
    [(60, 4), (40, 0), (14, 9), (4, 2), (1, 3), (230, 17)],
    ids=[
        "straddling",
        "diagonal",
        "subsystems-within-band",
        "more-ranks-than-states",
        "scalar",
        "several-blocks",
    ],
)
def test_equals_dense(ranks, count, n, L):
    system = random_system(n, n)
    assert_matches_dense(ranks(count, rerun, banded(system, L)), dense.kalman(**system, L=L))


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 45),
    L=st.integers(0, 12),
    reach=st.integers(0, 6),
    span=st.integers(0, 8),
    count=st.sampled_from([1, 2, 3, 5]),
    fusion=st.sampled_from(["direct", "averaging"]),
    inversion=st.sampled_from(["schur", "dici"]),
)
def test_any_drawn_system_equals_dense(ranks, seed, n, L, reach, span, count, fusion, inversion):
    system = random_system(seed, n, reach, span, steps=4)
    case = banded(system, L, fusion=fusion, inversion=inversion)
    assert_matches_dense(ranks(count, rerun, case), dense.kalman(**system, L=L))


def test_full_band_is_the_exact_filter():
    system = random_system(1, 12)
    assert_matches_dense(run(banded(system, 500)), dense.kalman(**system))


@pytest.mark.slow
@pytest.mark.parametrize("inversion", ["dici-or", "jor"])
@pytest.mark.parametrize(("count", "n", "L"), [(1, 16, 1), (1, 16, 6), (2, 20, 4), (3, 12, 5), (5, 4, 2)])
def test_iterative_inversions_equal_dense(ranks, inversion, count, n, L):
    system = random_system(n + L, n, span=2, steps=3, correlated=False)
    result = ranks(count, rerun, banded(system, L, inversion=inversion))
    assert_matches_dense(result, dense.kalman(**system, L=L))


@pytest.mark.slow
def test_the_papers_dici_survives_a_changing_network():
    case = changed(field([12], length=1, fraction=0.4, dropout=0.4, steps=3), filter={"bandwidth": 2})
    assert_same(rerun(changed(case, filter__inversion="dici-or")), run(case), 1e-7)


def test_dici_on_many_blocks_equals_the_direct_inverse_in_three_iterations(ranks):
    case = changed(field([3000], 5, 0.1, steps=3), filter={"bandwidth": 16})
    assert_same(ranks(3, run, changed(case, filter__inversion="dici", filter__max_iterations=3)), run(case), 1e-10)


def test_dici_stops_at_its_tolerance_where_errors_travel_far():
    case = changed(field([4000], 300, 0.001, steps=3), filter={"bandwidth": 4}, initial__kernel="exponential")
    case["process_noise"]["kernel"] = "exponential"
    direct = rerun(case)
    loose, tight = (rerun(changed(case, filter__inversion="dici", filter__tolerance=each)) for each in (1e-5, 1e-10))
    assert 1e-9 < np.abs(loose.variance / direct.variance - 1).max() < 3e-5
    assert_same(tight, direct, 1e-9)


@pytest.mark.parametrize("keys", [{"max_iterations": 1}, {"tolerance": 1e-30}])
def test_dici_says_when_it_misses_its_tolerance(ranks, keys):
    with pytest.raises(NumericalError, match=r'step 0: inversion "dici" did not converge.*"schur"'):
        ranks(2, run, banded(random_system(3, 12), 3, inversion="dici", **keys))


@pytest.mark.slow
def test_a_fixed_count_of_iterations_approaches_the_direct_inverse(ranks):
    system = random_system(2, 30, span=2, correlated=False)
    direct, errors = dense.kalman(**system, L=3), []
    for iterations in (1, 10, 100):
        case = banded(system, 3, inversion="dici", iterations=iterations)
        result = rerun(case)
        assert_same(ranks(3, rerun, case), result, 1e-9)
        errors.append(np.abs(result.variance - direct.variance).max())
    assert errors[0] > 1.5 * errors[1] > 3 * errors[2] > 1e-9


@pytest.mark.parametrize("keys", [{"max_iterations": 20}, {"tolerance": 1e-30}, {"relaxation": 1.9}])
@pytest.mark.parametrize("inversion", ["dici-or", "jor"])
def test_missing_the_tolerance_is_a_numerical_failure(ranks, inversion, keys):
    with pytest.raises(NumericalError, match=r'step 0: inversion .*"schur"'):
        ranks(2, run, banded(random_system(3, 12), 3, inversion=inversion, **keys))


@pytest.mark.slow
def test_boundary_messages_that_never_merge(ranks):
    """One sensor on a long, strongly correlated rod: every rank depends on all before it."""
    case = changed(field([200], length=40, fraction=0.005), filter={"bandwidth": 3}, initial__kernel="exponential")
    case["process_noise"]["kernel"] = "exponential"
    assert_same(ranks(7, rerun, case), rerun(case), 1e-9)


def test_long_rod_is_the_same_on_any_ranks(ranks):
    case = changed(field([6000], length=8, fraction=0.1), filter={"bandwidth": 16})
    assert_same(ranks(3, run, case), run(case), 1e-9)


def test_reordering_restores_a_shuffled_band(ranks):
    system = random_system(4, 40, reach=1, span=0, correlated=False)
    system["F"] += 0.1 * np.eye(40, k=1)
    shuffle = np.random.default_rng(0).permutation(40)
    shuffled = system | {name: system[name][np.ix_(shuffle, shuffle)] for name in "FQS"}
    shuffled |= {"H": system["H"][:, shuffle], "B": system["B"][shuffle], "mean": system["mean"][shuffle]}
    result, expected = ranks(3, run, banded(shuffled, 3, ordering="auto")), dense.kalman(**system, L=3)
    assert result.case["filter"]["ordering"] == "rcm"
    expected.mean, expected.variance = expected.mean[:, shuffle], expected.variance[:, shuffle]
    expected.covariance = [S[np.ix_(shuffle, shuffle)] for S in expected.covariance]
    assert_matches_dense(result, expected)
    assert run(banded(system, 3, ordering="auto")).case["filter"]["ordering"] == "given"


def test_sharp_sensors_and_a_large_mean_keep_their_digits():
    system = random_system(5, 20, span=0, correlated=False)
    system |= {"R": system["R"] * 1e-10, "H": np.eye(20)[:: 20 // 11][:11], "mean": system["mean"] + 1e6}
    system["y"] += 1e6
    result, expected = run(banded(system, 19)), dense.kalman(**system)
    np.testing.assert_allclose(result.loglikelihood, expected.loglikelihood, rtol=1e-8)
    np.testing.assert_allclose(result.variance, expected.variance, rtol=1e-5)


def test_a_band_on_a_plane_draws_a_warning(caplog):
    Filter(changed(field([20, 20]), filter={"method": "banded", "bandwidth": 20}))
    assert "known to be poor" in caplog.text
