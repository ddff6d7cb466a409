import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import dense
from support.cases import as_case, assert_matches_dense, assert_same, changed, random_system

from dkf_mpi import NumericalError, run


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), n=st.integers(1, 60), count=st.sampled_from([1, 2, 3, 5]))
def test_any_drawn_system_equals_dense(ranks, seed, n, count):
    system = random_system(seed, n)
    assert_matches_dense(ranks(count, run, as_case(system, method="exact")), dense.kalman(**system))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_a_dense_model_of_several_strips_equals_dense(ranks, count):
    system = random_system(0, 410, reach=410, span=410, steps=3)
    assert_matches_dense(ranks(count, run, as_case(system, method="exact")), dense.kalman(**system))


@pytest.mark.parametrize("count", [1, 3])
def test_singular_covariances(ranks, count):
    system, G = random_system(1, 12), np.random.default_rng(0).normal(size=(12, 3))
    system["R"][0], system["R"][:, 0], system["y"][0, 0] = 0, 0, np.nan
    system |= {"Q": G @ G.T, "S": np.zeros((12, 12))}
    case = changed(
        as_case(system),
        process_noise={"variance": 1.0, "factor": G},
        initial__matrix=None,
        initial__variance=0,
    )
    assert_same(ranks(count, run, case), dense.kalman(**system), 1e-8)


def constant(values, H, R, prior=1.0):
    return {
        "model": {"F": [[1.0]]},
        "process_noise": {"variance": 0},
        "initial": {"variance": prior},
        "observations": {"H": H, "variance": R, "values": values},
    }


def test_noise_free_sensors_may_repeat_but_not_contradict():
    result = run(constant([[0.3, 0.9], [0.3, 0.9]], [[1], [3]], 0, prior=0.7))
    np.testing.assert_allclose(result.mean, 0.3)
    assert not result.variance.any() and result.loglikelihood[1] == 0
    with pytest.raises(NumericalError, match="step 1: sensors 0, 1 have no noise"):
        run(constant([[0.3, 0.9], [0.4, 1.2]], [[1], [3]], 0))


def test_a_very_wide_prior_keeps_the_sensors_variance():
    result = run(constant([[1.0], [2.0]], [[1]], 1e-6, prior=1e12))
    np.testing.assert_allclose(result.variance[:, 0], [1e-6, 5e-7], rtol=1e-9)
    np.testing.assert_allclose(result.mean[:, 0], [1, 1.5], rtol=1e-9)


@pytest.mark.slow
def test_an_unstable_model_stays_accurate(ranks):
    system = random_system(2, 8, steps=200)
    system["F"] *= 1.3 / np.abs(np.linalg.eigvals(system["F"])).max()
    system["H"] = np.random.default_rng(1).normal(size=system["H"].shape)
    np.testing.assert_allclose(
        ranks(2, run, as_case(system)).variance[:40],
        dense.kalman(**system | {"y": system["y"][:40]}).variance,
        1e-6,
    )
    assert np.linalg.eigvalsh(run(as_case(system)).covariance().toarray()).min() > 0
