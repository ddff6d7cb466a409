"""Vague priors, sharp sensors and long gaps, against arithmetic of 400 digits."""

import numpy as np
import pytest
from support import precise
from support.cases import as_case, changed, field, implicit_system, random_system

from dkf_mpi import Filter, NumericalError, open_result, run


def system(F, H, y, Q=0.0, R=1.0, S=1.0):
    """A covariance may be given by its diagonal."""
    F, H = np.array(F, float), np.array(H, float)
    Q, R, S = (each * np.eye(size) for each, size in ((Q, len(F)), (R, len(H)), (S, len(F))))
    return {"F": F, "H": H, "Q": Q, "R": R, "S": S, "mean": np.ones(len(F)), "y": np.array(y, float)}


def readings(steps, sensors, gap=slice(0)):
    y = np.random.default_rng(0).normal(size=(steps, sensors))
    y[gap] = np.nan
    return y


def chain(n, step=1.0):
    return np.eye(n) + step * np.eye(n, k=1)


def in_other_units(given):
    rng = np.random.default_rng(1)
    x, y = (2.0 ** rng.integers(-30, 30, len(given[name])) for name in "FH")
    scales = {"F": np.outer(x, 1 / x), "H": np.outer(y, 1 / x), "R": np.outer(y, y), "mean": x, "y": y}
    scales |= dict.fromkeys("QS", np.outer(x, x))
    return {name: given[name] * scale for name, scale in scales.items()}


def widened(given, factor):
    return given | {"S": factor * given["S"]}


def assert_keeps_digits(result, expected, tolerance=1e-7):
    np.testing.assert_allclose(result.variance, expected.variance, tolerance, 1e-100)
    assert np.all(np.abs(result.mean - expected.mean) <= tolerance * np.sqrt(expected.variance) + 1e-12)
    np.testing.assert_allclose(result.loglikelihood, expected.loglikelihood, tolerance, tolerance)


GROWING = [[1.25, 0.25], [0.25, 1.25]]
RAMP = np.arange(8.0)[:, None] + 1e-4 * readings(8, 1)
HARD = {
    "line": system(chain(2), [[1, 0]], RAMP, R=1e-8, S=1e10),
    "cubic": system(chain(4), [[1, 0, 0, 0]], readings(8, 1), S=1e28),
    "vague-only-far-from-the-sensor": system(chain(4, 0.1), [[1, 0, 0, 0]], readings(8, 1), S=[1, 1, 1, 1e22]),
    "twin-sensors": system(np.eye(2), [[1, 2], [1, 2]], readings(4, 2), Q=0.1, S=1e26),
    "only-a-difference-is-read": system(0.9 * np.eye(2), [[1, -1]], readings(6, 1), Q=0.1, S=1e18),
    "gap": system(GROWING, [[1, 0]], readings(80, 1, slice(2, 75)), Q=0.1),
    "gap-and-two-sensors": system(GROWING, np.eye(2), readings(80, 2, slice(2, 75)), Q=0.1),
    "a-growing-mode-is-never-seen": system(GROWING, [[1, -1]], readings(70, 1), Q=0.1),
    "sharp-sensor-of-a-sum": system(np.eye(2), [[1, 1]], 1 + 1e-7 * readings(5, 1), R=1e-14),
    "one-noise-free-sensor": system(chain(3), np.eye(3)[:2], readings(6, 2), Q=0.5, R=[0, 1], S=1e20),
}


@pytest.mark.parametrize("units", [dict, in_other_units])
@pytest.mark.parametrize("name", HARD)
def test_exact_keeps_its_digits(name, units):
    given = units(HARD[name])
    assert_keeps_digits(run(as_case(given)), precise.kalman(**given))


@pytest.mark.parametrize("count", [1, 3, pytest.param(7, marks=pytest.mark.slow)])
@pytest.mark.parametrize("factor", [1e5, 1e11, 1e24])
@pytest.mark.parametrize("draw", [random_system, implicit_system])
def test_a_vague_prior_with_inputs_gaps_and_correlated_noise(ranks, draw, factor, count):
    given = widened(draw(5, 6), factor)
    result, expected = ranks(count, run, as_case(given)), precise.kalman(**given)
    assert_keeps_digits(result, expected)
    scale = np.sqrt(np.outer(expected.variance[-1], expected.variance[-1]))
    np.testing.assert_allclose(result.covariance().toarray() / scale, expected.covariance[-1] / scale, atol=1e-7)


@pytest.mark.parametrize("theta", [0, 1])
def test_a_vaguer_prior_changes_nothing_once_the_readings_have_replaced_it(theta):
    case = changed(field([9], boundary="dirichlet", theta=theta), twin=None)
    case["observations"] = {"H": np.eye(9)[[1, 3, 4, 6]], "variance": 0.1, "values": readings(8, 4)}
    vague, vaguer = (run(changed(case, initial__variance=variance)) for variance in (1e16, 1e26))
    np.testing.assert_allclose(vague.mean[4:], vaguer.mean[4:], atol=1e-7)
    np.testing.assert_allclose(vague.variance[4:], vaguer.variance[4:], 1e-7)


def test_a_conserved_sum_that_is_read_without_noise_is_news_only_once():
    flows = np.eye(4) - np.roll(np.eye(4), 1, axis=0)
    y = np.column_stack([np.full(60, 3.0), readings(60, 1)])
    given = system(np.eye(4) - flows @ flows.T / 8, [[1, 1, 1, 1], [1, 0, 0, 0]], y, R=[0, 1]) | {"Q": flows @ flows.T}
    assert_keeps_digits(run(as_case(given)), precise.kalman(**given))


