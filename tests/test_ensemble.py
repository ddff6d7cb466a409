import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.cases import INPUTS, as_case, assert_same, changed, field, implicit_system, members_of, random_system
from support.commands import assert_refused, called, facts, launched, write_case
from support.dense import gaspari_cohn

from dkf_mpi import Filter, InputError, NumericalError, open_result, run

LORENZ = {
    "model": {"kind": "lorenz96", "shape": [40]},
    "initial": {"mean": 2.0, "formula": "3 * sin(x)", "variance": 1.0},
    "observations": {"fraction": 0.6, "variance": 0.5},
    "twin": {"steps": 6, "dropout": 0.1},
    "filter": {"members": 12, "inflation": 1.05},
}


def slope(y, mu=2 / 3):
    """Equation 21, with the longitude last; without a latitude it is Lorenz-96."""
    rate = (np.roll(y, -1, -1) - np.roll(y, 2, -1)) * np.roll(y, 1, -1) - y + 8
    if y.ndim == 2:
        padded = np.pad(y, ((2, 1), (0, 0)), constant_values=4)
        rate += mu * (padded[3:] - padded[:-3]) * padded[1:-2]
    return rate


def runge_kutta(y, dt=0.05):
    a = slope(y)
    b = slope(y + dt / 2 * a)
    c = slope(y + dt / 2 * b)
    return y + dt / 6 * (a + 2 * b + 2 * c + slope(y + dt * c))


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "limit"), [({}, 0.20), ({"members": 10, "inflation": 1.04, "localization": 6}, 0.25)])
def test_the_forty_variable_benchmark(keys, limit):
    options = [f"--set=filter.{key}={value}" for key, value in keys.items()]
    summary = facts(called("run", INPUTS / "lorenz96.toml", "--json", "--set=output.every=0", *options))
    assert summary["steps"] == 5000 and 0.16 < summary["rmse"] <= limit and summary["innovations_fit"]


@pytest.mark.parametrize(("shape", "count"), [([40], 1), ([5], 7), ([9, 36], 3), ([1, 4], 2)])
def test_lorenz_steps_follow_the_equation(ranks, shape, count):
    truth = ranks(count, run, changed(LORENZ, model__shape=shape)).truth.reshape(-1, *shape)
    np.testing.assert_allclose(truth[1:], [runge_kutta(state) for state in truth[:-1]], 1e-12, 1e-12)


def test_substeps():
    truth = run(changed(LORENZ, model__substeps=2)).truth
    np.testing.assert_allclose(truth[1], runge_kutta(runge_kutta(truth[0], 0.025), 0.025), 1e-12, 1e-12)


@given(st.integers(0, 1000), st.integers(2, 30), st.integers(2, 25))
def test_an_analysis_is_the_kalman_update_of_the_sample_covariance(seed, n, members):
    system = random_system(seed, n)
    estimator, y = Filter(as_case(system, members=members)), system["y"][0]
    before, seen = members_of(estimator), ~np.isnan(y)
    S, H = np.cov(before), system["H"][seen]
    total, innovation = H @ S @ H.T + system["R"][np.ix_(seen, seen)], y[seen] - H @ before.mean(axis=1)
    gain = S @ H.T @ np.linalg.inv(total)
    density = np.linalg.slogdet(2 * np.pi * total)[1] + innovation @ np.linalg.solve(total, innovation)
    assert estimator.update(y) == pytest.approx(-density / 2, abs=1e-9)
    np.testing.assert_allclose(estimator.mean, before.mean(axis=1) + gain @ innovation, atol=1e-9)
    np.testing.assert_allclose(np.cov(members_of(estimator)), S - gain @ H @ S, atol=1e-9)


def test_many_sensors_without_localization_give_the_kalman_update():
    case = changed(field([600], fraction=1.0), filter={"members": 9}, observations__fraction=None)
    estimator = Filter(changed(case, observations__H=np.eye(600)))
    before, y = members_of(estimator), np.random.default_rng(0).normal(size=600)
    gain = np.cov(before) @ np.linalg.inv(np.cov(before) + 0.04 * np.eye(600))
    estimator.update(y)
    np.testing.assert_allclose(estimator.mean, gain @ y, atol=1e-9)
    np.testing.assert_allclose(estimator.variance, 0.04 * gain.diagonal(), atol=1e-9)


