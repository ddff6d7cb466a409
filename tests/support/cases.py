"""Cases and comparisons that several test modules use."""

import copy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import dkf_mpi

ROOT = Path(__file__).resolve().parents[2]
INPUTS = ROOT / "inputs"


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the public data in ../shared/{name} is not part of the repository")
    return path


def random_system(seed, n, reach=2, span=3, steps=5, correlated=True):
    """Banded dynamics, dense noise, sensors that read several states, blocks in R, inputs and gaps."""
    rng = np.random.default_rng(seed)
    lag = np.subtract.outer(np.arange(n), np.arange(n))
    F = rng.normal(size=(n, n)) * (lag <= reach) * (lag >= -rng.integers(reach + 1))
    F *= 0.95 / np.linalg.norm(F, 2)

    def covariance(size):
        root = rng.normal(size=(size, size + 2))
        return root @ root.T / size + 0.5 * np.eye(size)

    m = n // 2 + 1
    starts = np.sort(rng.integers(n, size=m))[:, None]
    H = (
        rng.normal(size=(m, n))
        * (np.arange(n) >= starts)
        * (np.arange(n) <= starts + rng.integers(span + 1, size=(m, 1)))
    )
    block = np.cumsum(rng.random(m) < (0.6 if correlated else 1))
    y = rng.normal(size=(steps, m)) * 2
    y[rng.random(y.shape) < 0.25] = np.nan
    y[steps // 2] = np.nan
    noise = {"Q": covariance(n), "R": covariance(m) * np.equal.outer(block, block), "S": covariance(n)}
    inputs = {"B": rng.normal(size=(n, 2)), "u": rng.normal(size=(steps, 2))}
    return {"F": F, "H": H, "mean": rng.normal(size=n), "y": y} | noise | inputs


def as_case(system, **filter_keys):
    model = {"F": system["F"], "B": system.get("B"), "inputs": system.get("u"), "E": system.get("E")}
    return {
        "model": model,
        "process_noise": {"matrix": system["Q"]},
        "initial": {"mean": system["mean"], "matrix": system["S"]},
        "observations": {"H": system["H"], "matrix": system["R"], "values": system["y"]},
        "filter": filter_keys,
        "output": {"covariance_every": 1},
    }


def field(shape, length=3.0, fraction=0.05, steps=6, dropout=0.2, **model):
    noise = {"kernel": "matern32", "length": length}
    return {
        "model": {"kind": "grid", "shape": list(shape), "diffusion": 0.3 / len(shape), "decay": 0.05} | model,
        "process_noise": {"variance": 0.1} | noise,
        "initial": {"variance": 1.0} | noise,
        "observations": {"fraction": fraction, "variance": 0.04},
        "twin": {"steps": steps, "seed": 3, "dropout": dropout},
    }


def changed(case, **keys):
    """A copy with keys such as filter__method set; None removes one."""
    case = copy.deepcopy(case)
    for name, value in keys.items():
        section, _, key = name.partition("__")
        if key:
            case.setdefault(section, {})[key] = value
        else:
            case[section] = value
    return case


def rerun(*arguments, **keywords):
    """`run`, for a case like one that the test has run. It leaves out the trial of given widths on a sample, which
    can only warn, and costs more than a short run does.
    """
    with mock.patch("dkf_mpi.filters.widths.policy._warn_if_too_small"):
        return dkf_mpi.run(*arguments, **keywords)


def members_of(estimator):
    return estimator._belief.perturbations + estimator.mean[:, None]


def assert_same(result, expected, tolerance):
    for name in ("mean", "variance", "loglikelihood"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), tolerance, tolerance, err_msg=name)


def assert_matches_dense(result, expected, tolerance=1e-8):
    assert_same(result, expected, tolerance)
    for step, S in enumerate(expected.covariance):
        held = result.covariance(step).tocoo()
        assert held.nnz >= len(S)
        np.testing.assert_allclose(held.data, S[held.row, held.col], tolerance, tolerance)


def assert_near_optimal(result, exact, excess, calibration):
    assert np.mean((result.mean - exact.mean) ** 2) / exact.variance.mean() < excess
    assert abs(result.variance.mean() / exact.variance.mean() - 1) < calibration


def implicit_system(seed, n):
    rng, lag = np.random.default_rng(seed), np.subtract.outer(np.arange(n), np.arange(n))
    E = rng.uniform(0.1, 0.3, (n, n)) * (lag >= -rng.integers(1, 3)) * (lag <= rng.integers(3)) + np.eye(n)
    return random_system(seed, n, steps=4) | {"E": E}
