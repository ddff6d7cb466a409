"""Grids, covariances and the twin's draws."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import gamma, kv
from support import dense
from support.cases import changed, field

from dkf_mpi import InputError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.models.draws import Purpose, key_for
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.team import Team


def system_of(case):
    return load_case(Document.read(case), Team()).system


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet", "periodic"])
@pytest.mark.parametrize("shape", [(7,), (2, 5), (3, 4, 5)])
def test_grid_step_equals_finite_differences(shape, boundary):
    spacing, velocity = [1.0, 2.0, 1.5][: len(shape)], [0.3, -0.2, 0.1][: len(shape)]
    case = field(shape, dt=0.5, spacing=spacing, diffusion=0.2, velocity=velocity, decay=0.1, boundary=boundary)
    x = np.random.default_rng(0).normal(size=shape)
    padded, rate = (
        np.pad(x, 1, {"neumann": "edge", "dirichlet": "constant", "periodic": "wrap"}[boundary]),
        -0.1 * x,
    )
    for axis, (h, v) in enumerate(zip(spacing, velocity, strict=True)):
        before, after = (np.roll(padded, shift, axis)[(slice(1, -1),) * len(shape)] for shift in (1, -1))
        rate += 0.2 * (before - 2 * x + after) / h**2 - v * (x - before if v > 0 else after - x) / h
    np.testing.assert_allclose(whole(system_of(case).model.F) @ x.ravel(), (x + 0.5 * rate).ravel(), atol=1e-14)


def test_no_heat_flows_into_a_mask():
    mask = np.random.default_rng(0).random((6, 7)) < 0.7
    F = whole(system_of(field([6, 7], decay=0, mask=mask)).model.F)
    assert F.shape[0] == mask.sum()
    np.testing.assert_allclose(F.sum(axis=0), 1)


@pytest.mark.parametrize(("kernel", "nu"), [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
def test_kernels_are_materns(kernel, nu):
    Q = system_of(changed(field([9], length=2.5, spacing=0.5, dt=0.1), process_noise__kernel=kernel)).model.Q
    r = np.sqrt(2 * nu) * np.arange(1, 9) * 0.5 / 2.5
    expected = 0.1 * 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)
    np.testing.assert_allclose(Q.block(np.arange(1), np.arange(1, 9))[0], expected)


def test_longitude_and_latitude_give_chords_in_km(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,lat,lon\na,0,350\nb,0,80\nc,0,-10\n")
    case = changed(field([3], length=5000), model={"F": np.eye(3), "coordinates": "nodes.csv"})
    case["process_noise"] |= {"kernel": "gaussian", "variance": 1}
    chord = 6371 * np.sqrt(2)
    np.testing.assert_allclose(
        system_of(case).model.Q.block(np.arange(1), np.arange(3))[0], [1, np.exp(-((chord / 5000) ** 2) / 2), 1]
    )


def spellings():
    rng, points = np.random.default_rng(0), np.arange(12.0)[:, None]
    variance, G = rng.uniform(1, 2, 12), rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.3)
    kernel, K = {"kernel": "matern32", "length": 3.0}, dense.matern32(points, 3)
    return [
        ({"variance": 2}, 2 * np.eye(12)),
        ({"variance": variance.tolist()}, np.diag(variance)),
        ({"variance": variance, **kernel}, K * np.sqrt(np.outer(variance, variance))),
        ({"variance": 1, "nugget": 0.3, **kernel}, 0.7 * K + 0.3 * np.eye(12)),
        ({"matrix": K}, K),
        ({"variance": [1, 2], "factor": G[:, :2]}, G[:, :2] * [1, 2] @ G[:, :2].T),
        ({"matrix": K[:5, :5], "factor": sp.csr_array(G[:, :5])}, G[:, :5] @ K[:5, :5] @ G[:, :5].T),
        ({"variance": 1, "factor": G, **kernel}, G @ K @ G.T),
    ]


@pytest.mark.parametrize(("keys", "expected"), spellings())
def test_every_spelling_of_a_covariance(keys, expected):
    Q, index = system_of(changed(field([12]), process_noise=keys)).model.Q, np.random.default_rng(1).permutation(12)
    shuffled = expected[np.ix_(index, index)]
    np.testing.assert_allclose(Q.block(index, index[:5]), shuffled[:, :5], atol=1e-12)
    for lag in range(4):
        np.testing.assert_allclose(Q.band(index, 3)[:, lag], np.pad(shuffled.diagonal(lag), (0, lag)), atol=1e-12)
    draw = Q.sampler(index)
    draws = np.array([draw(key_for(1, Purpose.STATE, step)) for step in range(3000)])
    assert np.abs(draws.T @ draws / 3000 - shuffled).max() < 0.1 * shuffled.max()


@pytest.mark.parametrize(
    "spelling", [{"kernel": "matern32", "length": 2.0}, {"factor": np.eye(6) + 0.4 * np.eye(6, k=1)}]
)
def test_correlated_sensor_noise_is_the_same_for_all_methods(ranks, spelling):
    case = changed(field([12], fraction=0.5), observations={"fraction": 0.5, "variance": 0.2} | spelling)
    np.testing.assert_allclose(ranks(3, run, changed(case, filter={"bandwidth": 11})).mean, run(case).mean, atol=1e-9)


def large_fields():
    points = np.column_stack(np.divmod(np.arange(10_000), 100)).astype(float)
    scattered = {"F": sp.eye_array(10_000), "coordinates": points}
    chain = sp.diags_array([0.4, 1, 0.4], offsets=[-1, 0, 1], shape=(10_000, 10_000))
    return {
        "moving-average": (field([1000, 1000]), 2),
        "rough-moving-average": (changed(field([500, 500]), process_noise__kernel="exponential"), 8),
        "waves": (changed(field([10_000]), model=scattered), 25),
        "sparse-factor": (changed(field([10_000]), process_noise={"matrix": 0.1 * chain}), 25),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", large_fields())
def test_large_draws_have_the_right_covariance_whichever_states_are_asked_for(name):
    case, repeats = large_fields()[name]
    Q = system_of(case).model.Q
    draw, part = Q.sampler(np.arange(Q.size)), np.arange(Q.size // 3, Q.size // 2)
    draws = np.array([draw(key_for(5, Purpose.STATE, step)) for step in range(repeats)])
    for lag in (0, 1, 2, 5):
        found = np.mean(draws[:, lag:] * draws[:, : Q.size - lag])
        assert found == pytest.approx(Q.block(np.array([0]), np.array([lag]))[0, 0], abs=0.005)
    np.testing.assert_allclose(Q.sampler(part)(key_for(5, Purpose.STATE, 0)), draws[0, part], atol=1e-12)


def test_a_fraction_gives_that_many_distinct_sites_spread_at_random():
    H = system_of(field([100, 100], fraction=0.2)).model.H
    sites = whole(H).indices
    assert len(set(sites)) == 2000 and sorted(H.readers(np.arange(10_000))) == list(range(2000))
    assert np.mean(np.diff(np.sort(sites)) == 1) == pytest.approx(0.2, abs=0.03)


@pytest.mark.slow
def test_a_twin_is_calibrated_and_drops_its_share():
    summary = run(field([2000], fraction=0.2, steps=50, dropout=0.3)).summary
    assert summary["rmse"] / summary["spread"] == pytest.approx(1, abs=0.04)
    assert summary["observed"] / (400 * 50) == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("method", ["banded", "tiled"])
def test_a_sensor_that_reads_nothing_still_counts_in_the_likelihood(ranks, method):
    case = changed(field([6]), observations={"H": np.diag([1.0, 0, 0, 1, 0, 1]), "variance": 0.5})
    result = ranks(2, run, changed(case, filter={"method": method}))
    np.testing.assert_allclose(result.loglikelihood, run(case).loglikelihood)


def test_stations_on_grids_and_at_the_nearest_state(tmp_path):
    (tmp_path / "stations.csv").write_text("id,y,x\na,2.25,0.75\n")
    case = changed(field([3, 4]), observations={"stations": "stations.csv", "variance": 1})
    points = np.column_stack(np.divmod(np.arange(12), 4))
    np.testing.assert_allclose(whole(system_of(case).model.H) @ points, [[0.75, 2.25]])
    case["model"] = {"F": np.eye(12), "coordinates": points}
    np.testing.assert_array_equal(whole(system_of(case).model.H) @ points, [[1, 2]])
    with pytest.raises(InputError, match="stations 0 lie outside"):
        system_of(changed(case, observations__stations=[[100, 1]]))
