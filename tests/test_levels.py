"""The tiled filter with coarse levels."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import (
    as_case,
    assert_matches_dense,
    assert_same,
    changed,
    field,
    implicit_system,
    random_system,
    rerun,
)
from support.plates import Plate

from dkf_mpi import Filter, InputError, NumericalError, open_result, run
from dkf_mpi.filters.tiled import search

#: Given widths spare a test the search.
KNOTS = {"levels": 2, "collar": 1, "halo": 12}


def assert_within(result, exact, excess=0.003, calibration=0.015, single_states=0.07, loglikelihood=0.003):
    """At every step."""
    assert np.max(np.mean((result.mean - exact.mean) ** 2, axis=1) / exact.variance.mean(axis=1)) < excess
    assert np.abs(result.variance.mean(axis=1) / exact.variance.mean(axis=1) - 1).max() < calibration
    assert np.quantile(np.abs(result.variance / exact.variance - 1), 0.98, axis=1).max() < single_states
    assert abs(result.loglikelihood.sum() - exact.loglikelihood.sum()) < loglikelihood * exact.summary["observed"]


def against_exact(case, keys, **limits):
    case = changed(case, output={"covariance": False})
    result = run(changed(case, filter={"method": "tiled"} | keys))
    assert_within(result, run(changed(case, filter={"method": "exact"})), **limits)
    return result


def all_seeing(system, tile, levels=2):
    n = len(system["F"])
    return as_case(system, method="tiled", tile=tile, levels=levels, collar=n, halo=9 * n)


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), n=st.integers(30, 70), tile=st.integers(1, 9), count=st.sampled_from([1, 2, 3, 7]))
@settings(max_examples=15)
def test_families_that_hold_everything_are_exact(ranks, seed, n, tile, count):
    system = random_system(seed, n, steps=4)
    system["F"] += 0.1 * np.eye(n, k=1)
    system["H"][seed % 5] = np.random.default_rng(seed).normal(size=n)
    assert_matches_dense(ranks(count, run, all_seeing(system, tile, 2 + seed % 2)), dense.kalman(**system), 1e-6)


@pytest.mark.parametrize(("seed", "count"), [(1, 1), (2, 3)])
def test_an_implicit_model_is_exact_too(ranks, seed, count):
    system = implicit_system(seed, 40)
    assert_matches_dense(ranks(count, run, all_seeing(system, 8)), dense.kalman(**system), 1e-6)


def test_the_covariance_of_neighbours_is_stored_across_every_border_of_tiles():
    stored = run(changed(field([24, 24], steps=1), filter=KNOTS | {"collar": 2})).covariance().toarray()
    cells = np.arange(576).reshape(24, 24)
    for first, second in [(cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1]), (cells[1:, :-1], cells[:-1, 1:])]:
        assert np.all(stored[first, second])


def test_two_updates_in_a_row():
    case = all_seeing(random_system(5, 40), 8)
    filters = Filter(case), Filter(changed(case, filter={"method": "exact"}))
    for each in filters:
        each.update(np.ones(21))
        each.update(-np.ones(21))
    np.testing.assert_allclose(filters[0].mean, filters[1].mean, atol=1e-7)
    np.testing.assert_allclose(filters[0].variance, filters[1].variance, rtol=1e-7)


def test_the_reference_for_large_plates_equals_the_exact_filter():
    plate = Plate(24, "matern32", 6, 0.1, velocity=(0.2, 0.1))
    assert max(plate.errors(run(plate.case(method="exact")))) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "plate",
    [
        Plate(96, "exponential", 100, 0.05, steps=4, hole=60),
        Plate(64, "matern32", 8, 0.5, steps=3, most_sensors=600),
    ],
    ids=["rough-with-a-hole", "half-observed"],
)
def test_long_ranges_with_default_settings(ranks, plate):
    result = ranks(2, run, plate.case())
    assert result.summary["filter"]["levels"] == 3
    assert np.all(np.less(plate.errors(result), [0.003, 0.015, 0.07, 0.003])), plate.errors(result)


def slow_plate(side, steps):
    return {
        "model": {"kind": "grid", "shape": [side, side], "diffusion": 0.2},
        "process_noise": {"variance": 1e-4},
        "initial": {"variance": 1.0},
        "observations": {"fraction": 0.02, "variance": 0.01},
        "twin": {"steps": steps},
    }


@pytest.mark.slow
def test_given_widths_draw_a_warning_once_the_errors_outgrow_them(ranks, caplog):
    case = changed(slow_plate(30, 33), filter={"collar": 3, "halo": 8, "patch": 225})
    run(case)
    assert caplog.text.count("outgrown") == 1
    assert "by step 32 the errors have outgrown filter.collar and filter.halo" in caplog.text
    assert ranks(3, rerun, case).complete


@pytest.mark.slow
def test_a_slow_plate_gets_levels_though_its_noise_is_white():
    result = against_exact(slow_plate(24, 120), {}, excess=0.01, calibration=0.03, single_states=0.15)
    assert result.summary["filter"]["levels"] > 1


def test_a_band_is_judged_from_the_first_step():
    case = changed(
        field([400], fraction=0.03, steps=2, dropout=0, diffusion=0.2, decay=0.5),
        process_noise={"variance": 1.0},
        initial={"variance": 1.0, "kernel": "matern52", "length": 40.0, "nugget": 1e-3},
    )
    against_exact(case, {"method": "banded"}, excess=0.01, calibration=0.03, single_states=0.18, loglikelihood=0.03)


def stiff_mesh(cells=30):
    model = {"kind": "fem", "mesh": {"rectangle": [[0, 30], [0, 30]], "cells": [cells, cells]}, "diffusion": 20.0}
    return changed(field([1], length=6, steps=4), model=model | {"dirichlet": {"left": 0}})


def scattered(copies=1):
    points = np.repeat(np.random.default_rng(1).uniform(0, 30, (900 // copies, 2)), copies, axis=0)
    return changed(field([900], length=10, steps=4), model={"F": 0.9 * sp.eye_array(900), "coordinates": points})


def unplaced():
    line = sp.diags_array([0.2, 0.099, 0.2], offsets=[-1, 0, 1], shape=(30, 30))
    order = np.random.default_rng(0).permutation(900)
    white = {"process_noise": {"variance": 1e-3}, "initial": {"variance": 1.0}}
    return changed(field([900], steps=15), model={"F": sp.csr_array(sp.kronsum(line, line))[order][:, order]}, **white)


def islands():
    y, x = np.mgrid[:36, :36]
    return field([36, 36], length=12, steps=4, mask=(x % 18 < 12) & (y % 12 < 10))


def periodic():
    case = field([32, 32], length=4, steps=4, boundary="periodic", velocity=[0.2, 0.1])
    return changed(case, process_noise__wrap=True, initial__wrap=True)


DOMAINS = {
    "periodic": (periodic(), KNOTS),
    "islands": (islands(), KNOTS),
    "strip": (field([1, 600], length=30, steps=4), {"levels": 3, "collar": 8, "halo": 32}),
    "block": (field([10, 10, 10], length=8, steps=3), {"levels": 3, "collar": 1, "halo": 2}),
    "stiff-mesh": (stiff_mesh(), KNOTS | {"tile": 64}),
    "scattered": (scattered(), KNOTS),
    "duplicate-coordinates": (scattered(copies=2), KNOTS),
    "no-coordinates": (unplaced(), KNOTS | {"collar": 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DOMAINS)
def test_domains(name):
    against_exact(*DOMAINS[name], excess=0.005, calibration=0.02, single_states=0.1)


def footprints(side):
    """A total, three footprints, and some thermometers."""
    y, x = np.divmod(np.arange(side**2), side)
    wide = [np.hypot(x - a, y - b) < radius for a, b, radius in [(0, 0, 99), (8, 9, 7), (20, 20, 9), (12, 22, 5)]]
    H = np.vstack([[row / row.sum() for row in wide], np.eye(side**2)[::97]])
    return {"H": sp.csr_array(H), "variance": 1e-3}


@pytest.mark.slow
def test_wide_sensors_get_levels_by_default(caplog):
    result = against_exact(changed(field([32, 32], steps=4), observations=footprints(32)), {})
    assert result.summary["filter"]["levels"] > 1 and "thin line" not in caplog.text


def test_a_sensor_of_two_distant_states_gets_levels_and_a_warning(caplog):
    H = sp.csr_array(([1.0, -1.0], ([0, 0], [3, 1590])), shape=(1, 1600))
    case = changed(field([40, 40], length=1, steps=1), observations={"H": H, "variance": 0.01})
    assert against_exact(case, {"collar": 3}).summary["filter"]["levels"] > 1
    assert "sensor 0 reads a thin line or states far apart" in caplog.text


def assert_same_on_any_ranks_and_resumed(ranks, tmp_path, case):
    one = rerun(case)
    for count in (2, 3, 7):
        many = ranks(count, run if count == 2 else rerun, case)
        assert_same(many, one, 1e-8)
        assert abs(many.covariance() - one.covariance()).max() < 1e-8
    ranks(3, rerun, case, tmp_path / "out", steps=2)
    ranks(2, run, case, tmp_path / "out", resume=True)
    assert_same(open_result(tmp_path / "out"), one, 1e-8)
    return one


def small_plate(steps=4):
    case = changed(field([26, 26], length=9, steps=steps), observations=footprints(26))
    return changed(case, filter={"levels": 3, "tile": 32, "collar": 2, "halo": 12})


@pytest.mark.slow
@pytest.mark.parametrize("case", [small_plate(), changed(stiff_mesh(20), filter=KNOTS)], ids=["plate", "mesh"])
def test_same_on_any_ranks_and_across_a_resume(ranks, tmp_path, case):
    assert_same_on_any_ranks_and_resumed(ranks, tmp_path, case)


@pytest.mark.slow
def test_still_calibrated_after_2000_steps():
    case = changed(field([16, 16], length=5, fraction=0.1, steps=2000), output={"every": 0})
    summary = run(changed(case, filter={"levels": 2, "collar": 1, "halo": 8})).summary
    assert summary["rmse"] / summary["spread"] == pytest.approx(1, abs=0.03)
    assert summary["innovation_ratio"] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_other_units():
    case = changed(field([24, 24], length=9, steps=3), filter=KNOTS | {"tile": 32})
    plain = rerun(case)
    for scale in (1e-8, 1e8):
        scaled = changed(case, process_noise__variance=0.1 * scale, initial__variance=scale)
        scaled = changed(scaled, observations__variance=0.04 * scale)
        np.testing.assert_allclose(run(scaled).variance, scale * plain.variance, rtol=1e-6)


def test_the_likelihood_is_smooth_enough_to_fit():
    values = np.random.default_rng(0).normal(size=(3, 40)) * 0.2
    case = changed(field([20, 20], length=30, fraction=0.1), twin=None, filter=KNOTS)
    case = changed(case, observations={"H": sp.eye_array(400, format="csr")[::10], "variance": 0.04, "values": values})
    lengths = 30 * (1 + 1e-4 * np.arange(4))
    found = [rerun(changed(case, process_noise__length=length)).loglikelihood.sum() for length in lengths]
    assert abs(np.diff(found, 3)[0]) < 1e-2 * abs(np.diff(found)).min()


@pytest.mark.slow
def test_a_written_out_noise_costs_what_its_factor_does():
    line = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(24, 24)) / 6
    mass = sp.csr_array(sp.kron(line, line))
    model = {"F": mass, "E": mass + 5 * sp.kronsum(*[6 * (sp.eye_array(24) - line)] * 2)}
    case = changed(field([576], steps=2), model=model, initial={"variance": 1.0}, filter=KNOTS)
    case = changed(case, twin=None, observations={"H": sp.eye_array(9, 576), "variance": 1, "values": np.ones((2, 9))})
    factored = rerun(changed(case, process_noise={"variance": 0.01, "factor": mass}))
    written = run(changed(case, process_noise={"matrix": 0.01 * mass @ mass}))
    assert written.covariance().nnz == factored.covariance().nnz
    assert_same(written, factored, 1e-7)


def test_a_kernel_that_is_singular_in_floating_point(caplog):
    case = changed(field([30, 30], length=100, steps=4), process_noise__kernel="gaussian", initial__kernel="gaussian")
    against_exact(case, KNOTS)
    assert "nearly singular" in caplog.text


def vague(side, variance=1e7):
    case = changed(field([side, side], fraction=0.2, steps=8, dropout=0), process_noise={"variance": 0.1})
    return changed(case, initial={"variance": variance}, observations__variance=0.01, filter={"method": "tiled"})


@pytest.mark.slow
def test_a_vague_prior_on_a_small_plate_takes_one_tile():
    assert against_exact(vague(22), {}).summary["filter"]["tile"] == 22**2


@pytest.mark.slow
def test_a_vague_prior_past_one_tile_is_refused_with_a_remedy_that_works(caplog, monkeypatch):
    monkeypatch.setattr(search, "_ONE_TILE", 400)
    with pytest.raises(InputError, match=r"initial\.variance.*Lower it"):
        Filter(vague(22))
    Filter(vague(22, variance=10.0))
    assert "no width meets" not in caplog.text


def test_too_many_levels(ranks):
    case = changed(field([20, 20], steps=1), filter=KNOTS)
    with pytest.raises(InputError, match=r"filter\.levels: 5 is more than 400 states allow.*Set it to 2"):
        ranks(3, run, changed(case, filter__levels=5))
    assert run(case).complete


@pytest.mark.slow
def test_a_certain_state_is_named_on_all_ranks(ranks):
    case = changed(field([20, 20]), initial__variance=np.arange(400) != 375, filter=KNOTS)
    with pytest.raises(NumericalError, match=r'states 375 stays singular.*"exact"'):
        ranks(3, run, case)
