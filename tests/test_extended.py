"""The extended filter."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import dense, varying
from support.cases import ROOT, assert_near_optimal, assert_same, changed, rerun
from support.commands import called, facts, write_case

import dkf_mpi
from dkf_mpi import InputError, NumericalError
from dkf_mpi.models.grid import Grid
from dkf_mpi.models.patterns import Stencil, StoredPattern


def laplacian(shape):
    points = np.indices(shape).reshape(len(shape), -1).T
    near = sp.csr_array(np.abs(points[:, None] - points).sum(axis=2) == 1) * 1.0
    return sp.csr_array(near - sp.diags_array(near.sum(axis=1)))


def react(x, L, k, unit=1.0):
    """FitzHugh and Nagumo's equations, with a current that changes."""
    u, v = x.reshape(2, -1) / [[1], [unit]]
    du = L @ u + u - u**3 - v + 0.3 * np.sin(k)
    return np.concatenate([u + 0.15 * du, unit * (v + 0.15 * (0.5 * (L @ v) + u - v))])


def react_jacobian(x, L, k):
    one = sp.eye_array(L.shape[0])
    slope = one - 3 * sp.diags_array(x.reshape(2, -1)[0] ** 2)
    return sp.eye_array(x.size) + 0.15 * sp.block_array([[L + slope, -one], [one, 0.5 * L - one]])


def react_locally(x, part, L, k):
    whole = np.full(2 * L.shape[0], np.nan)
    whole[part.states] = x
    return react(whole, L, k)[part.rows]


def glow(x, sites):
    return np.exp(x.ravel()[sites] / 2)


