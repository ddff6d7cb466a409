"""Coefficients that change, and steps of uneven length."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import dense, varying
from support.cases import assert_near_optimal, assert_same, changed

import dkf_mpi
from dkf_mpi import InputError

SHAPE = (4, 3)
POINTS = np.indices(SHAPE).reshape(2, -1).T
SITES = [1, 6, 11]
NOISE = 0.1 * dense.matern32(POINTS, 1.5)


def generator(diffusion, u, v):
    """Upwind advection, and diffusion in flux form, with no flux through the edges."""
    A = np.zeros((len(POINTS),) * 2)
    for i, j in np.argwhere(np.abs(POINTS[:, None] - POINTS).sum(axis=2) == 1):
        A[i, j] = (diffusion[i] + diffusion[j]) / 2 + max((POINTS[i] - POINTS[j]) @ [u[i], v[i]], 0)
    return A - np.diag(A.sum(axis=1))


def plate(times, **model):
    y = np.random.default_rng(0).normal(size=(len(times), 3))
    Path("y.csv").write_text(
        "time,a,b,c\n" + "".join(f"{t},{a},{b},{c}\n" for t, (a, b, c) in zip(times, y, strict=True))
    )
    case = {
        "model": {"kind": "grid", "shape": list(SHAPE), "origin": 0.0} | model,
        "process_noise": {"variance": 0.1, "kernel": "matern32", "length": 1.5},
        "initial": {"variance": 1.0},
        "observations": {"H": np.eye(12)[SITES], "variance": 0.2, "values": str(Path("y.csv").absolute())},
    }
    return case, y


def reference(y, A, lengths=None, theta=0.0, dt=1.0):
    lengths = np.full(len(y), dt) if lengths is None else lengths
    return varying.linear(
        lambda k: np.eye(12) + (1 - theta) * lengths[k] * A(k),
        lambda k: NOISE * lengths[k] / dt,
        lambda k: np.eye(12)[SITES],
        lambda k: 0.2 * np.eye(3),
        np.zeros(12),
        np.eye(12),
        y,
        lambda k: np.eye(12) - theta * lengths[k] * A(k),
    )


def weather(times):
    """Stored with y first and falling, as such files often are."""
    rng = np.random.default_rng(1)
    fields = {
        name: rng.uniform(low, 0.15, (len(times), *SHAPE)) for name, low in (("kappa", 0), ("u", -0.15), ("v", -0.15))
    }
    variables = {name: (("time", "y", "x"), values.transpose(0, 2, 1)[:, ::-1]) for name, values in fields.items()}
    data = xr.Dataset(variables, {"time": times, "y": [2.0, 1.0, 0.0], "x": np.arange(4.0)})
    return data, np.stack(list(fields.values()), axis=1).reshape(len(times), 3, -1)


HOURS = np.datetime64("2024-05-01T00:00", "ns") + np.arange(-2, 7) * np.timedelta64(1, "h")


@pytest.mark.slow
@pytest.mark.parametrize(("theta", "keys"), [(0.0, {}), (0.5, {"bandwidth": 11})])
def test_a_wind_in_netcdf_is_taken_at_each_step_s_time(theta, keys, ranks):
    data, frames = weather(HOURS[::2])
    data.to_netcdf("wind.nc", engine="scipy")
    path = str(Path("wind.nc").absolute())
    case, y = plate(HOURS[2:6].astype("datetime64[m]"), velocity=path, diffusion=f"{path}:kappa", theta=theta)
    at_step = [frames[1], (frames[1] + frames[2]) / 2, frames[2]]
    expected = reference(y, lambda k: generator(*at_step[k]), theta=theta)
    assert_same(ranks(2, dkf_mpi.run, changed(case, filter=keys)), expected, 1e-9)


def test_without_a_clock_step_k_takes_frame_k():
    data, frames = weather([0.0, 6.0, 12.0])
    case, y = plate(range(4), velocity=[data.u, data.v], diffusion=lambda k: frames[k, 0])
    assert_same(dkf_mpi.run(case), reference(y, lambda k: generator(*frames[k])), 1e-10)


def test_a_mesh_takes_a_velocity_that_changes():
    def case(velocity):
        return {
            "model": {"kind": "fem", "mesh": {"interval": [0, 1], "cells": 6}, "dt": 0.1, "diffusion": 0.1}
            | {"velocity": velocity, "dirichlet": {"left": 1.0}},
            "process_noise": {"variance": 0.01},
            "initial": {"variance": 0.1},
            "observations": {"stations": [[0.5]], "variance": 0.1, "values": [[1.0], [np.nan], [0.5]]},
        }

    x = np.linspace(0, 1, 7)
    wind = xr.DataArray([1 + x, 1 + x, -x], {"time": [0, 1, 2], "x": x})
    assert_same(dkf_mpi.run(case(wind)), dkf_mpi.run(case("1 + x")), 1e-10)
    turned, steady = (dkf_mpi.run(case(each)).mean for each in (wind.isel(time=[0, 2]), "1 + x"))
    np.testing.assert_allclose(turned[:2], steady[:2], atol=1e-10)
    assert np.abs(turned[2] - steady[2]).max() > 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.isel(time=slice(0, 4)), r"step 2: model.velocity.0: its times run from .* to 2024-05-01T01"),
        (lambda data: data.where(data.time != HOURS[3]), "step 1: .* no value at node 0"),
        (lambda data: data.where(data.time != HOURS[3], 5.0), "step 1: model.dt: .* unstable"),
        (lambda data: data.assign_coords(x=data.x + 9), "it has no entry at"),
    ],
)
def test_a_bad_wind_is_named_with_its_step(change, message):
    data = change(weather(HOURS)[0])
    with pytest.raises(InputError, match=message):
        dkf_mpi.run(plate(HOURS[2:6].astype("datetime64[m]"), velocity=[data.u, data.v])[0])


STILL = generator(np.full(12, 0.1), np.zeros(12), np.zeros(12))
TIMES = np.array([0, 0.5, 0.8, 1.55, 2.05])


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        (TIMES, {}),
        (TIMES * 60, {"observations__time_step": 30}),
        (HOURS[0].astype("datetime64[s]") + np.round(TIMES * 3600).astype(int), {"observations__time_step": "30 min"}),
        (TIMES, {"model": {"A": STILL, "dt": 0.5, "theta": 0.5, "coordinates": POINTS}}),
        (TIMES, {"filter": {"tile": 12, "patch": 12, "collar": 0, "halo": 1}}),
    ],
)
def test_uneven_times_step_a_continuous_model_by_their_intervals(labels, keys):
    case, y = plate(labels, diffusion=0.1, dt=0.5, theta=0.5)
    assert_same(dkf_mpi.run(changed(case, **keys)), reference(y, lambda k: STILL, np.diff(TIMES), 0.5, 0.5), 1e-9)


def test_rows_can_still_be_steps_and_absent_rows_stay_steps():
    case, y = plate(TIMES, diffusion=0.1)
    assert_same(dkf_mpi.run(changed(case, observations__time_step="row")), reference(y, lambda k: STILL), 1e-10)
    case, y = plate([0, 1, 3, 4], diffusion=0.1)
    assert_same(dkf_mpi.run(case), reference(np.insert(y, 2, np.nan, axis=0), lambda k: STILL), 1e-10)


def test_times_closer_than_dt_are_no_finer_axis():
    times = np.array([0, 0.25, 0.5, 1, 1.25, 2])
    case, y = plate(times, diffusion=0.1, dt=0.5)
    assert_same(dkf_mpi.run(case), reference(y, lambda k: STILL, np.diff(times), dt=0.5), 1e-10)


def test_an_interval_too_long_for_an_explicit_step_is_refused():
    with pytest.raises(InputError, match=r"step 2: model.dt: the explicit step 7.5 is unstable.*theta = 1"):
        dkf_mpi.run(plate([0, 1, 2, 9.5], diffusion=0.1)[0])


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"levels": 1, "tile": 8, "collar": 4, "halo": 9}, {"levels": 2, "tile": 16}])
def test_tiled_follows_a_mesh_through_a_turning_wind_at_uneven_times(keys, ranks):
    Path("y.csv").write_text("t,a,b\n0,1,0\n0.1,0.5,0.2\n0.17,0.4,\n0.4,0.1,0.6\n")
    case = {
        "model": {"kind": "fem", "mesh": {"rectangle": [[0, 1], [0, 1]], "cells": 7}, "dt": 0.1, "diffusion": 0.05}
        | {"velocity": [np.cos, np.sin], "dirichlet": {"left": 0.5}},
        "process_noise": {"variance": 0.05, "kernel": "exponential", "length": 0.2},
        "initial": {"variance": 0.3},
        "observations": {"stations": [[0.3, 0.4], [0.8, 0.7]], "variance": 0.05}
        | {"values": str(Path("y.csv").absolute())},
        "output": {"smooth": True},
    }
    exact = dkf_mpi.run(case)
    tiled = ranks(2, dkf_mpi.run, changed(case, filter=keys))
    assert_near_optimal(tiled, exact, 0.005, 0.02)
    assert_near_optimal(tiled.smoothed, exact.smoothed, 0.005, 0.02)