@pytest.mark.parametrize(("shape", "boundary"), [([61], "periodic"), ([17, 23], "neumann"), ([16, 21], "periodic")])
def test_a_localized_analysis_is_the_serial_one(shape, boundary):
    rng, n, radius = np.random.default_rng(1), np.prod(shape), 1.2
    sites = rng.choice(n, n // 3, replace=False)
    case = changed(field(shape, boundary=boundary), filter={"members": 11, "localization": radius}, twin=None)
    estimator = Filter(changed(case, observations={"H": np.eye(n)[sites], "variance": 0.3}))
    members, y = members_of(estimator), rng.normal(size=len(sites))
    y[::7] = np.nan
    points = np.column_stack(np.unravel_index(np.arange(n), shape))
    mean, X = members.mean(axis=1), members - members.mean(axis=1, keepdims=True)
    for sensor in (s for s in estimator._filter._analysis.sensors if not np.isnan(y[s])):
        arms, own = np.abs(points - points[sites[sensor]]), X[sites[sensor]].copy()
        arms = np.minimum(arms, shape - arms) if boundary == "periodic" else arms
        total = own @ own / 10 + 0.3
        gain = gaspari_cohn(np.linalg.norm(arms, axis=1) / (1.82 * radius)) * (X @ own) / 10 / total
        mean = mean + gain * (y[sensor] - mean[sites[sensor]])
        X -= np.outer(gain, own) / (1 + np.sqrt(0.3 / total))
    estimator.update(y)
    np.testing.assert_allclose(members_of(estimator), mean[:, None] + X, atol=1e-11)


@pytest.mark.parametrize("system", [random_system(3, 8), implicit_system(4, 8)], ids=["explicit", "implicit"])
def test_a_large_ensemble_approaches_exact(system):
    exact = run(as_case(system, method="exact"))
    few, many = (run(as_case(system, members=members)) for members in (30, 3000))
    excess = [np.mean((result.mean - exact.mean) ** 2) / exact.variance.mean() for result in (few, many)]
    assert excess[1] < 0.01 and excess[1] < excess[0] / 20
    np.testing.assert_allclose(many.variance, exact.variance, rtol=0.12)
    np.testing.assert_allclose(many.loglikelihood, exact.loglikelihood, atol=0.3)


CHANNEL = {"kind": "fem", "mesh": {"rectangle": [[0, 8], [0, 3]], "cells": [12, 5]}, "diffusion": 0.1}
ON_ANY_RANKS = {
    "global": changed(LORENZ, filter__members=45),
    "ring": changed(LORENZ, filter__localization=1.5),
    "annulus": changed(LORENZ, model__shape=[9, 36], filter__localization=1.0),
    "plane": changed(field([20, 14], fraction=0.3), filter={"members": 8, "localization": 1.0}),
    "mesh": changed(field([1], fraction=0.3), model=CHANNEL, filter={"members": 8, "localization": 0.5}),
    "correlated": changed(
        as_case(random_system(1, 40), members=8, localization=1.5), model__coordinates=np.arange(40.0)
    ),
    "idle-ranks": changed(field([2], fraction=0.5), filter={"members": 5, "localization": 1.0}),
    "python": changed(LORENZ, model={"kind": "python", "step": runge_kutta, "shape": [40]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_ANY_RANKS)
def test_same_on_one_and_three_ranks(ranks, name):
    assert_same(ranks(3, run, ON_ANY_RANKS[name]), run(ON_ANY_RANKS[name]), 1e-9)


def corner(model, **keys):
    """Three sensors at one end of a line of independent states."""
    return {
        "model": model,
        "process_noise": {"variance": 0.01},
        "initial": {"variance": 0.5},
        "observations": {"H": np.eye(30)[:3], "variance": 0.1, "values": np.zeros((60, 3))},
        "filter": {"inflation": 1.1, "members": 100} | keys,
    }


def fading(x):
    return 0.99 * x


LINE = {"kind": "grid", "shape": [30], "decay": 0.01}


@pytest.mark.parametrize("keys", [{}, {"localization": 2}], ids=["global", "localized"])
def test_inflation_does_not_compound_where_no_sensor_takes_it_back(keys):
    variance = run(corner(LINE, **keys)).variance
    assert variance[:, 3:].max() < 1 and variance[-1, 3:].mean() == pytest.approx(0.5, rel=0.15)
    settled = 0.1
    for _ in range(60):
        settled = 1 / (1 / (1.1**2 * (0.99**2 * settled + 0.01)) + 1 / 0.1)
    assert variance[20:, :3].mean() == pytest.approx(settled, rel=0.05)


def test_under_a_nonlinear_model_inflation_is_bounded_and_resumes(ranks, tmp_path):
    case = corner({"kind": "python", "step": fading, "shape": [30]}, members=20, localization=2)
    case = changed(case, observations__values=np.zeros((25, 3)))
    whole = run(case)
    assert 0.6 < whole.variance[-1, 10:].mean() < 1.2
    ranks(3, run, case, tmp_path / "out", steps=6)
    run(case, "out", resume=True)
    assert_same(open_result("out"), whole, 1e-9)


def test_a_rotation_mixes_the_members_and_keeps_their_moments():
    still = changed(field([6], diffusion=0, decay=0), process_noise={"variance": 0})
    estimator = Filter(changed(still, filter={"members": 50, "rotate": True}))
    before = members_of(estimator)
    estimator.predict()
    np.testing.assert_allclose(np.cov(members_of(estimator)), np.cov(before), atol=1e-12)
    np.testing.assert_allclose(estimator.mean, before.mean(axis=1), atol=1e-12)
    assert np.abs(np.sort(members_of(estimator)) - np.sort(before)).mean() > 0.02


def test_localized_traffic_does_not_grow_with_the_sensors(ranks):
    small, large = (
        ranks(4, run, changed(LORENZ, model__shape=[n], filter__localization=2.0)).summary for n in (400, 4000)
    )
    assert large["collectives_per_step"] == small["collectives_per_step"] <= 6
    assert large["messages_per_step"] <= small["messages_per_step"] + 4
    assert large["bytes_per_step"] < 3 * small["bytes_per_step"]


def test_ragged_parameters_are_kept_in_the_result():
    model = {"kind": "python", "step": lambda x, groups: x, "states": 1, "parameters": {"groups": [[1], [2, 3]]}}
    case = {"model": model, "initial": {"variance": 1.0}, "observations": {"H": 1.0, "variance": 1.0, "values": [0.0]}}
    assert run(case).case["model"]["parameters"] == {"groups": [[1], [2, 3]]}


@pytest.mark.slow
def test_a_users_step_from_a_file(tmp_path):
    (tmp_path / "rates.py").write_text("SHIFT = 0.5\n")
    source = "from rates import SHIFT\ndef advance(x, k, keep):\n    print('hello')\n    return keep * x + SHIFT * k\n"
    (tmp_path / "model.py").write_text(source)
    case = changed(LORENZ, model={"kind": "python", "step": "model.py:advance", "states": 6}, initial={"variance": 1})
    path = write_case(tmp_path / "case.toml", case)
    options = ["--set=model.parameters.keep=0.9", "-o", "out"]
    assert facts(launched(2, "run", path, "--json", "--steps", 4, *options))["method"] == "ensemble"
    truth = run(changed(case, model__parameters={"keep": 0.9})).truth
    np.testing.assert_allclose(truth[1:], 0.9 * truth[:-1] + 0.5 * np.arange(5)[:, None])
    (tmp_path / "model.py").write_text(source.replace("keep *", "-keep *"))
    assert_refused(called("run", path, "--resume", *options), 2, "model.step has changed")


def raising(x, k):
    if k == 2 and x[0] > 0.3:
        raise ValueError("too warm")
    return x


def spoiling(x, k):
    return np.where((k == 2) & (x[0] > 0.3), np.nan, x)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("step", "kind", "words"), [(raising, InputError, "ValueError.*too warm"), (spoiling, NumericalError, "NaN")]
)
def test_a_failing_step_is_named_with_its_member(ranks, count, step, kind, words):
    case = changed(LORENZ, model={"kind": "python", "step": step, "states": 3}, twin=None, initial={"variance": 1})
    case["observations"] = {"H": np.eye(3), "variance": 1.0, "values": np.full((5, 3), np.nan)}
    first = np.argmax(members_of(Filter(case))[0] > 0.3)
    with pytest.raises(kind, match=words) as caught:
        ranks(count, run, case)
    assert str(caught.value).startswith("step 3: ") and f"member {first}," in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "status", "words"),
    [
        ({"filter__method": "exact"}, 2, ["linear model", "ensemble"]),
        ({"filter__members": 1}, 2, ["filter.members"]),
        ({"filter__members": 2_000_000_000}, 2, ["filter.members", "memory"]),
        ({"filter__inflation": 0.02}, 2, ["filter.inflation"]),
        ({"model__shape": [3]}, 2, ["at least 4"]),
        ({"model__dt": 1e40}, 3, ["step ", "the truth"]),
        ({"model": {"F": [[1.0]]}, "process_noise": {"variance": 1}, "initial": {"variance": 1},
          "filter__localization": 2}, 2, ["filter.localization", "distances"]),
        ({"model": {"kind": "python", "step": "absent.py", "shape": [4]}}, 2, ["absent.py", "no such file"]),
        ({"model": {"kind": "python", "step": "m.py:other", "shape": [4]}}, 2, ["no function 'other'"]),
        ({"model": {"kind": "python", "step": "m.py", "shape": [4]}}, 2, ["returned None", "(4,)"]),
        ({"model": {"kind": "python", "step": "broken.py", "shape": [4]}}, 2, ["ZeroDivisionError", "line 1"]),
    ],
)  # fmt: skip
def test_bad_input(tmp_path, keys, status, words):
    (tmp_path / "m.py").write_text("def step(x):\n    x += 1\n")
    (tmp_path / "broken.py").write_text("1 / 0\n")
    assert_refused(called("run", write_case(tmp_path / "case.toml", changed(LORENZ, **keys))), status, *words)