def reaction(shape, steps=5, glowing=False, unit=1.0):
    L = laplacian(shape)
    n = L.shape[0]
    rng = np.random.default_rng(2)
    sites = rng.permutation(n)[: n // 3]
    H = np.eye(2 * n)[sites]
    y = 1 + 0.4 * rng.normal(size=(steps, len(sites)))
    y[1, ::2] = np.nan
    kernel = {"kernel": "matern32", "length": 1.5}
    sensors = {"function": glow, "pattern": H, "parameters": {"sites": sites}} if glowing else {"H": H}
    case = {
        "model": {"kind": "python", "step": react, "shape": list(shape), "fields": ["u", "v"], "pattern": L}
        | {"parameters": {"L": L} | ({"unit": unit} if unit != 1 else {})},
        "process_noise": kernel | {"variance": [0.02, 0.01 * unit**2]},
        "initial": kernel | {"variance": [0.3, 0.3 * unit**2], "mean": [0.5, 0.0]},
        "observations": sensors | {"variance": 0.1, "values": y},
        "output": {"smooth": True},
    }
    C = dense.matern32(np.indices(shape).reshape(len(shape), -1).T, 1.5)
    expected = varying.extended(
        lambda x, k: (react(x, L, k), react_jacobian(x, L, k).toarray()),
        lambda k: scipy.linalg.block_diag(0.02 * C, 0.01 * C),
        lambda x, k: (glow(x, sites), glow(x, sites)[:, None] / 2 * H) if glowing else (H @ x, H),
        lambda k: 0.1 * np.eye(len(sites)),
        np.repeat([0.5, 0], n),
        0.3 * scipy.linalg.block_diag(C, C),
        y,
    )
    return case, expected


def assert_all_same(result, expected, tolerance):
    assert_same(result, expected, tolerance)
    np.testing.assert_allclose(result.smoothed.mean, expected.smoothed.mean, atol=tolerance)
    np.testing.assert_allclose(result.smoothed.variance, expected.smoothed.variance, atol=tolerance)


@pytest.mark.parametrize("glowing", [False, True])
@pytest.mark.parametrize(
    "keys",
    [{}, {"model__jacobian": react_jacobian}, {"model__pattern": None, "model__reach": 1}, {"filter__bandwidth": 40}],
)
def test_it_equals_the_dense_extended_filter(keys, glowing):
    case, expected = reaction((4, 5), glowing=glowing)
    assert_all_same(dkf_mpi.run(changed(case, **keys)), expected, 1e-8)


LOCAL = {
    "banded": ((60,), {"bandwidth": 14}),
    "windows": ((12, 12), {"tile": 9, "patch": 36, "collar": 2, "halo": 5}),
    "levels": ((10, 10), {"tile": 16, "levels": 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", LOCAL)
def test_local_methods_and_a_local_model_on_any_ranks_and_across_a_resume(method, ranks, tmp_path):
    shape, keys = LOCAL[method]
    case, expected = reaction(shape, steps=4, glowing=method != "levels")
    case = changed(case, filter=keys, output__samples=2)
    result = rerun(case)
    assert_near_optimal(result, expected, 0.01, 0.03)
    assert_near_optimal(result.smoothed, expected.smoothed, 0.01, 0.03)
    local = changed(case, model__step=react_locally, model__local=True)
    ranks(2, dkf_mpi.run, local, tmp_path / "out", steps=2)
    resumed = ranks(3, dkf_mpi.run, local, tmp_path / "out", resume=True)
    assert_all_same(resumed, result, 1e-8)
    np.testing.assert_allclose(resumed.samples, result.samples, atol=1e-7)


def test_differences_do_not_depend_on_the_units():
    case, expected = reaction((4, 5), unit=1e-6)
    np.testing.assert_allclose(dkf_mpi.run(case).mean / np.repeat([1, 1e-6], 20), expected.mean, atol=1e-8)


def test_a_filter_by_hand_gives_the_same():
    case, expected = reaction((4, 5), glowing=True)
    estimator = dkf_mpi.Filter(changed(case, filter={"tile": 20, "patch": 20, "collar": 0, "halo": 2}))
    for row in case["observations"]["values"]:
        estimator.update(row)
        mean = estimator.mean
        estimator.predict()
    np.testing.assert_allclose(mean, expected.mean[-1], atol=1e-8)


def test_a_twin_and_an_ensemble_take_a_local_model(ranks):
    case, _ = reaction((12,))
    case = changed(case, observations__values=None, twin={"steps": 3}, filter__members=6, output=None)
    local = changed(case, model__step=react_locally, model__local=True)
    assert_same(ranks(2, dkf_mpi.run, local), dkf_mpi.run(case), 1e-10)


def test_the_manual_s_local_model(ranks):
    Path("ring.py").write_text(re.search("```python\n(.*?)```", (ROOT / "docs/changing.md").read_text(), re.DOTALL)[1])
    case = {
        "model": {"kind": "python", "step": str(Path("ring.py").absolute()), "shape": 30, "periodic": True}
        | {"reach": 1, "local": True, "parameters": {"cells": 30}},
        "process_noise": {"variance": 0.01},
        "initial": {"mean": 0.5, "variance": 0.1},
        "observations": {"fraction": 0.1, "variance": 1.0, "values": np.full((2, 3), np.nan)},
        "filter": {"bandwidth": 6},
    }
    result = ranks(2, dkf_mpi.run, case)
    np.testing.assert_allclose(result.mean[1], 0.525)
    np.testing.assert_allclose(result.variance[1], 0.1 * (0.6**2 + 2 * 0.2**2) + 0.01)


def test_the_calls_do_not_grow_with_the_states():
    def calls(cells):
        made = []

        def step(x):
            made.append(1)
            return 0.5 * np.sin(x) + 0.2 * np.roll(x, 1)

        case = {
            "model": {"kind": "python", "step": step, "shape": cells, "periodic": True, "reach": 1},
            "process_noise": {"variance": 0.1},
            "initial": {"variance": 1.0},
            "observations": {"fraction": 0.5, "variance": 0.1, "values": np.ones((3, cells // 2))},
            "filter": {"bandwidth": 16},
        }
        dkf_mpi.run(case)
        return len(made)

    assert calls(30) == calls(3000) == 3 * (1 + 2 * 3 + 2)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=2), st.booleans(), st.integers(0, 3), st.integers(1, 2))
def test_no_row_reads_a_colour_twice(shape, periodic, reach, fields):
    stencil = Stencil(Grid(tuple(shape), (1.0,) * len(shape), periodic), fields, reach)
    rows = stencil.rows(np.arange(stencil.shape[0]))
    for pattern in (stencil, StoredPattern(rows)):
        for states in np.split(rows.indices, rows.indptr[1:-1]):
            assert len(set(pattern.colours(states))) == len(states)


def with_a_link(x, L, k):
    new = react(x, L, k)
    new[3] += 0.1 * x.ravel()[17] * (k >= 2)
    return new


def failing(x, L, k, fault, at=2):
    from mpi4py import MPI

    return fault(x) if (k, MPI.COMM_WORLD.rank) == (at, 1) else react(x, L, k)


@pytest.mark.parametrize("keys", [{"method": "exact"}, LOCAL["windows"][1]])
@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (with_a_link, InputError, "step 3: model.pattern: value 3 of with_a_link depends on state 17"),
        (partial(failing, fault=int), InputError, "step 3: model.step: .* raised TypeError"),
        (partial(failing, fault=partial(np.multiply, np.nan)), NumericalError, "step 3: model.step: .* returned NaN"),
    ],
)
def test_a_fault_is_named_with_its_step_and_the_finished_ones_are_kept(step, error, message, keys, ranks, tmp_path):
    case = changed(reaction((4, 5))[0], filter=keys, output=None)
    with pytest.raises(error, match=message):
        ranks(2, dkf_mpi.run, changed(case, model__step=step), tmp_path / "out")
    assert_same(dkf_mpi.open_result(tmp_path / "out"), dkf_mpi.run(case, steps=3), 1e-8)


def test_a_run_goes_on_from_the_step_whose_function_failed(ranks, tmp_path):
    case = changed(reaction((4, 5))[0], output=None, model__unchecked="model.step")
    with pytest.raises(InputError, match="step 3"):
        ranks(2, dkf_mpi.run, changed(case, model__step=partial(failing, fault=int)), tmp_path / "out")
    resumed = dkf_mpi.run(changed(case, model__step=partial(failing, fault=int)), "out", resume=True)
    assert resumed.summary["first_step"] == 3
    assert_same(resumed, dkf_mpi.run(case), 1e-8)


def test_a_function_that_fails_at_once_on_one_rank_stops_all(ranks):
    with pytest.raises(InputError, match=r"step 0, at the initial mean: model.step: .* raised TypeError"):
        ranks(2, dkf_mpi.run, changed(reaction((4, 5))[0], model__step=partial(failing, fault=int, at=0)))


@pytest.mark.slow
def test_a_twin_with_a_function_for_sensors_is_calibrated_and_can_be_fitted():
    Path("model.py").write_text("import numpy as np\nstep = lambda x: 0.9 * np.sin(x)\nread = lambda x: np.exp(x)\n")
    case = {
        "model": {"kind": "python", "step": "model.py", "shape": 8, "reach": 0},
        "process_noise": {"variance": 0.01},
        "initial": {"variance": 0.02},
        "observations": {"function": "model.py:read", "pattern": np.eye(8).tolist(), "variance": 0.01},
        "twin": {"steps": 40},
    }
    summary = dkf_mpi.run(case).summary
    assert summary["rmse"] == pytest.approx(summary["spread"], rel=0.15)
    write_case(Path("case.toml"), case)
    fitted = facts(called("fit", "case.toml", "--free", "process_noise.variance", "--json"))
    assert fitted["parameters"]["process_noise.variance"] == pytest.approx(0.01, rel=0.3)


def test_a_kink_is_no_omission_and_a_wrong_jacobian_is_told(caplog):
    case, _ = reaction((4, 5))
    dkf_mpi.run(changed(case, model__step=lambda x, L: np.maximum(x, x[::-1]) / 2, initial__mean=0.0))
    assert "derivative" not in caplog.text
    dkf_mpi.run(changed(case, model__jacobian=lambda x, L, k: sp.eye_array(40)))
    assert caplog.text.count("is not the derivative of react") == 1


def test_a_step_that_reaches_past_the_window_is_refused():
    case, _ = reaction((40,))
    case = changed(case, model__pattern=None, model__reach=4, filter={"tile": 4, "patch": 8, "collar": 2, "halo": 4})
    with pytest.raises(InputError, match=r"model: the step of state .* Raise filter.halo"):
        dkf_mpi.run(case)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model__pattern": None, "filter__method": "tiled"}, "give model.pattern"),
        ({"model__pattern": np.eye(20)}, r"step 0.*model.pattern: value \d+ of react depends on state"),
        ({"model__pattern": np.eye(7)}, "7 × 7, and must be 40 × 40"),
        ({"model__jacobian": lambda x, L, k: np.ones((40, 40))}, "which the pattern omits"),
        ({"model__jacobian": lambda x, L, k: np.ones(3)}, "It must be .40, 40."),
        ({"observations__H": None, "observations__function": glow}, "needs either pattern or stations"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        dkf_mpi.run(changed(reaction((4, 5))[0], **keys))
