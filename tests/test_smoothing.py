"""The exact smoother, forecasts, samples and summaries, against dense references."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense, precise
from support.cases import as_case, changed, implicit_system, random_system, shared

from dkf_mpi import run
from dkf_mpi.filters.exact import smoother
from dkf_mpi.filters.exact.adjoint import explained_variance


def smoothing(system, **output):
    return changed(as_case(system, method="exact"), output={"smooth": True} | output)


def assert_moments(found, mean, variance, tolerance=1e-8):
    np.testing.assert_allclose(found.mean, mean, tolerance, tolerance)
    np.testing.assert_allclose(found.variance, variance, tolerance, tolerance)


def assert_summaries(found, W, expected, rows=slice(None)):
    variance = [np.diag(W @ S @ W.T) for S in expected.covariance[rows]]
    assert_moments(found, expected.mean[rows] @ W.T, variance)


@pytest.mark.slow
@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 2, 7, 40, 150]),
    count=st.sampled_from([1, 2, 3]),
    implicit=st.booleans(),
)
def test_any_drawn_system_equals_dense(ranks, seed, n, count, implicit):
    system = (implicit_system if implicit else random_system)(seed, n)
    system["u"] = np.random.default_rng(seed).normal(size=(8, 2))
    W = np.random.default_rng(seed).normal(size=(35, n))
    result = ranks(count, run, smoothing(system, summaries=W, forecast=2))
    smoothed = dense.smoother(**system)
    assert_moments(result.smoothed, smoothed.mean, smoothed.variance)
    assert_summaries(result.smoothed.summaries, W, smoothed)
    longer = dense.kalman(**system | {"y": np.pad(system["y"], ((0, 2), (0, 0)), constant_values=np.nan)})
    assert_moments(result.forecast, longer.mean[-2:], longer.variance[-2:])
    assert_summaries(result.summaries, W, longer, slice(-2))
    assert_summaries(result.forecast.summaries, W, longer, slice(-2, None))


@pytest.mark.slow
def test_a_settled_backward_pass_pauses_and_goes_on(monkeypatch):
    system = random_system(5, 4, steps=150)
    system["y"] = np.nan_to_num(system["y"])
    system["y"][60, 0] = np.nan
    calls = []
    monkeypatch.setattr(smoother, "explained_variance", lambda *given: calls.append(1) or explained_variance(*given))
    expected = dense.smoother(**system)
    assert_moments(run(smoothing(system)).smoothed, expected.mean, expected.variance, 1e-10)
    assert len(calls) < 120


def hard_system(kind, seed=1):
    system, rng = random_system(seed, 5, steps=9), np.random.default_rng(seed)
    system["H"] = rng.normal(size=system["H"].shape)
    if "rank" in kind:
        system |= {"Q": np.diag([1.0, 0, 0, 0, 0]), "S": np.diag([0, 0, 0, 2.0, 1.0])}
    if "still" in kind:
        system["Q"] = np.zeros((5, 5))
    if "implicit" in kind:
        system["E"] = implicit_system(seed, 5)["E"]
    if "exact" in kind:
        system["R"][0], system["R"][:, 0] = 0, 0
    if "direct" in kind:
        system["H"][0] = np.eye(5)[0]
        system["y"][0, 0] = np.nan
    if "vague" in kind:
        system["S"] = np.eye(5) * (1e18 if "vast" in kind else 1e8)
        system["y"][:2], system["y"][2, 1:] = np.nan, np.nan
    if "gap" in kind:
        system["F"] *= 3 / np.abs(np.linalg.eigvals(system["F"])).max()
        system |= {"y": np.insert(system["y"], [4] * 20, np.nan, axis=0), "u": rng.normal(size=(29, 2))}
    return system


HARD = ["rank", "still", "exact", "exact direct", "exact direct rank", "vague", "vague vast", "vague still", "gap"]


@pytest.mark.parametrize("kind", [*HARD, "vague exact", "vague vast exact", "vague implicit"])
@pytest.mark.parametrize("count", [1, 2])
def test_singular_sharp_and_vague_cases_keep_their_digits(ranks, kind, count):
    system = hard_system(kind)
    expected = precise.smoother(**system)
    found = ranks(count, run, smoothing(system)).smoothed
    deviation = np.sqrt(expected.variance)
    assert np.all(np.abs(found.mean - expected.mean) <= 1e-8 * (deviation + np.abs(expected.mean) + 1e-3))
    np.testing.assert_allclose(found.variance, expected.variance, 1e-8, 1e-11)


def kfas_system(name):
    series = np.genfromtxt(shared("data/kfas/macrodata.csv"), delimiter=",", skip_header=1)[:, 2:5]
    system = dict.fromkeys("FQHR", np.eye(3)) | {"mean": np.zeros(3), "S": 1e6 * np.eye(3)}
    if name == "smoothing2":
        F = [[-0.1119908792, 0.8441841604, 0.0238725303], [0.2629347724, 0.4996718412, -0.0173023305]]
        F += [[-3.2192369082, 4.1536028244, 0.4514379215]]
        Q = np.array([[640649, 388496, 2148769], [388496, 572802, 15550], [2148769, 15550, 17088585]]) * 1e-10
        return system | {"F": np.array(F), "Q": Q, "R": np.diag(np.diag(Q)), "y": np.diff(np.log(series), axis=0)}
    y = np.diff(series, axis=0)
    if name == "intercepts":
        y = series / series.std(axis=0, ddof=1) - [1, 2, 3]
        system |= {"B": np.array([[4.0], [5], [6]]), "u": np.ones((203, 1))}
    y[:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, [0, 2]] = np.nan
    return system | {"y": y}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smoothing", "smoothing2", "intercepts"])
def test_kfas(name):
    table = np.genfromtxt(shared(f"data/kfas/results_{name}_R.csv"), delimiter=",", names=True)
    system = kfas_system(name)
    found = run(smoothing(system)).smoothed
    mean, noise = (np.column_stack([table[f"{column}{i}"] for i in (1, 2, 3)]) for column in ("alphahat", "Veps"))
    assert np.abs(found.mean - mean).max() < (1e-6 if name == "smoothing2" else 1e-8) * np.abs(mean).max()
    # Where a state is read, its variance is that of the reading's noise. KFAS loses digits under the vague prior.
    read = ~np.isnan(system["y"])
    read[:2] &= name != "smoothing2"
    np.testing.assert_allclose(found.variance[read], noise[read], 1e-5 if name == "smoothing2" else 1e-8)


@pytest.mark.parametrize("kind", ["", "implicit", "vague", "exact direct"])
def test_samples_have_the_joint_covariance(kind):
    system = hard_system(kind)
    system["y"] = system["y"][:5]
    expected = precise.smoother(**system)
    count = 1500
    errors = (run(smoothing(system, samples=count)).samples - expected.mean).reshape(count, -1)
    scale = np.sqrt(expected.joint.diagonal()) + 1e-6
    assert np.abs(errors.mean(axis=0) / scale).max() < 4.5 / count**0.5
    assert (
        np.abs((errors.T @ errors / count - expected.joint) / np.outer(scale, scale)).max() < 4.5 * (2 / count) ** 0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["", "vague"])
def test_samples_do_not_depend_on_the_ranks_or_their_number(ranks, kind):
    system = hard_system(kind)
    few = ranks(3, run, smoothing(system, samples=2, every=4)).samples
    np.testing.assert_allclose(few, run(smoothing(system, samples=3)).samples[:2, ::4], 1e-8, 1e-8)
    assert not np.allclose(few, run(smoothing(system, samples=2, every=4, seed=2)).samples)