def test_sharp_sensors_under_noise_of_low_rank():
    given = system(chain(2), [[1, 0]], np.zeros((12, 1)), R=1e-15) | {"Q": np.eye(1), "G": np.array([[0.3], [1.0]])}
    assert_keeps_digits(run(changed(as_case(given), process_noise__factor=given["G"])), precise.kalman(**given))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stop"), [("line", 1), ("line", 3), ("gap", 10), ("gap-and-two-sensors", 70)])
def test_a_resumed_run_keeps_the_digits(ranks, tmp_path, name, stop):
    case = as_case(HARD[name])
    ranks(3, run, case, tmp_path / "out", steps=stop)
    ranks(2, run, case, tmp_path / "out", resume=True)
    assert_keeps_digits(open_result("out"), precise.kalman(**HARD[name]))


def test_stepping_by_hand_with_two_updates_and_two_predictions():
    given = system(chain(2), [[1, 0], [1, 0]], [[1, 2], [np.nan, np.nan], [3, np.nan]], S=1e20)
    estimator = Filter(as_case(given))
    estimator.update([1, np.nan])
    estimator.update([np.nan, 2])
    estimator.predict()
    estimator.predict()
    estimator.update([3, np.nan])
    expected = precise.kalman(**given)
    np.testing.assert_allclose([estimator.mean, estimator.variance], [expected.mean[-1], expected.variance[-1]], 1e-9)


def test_the_innovations_variance_keeps_its_digits():
    result = run(as_case(system(np.eye(2), [[1, -1]], readings(4, 1), S=1e20)))
    np.testing.assert_allclose(result.dataset("innovation_variance")[1:, 0], [2, 3 / 2, 4 / 3], 1e-9)


def in_root_form(case, steps):
    estimator, forms = Filter(case), []
    for _ in range(steps):
        estimator.update(np.zeros(estimator._system.sensors))
        forms.append(estimator._filter._root is not None)
        estimator.predict()
    return forms


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"initial": {"variance": 1e3}},
        {"observations__variance": 0.0},
        {"observations__variance": 1e-12},
        {"process_noise": {"variance": 1e-14}},
        {"process_noise__kernel": "gaussian"},
        {"process_noise": {"variance": 1.0, "factor": np.eye(40)[:, :1]}, "initial": {"variance": 0.0}},
    ],
)
def test_ordinary_cases_stay_in_covariance_form(keys):
    assert not any(in_root_form(changed(field([40], fraction=0.2), **keys), 10))


def test_it_returns_to_covariance_form():
    assert in_root_form(as_case(system(chain(2), [[1, 0]], RAMP, S=1e12)), 5) == [True, True, False, False, False]


def test_beyond_its_range_it_says_so(caplog):
    run(as_case(system(chain(2), [[1, 0]], RAMP, S=1e40)))
    assert "over 1e30 times" in caplog.text
    nearly_twins = system(np.eye(2), [[1, 1], [1, 1 + 1e-11]], readings(2, 2))
    with pytest.raises(NumericalError, match=r"rounding hides.*Lower the variance"):
        run(as_case(widened(nearly_twins, 1e26)))
    assert_keeps_digits(run(as_case(widened(nearly_twins, 1e8))), precise.kalman(**widened(nearly_twins, 1e8)))
    with pytest.raises(NumericalError, match=r"overflowed.*long gap"):
        run(as_case(system([[1e10]], [[1]], readings(20, 1, slice(1, 19)))))


ONE_AGENT = {"network": {"kind": "ring"}, "agents": [[0, "a"]]}


@pytest.mark.parametrize(("keys", "tolerance"), [({"basis": np.eye(2)}, 1e-6), ({"members": 300}, 0.3)])
def test_the_other_methods_refuse_what_they_would_round_away(keys, tolerance):
    for given in (widened(HARD["line"], 1e20), system(GROWING, [[1, 0]], readings(95, 1, slice(2, 92)), Q=0.1)):
        with pytest.raises(NumericalError, match="prior"):
            run(as_case(given, **keys))
    modest = system(chain(2), [[1, 0]], RAMP, S=1e4)
    np.testing.assert_allclose(run(as_case(modest, **keys)).variance, precise.kalman(**modest).variance, tolerance)


@pytest.mark.parametrize("stationary", [False, True])
def test_reduced_warns_where_a_sharp_sensor_cancels_a_variance(caplog, stationary):
    for noise, warns in ((1e-6, False), (1e-14, True)):
        given = system(0.9 * np.eye(2), [[0, 1]], readings(3, 1), Q=1.0, R=noise)
        run(as_case(given, basis=np.eye(2), stationary=stationary))
        assert caplog.text.count("variances of states 1 are below") == warns


def test_the_central_filter_of_consensus_resumes_in_square_root_form(ranks, tmp_path):
    given = system(chain(2), [[1, 0]], RAMP, S=1e10)
    ranks(2, run, as_case(given, **ONE_AGENT), tmp_path / "out", steps=1)
    resumed = run(as_case(given, **ONE_AGENT), "out", resume=True)
    np.testing.assert_allclose(resumed.loglikelihood, precise.kalman(**given).loglikelihood, 1e-10)
