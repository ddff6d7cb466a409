"""A fit depends neither on units nor on its start, and the case that it writes gives its likelihood."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from support.commands import called, facts, write_case

from dkf_mpi import run
from dkf_mpi.analysis.fitting.objective import Space
from dkf_mpi.analysis.fitting.restarts import highest_maximum


def fitted(folder, case, values, free, *options):
    np.save(folder / "y.npy", values)
    case["observations"]["values"] = "y.npy"
    path = write_case(folder / "case.toml", case)
    found = facts(called("fit", path, "--free", free, "--json", "--overwrite", "-o", folder / "new.toml", *options))
    assert run(found["case"]).loglikelihood.sum() == pytest.approx(found["loglikelihood"], abs=1e-8)
    return found


def level_and_noise(process, noise, mean=0.0):
    """Each row is a new level, which four sensors read."""
    return {
        "model": {"F": [[0.0]]},
        "process_noise": {"variance": process},
        "initial": {"variance": 0.0},
        "observations": {"H": [[1.0]] * 4, "variance": noise},
        "baseline": {"value": mean},
    }


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "process", "noise"), [(1e6, 1, 1), (1e-9, 1, 1), (1, 1e-12, 1e3), (1, 1e6, 1e-6)])
def test_variances_from_any_start(tmp_path, unit, process, noise):
    rng = np.random.default_rng(1)
    values = unit * (rng.normal(size=(8, 1)) * 2 + rng.normal(size=(8, 4)))
    values[0] = np.nan
    within = values[1:].var(axis=1, ddof=1).mean()
    between = np.mean(values[1:].mean(axis=1) ** 2) - within / 4
    found = fitted(tmp_path, level_and_noise(process, noise), values, "process_noise.variance,observations.variance")
    assert found["converged"] and not found["at_bounds"]
    np.testing.assert_allclose(list(found["parameters"].values()), [between, within], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_signed_key_from_zero(tmp_path, unit):
    values = unit * (300 + np.random.default_rng(1).normal(size=(3, 4)))
    found = fitted(tmp_path, level_and_noise(0.0, 1.0), values, "baseline.value,observations.variance")
    error = values.std() / np.sqrt(12)
    assert found["converged"] and abs(found["parameters"]["baseline.value"] - values.mean()) < 0.02 * error
    assert found["standard_errors"]["baseline.value"] == pytest.approx(error, rel=0.03)


def ring(velocity, value=1.0, length=1.0, time=1.0):
    model = {"kind": "grid", "shape": [12], "boundary": "periodic", "spacing": length, "dt": time}
    return {
        "model": model | {"velocity": velocity * length / time, "decay": 0.1 / time},
        "process_noise": {"variance": value**2, "kernel": "exponential", "length": length, "wrap": True},
        "initial": {"variance": value**2},
        "observations": {"H": np.eye(12).tolist(), "variance": 0.1 * value**2},
    }


def drifting(seed, steps=8):
    """Carried at 0.15, and spread by a diffusion that either sign of an upwind velocity can imitate."""
    rng, rows = np.random.default_rng(seed), [np.zeros(12)]
    for _ in range(steps):
        rows.append(0.1 * rows[-1] + 0.475 * np.roll(rows[-1], 1) + 0.325 * np.roll(rows[-1], -1) + rng.normal(size=12))
    return np.array(rows[1:])


@pytest.mark.slow
def test_the_higher_of_a_velocitys_two_maxima(tmp_path):
    values = drifting(0)

    def likelihood(velocity):
        case = ring(velocity)
        return run(case | {"observations": case["observations"] | {"values": values}}).loglikelihood.sum()

    grid = np.linspace(-0.6, 0.6, 13)
    profile = np.array([likelihood(velocity) for velocity in grid])
    assert profile[:6].max() > profile[6] < profile[7:].max()
    found = fitted(tmp_path, ring(-0.3 * np.sign(grid[profile.argmax()])), values, "model.velocity")
    assert found["converged"] and found["loglikelihood"] >= profile.max() - 0.005


@pytest.mark.slow
@settings(max_examples=3, phases=["generate"])
@given(seed=st.integers(0, 99), powers=st.tuples(*[st.sampled_from([6, -6, -3, 4])] * 3))
def test_rescaling_the_units_rescales_the_result_and_the_fit(tmp_path_factory, seed, powers):
    value, length, time = 10.0 ** np.array(powers)
    values, free = drifting(seed, 4), "model.velocity,process_noise.variance"
    plain = fitted(tmp_path_factory.mktemp("plain"), ring(0.0), values, free)
    scaled = fitted(tmp_path_factory.mktemp("scaled"), ring(0.0, value, length, time), values * value, free)
    assert scaled["converged"] and plain["converged"]
    assert scaled["loglikelihood"] == pytest.approx(plain["loglikelihood"] - values.size * np.log(value), abs=2e-3)
    for key, unit in zip(free.split(","), (length / time, value**2), strict=True):
        assert scaled["parameters"][key] / unit == pytest.approx(plain["parameters"][key], abs=0.01)
    np.testing.assert_allclose(run(scaled["case"]).mean / value, run(plain["case"]).mean, atol=0.01)


@pytest.mark.parametrize("options", [[], ["--max-evaluations", "5"]])
def test_the_written_case_gives_the_likelihood_under_a_tight_gate(tmp_path, options):
    case = level_and_noise(1.0, 9.0) | {"validation": {"stations": [3]}}
    case["observations"]["gate"] = 2.2
    values = np.random.default_rng(0).standard_t(3, (15, 4))
    assert fitted(tmp_path, case, values, "observations.variance", *options)["converged"] == (not options)


def test_the_baseline_follows_a_free_sensor(tmp_path):
    values = np.random.default_rng(0).normal(size=(5, 4)) + np.array([10, 10, 10, 20])
    found = fitted(tmp_path, level_and_noise(0.0, 1.0) | {"baseline": {}}, values, "observations.H.3.0")
    assert found["parameters"]["observations.H.3.0"] == pytest.approx(values[:, 3].mean() / values[:, :3].mean(), 1e-3)


def test_a_short_length_does_not_stand_in_for_noise():
    rng = np.random.default_rng(0)
    places = np.append(np.arange(9.0), 4.001)
    distances = np.abs(places[:, None] - places)

    def covariance(logarithms):
        variance, length, noise = np.exp(logarithms)
        return variance * np.exp(-distances / length) + noise * np.eye(10)

    truth = np.log([1, 3, 0.5])
    values = rng.multivariate_normal(np.zeros(10), covariance(truth), 15)

    def likelihood(at):
        try:
            return multivariate_normal.logpdf(values, cov=covariance(at)).sum()
        except np.linalg.LinAlgError:
            return -np.inf

    space = Space(np.full(3, -90.0), np.full(3, 90.0), np.ones(3, bool), np.array([True, False, True]))
    found = highest_maximum(likelihood, space, np.log([1.5, 1e-3, 1e-9]), values.size)
    assert found.converged and found.value >= likelihood(truth)
