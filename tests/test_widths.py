"""Widths measured on the case itself."""

import numpy as np
import pytest
from support.cases import INPUTS, assert_near_optimal, changed, field
from support.commands import assert_refused, called, facts, launched, write_case

from dkf_mpi import Filter, run


def white(case):
    return changed(case, process_noise={"variance": 0.1}, initial={"variance": 1.0})


def mesh():
    model = {"kind": "fem", "mesh": {"rectangle": [[0, 60], [0, 40]], "cells": [60, 40]}, "diffusion": 0.5}
    return changed(field([1], steps=10), model=model | {"dirichlet": {"left": 0}})


CASES = {
    "rod-short-dense": field([1200], length=1.5, fraction=0.3, steps=40),
    "rod-long-sparse": field([1500], length=25, fraction=0.02, steps=40),
    "rod-white-drifting": white(field([1200], fraction=0.1, steps=60, velocity=0.3, decay=0.01)),
    "strip": field([4, 400], length=3, fraction=0.1, steps=30),
    "wide-strip": changed(field([200, 8], length=2, fraction=0.05, steps=30), filter__method="banded"),
    "plate-short-dense": field([54, 54], length=1.5, fraction=0.2, steps=12),
    "plate-long-sparse": field([54, 54], length=8, fraction=0.01, steps=12),
    "plate-white": white(field([50, 50], fraction=0.03, steps=12)),
    "mesh": mesh(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_recommended_widths_meet_the_target(ranks, tmp_path, name):
    case = changed(CASES[name], output={"covariance": False})
    path = tmp_path / "case.toml"
    inline = [
        f"--set=model.{key}={str(case['model'].pop(key)).replace(':', '=')}"
        for key in ("mesh", "dirichlet")
        if name == "mesh"
    ]
    recommended = facts(called("locality", write_case(path, case), "--json", *inline))["recommended"]
    case["model"] = CASES[name]["model"]
    exact = ranks(2, run, changed(case, filter={"method": "exact"}))
    assert_near_optimal(ranks(2, run, changed(case, filter=recommended)), exact, 0.01, 0.03)
    if recommended.get("bandwidth", 0) > 3:  # less than a third of it must not do
        with pytest.raises(AssertionError):
            narrow = recommended | {"bandwidth": (recommended["bandwidth"] - 1) // 3}
            assert_near_optimal(run(changed(case, filter=narrow)), exact, 0.01, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [field([9000], length=6, steps=2), field([50, 50], length=1, steps=2)], ids=["rod", "plate"]
)
def test_a_run_takes_the_recommendation_on_any_ranks(ranks, tmp_path, case):
    recommended = facts(launched(2, "locality", write_case(tmp_path / "case.toml", case), "--json"))["recommended"]
    for count in (1, 4):
        assert ranks(count, run, case).case["filter"].items() >= recommended.items()


@pytest.mark.slow
def test_a_stricter_target_widens_the_band():
    case = field([5000], length=8, steps=1)
    assert (
        run(changed(case, locality={"excess": 1e-6})).case["filter"]["bandwidth"]
        > run(case).case["filter"]["bandwidth"]
    )


@pytest.mark.parametrize(
    ("case", "small", "enough"),
    [
        (field([3000], length=10), {"bandwidth": 1}, {"bandwidth": 16}),
        (field([50, 50], length=5), {"collar": 0}, {"collar": 3}),
    ],
)
def test_a_width_that_is_clearly_too_small_draws_a_warning(caplog, case, small, enough):
    Filter(changed(case, filter=enough))
    assert not caplog.text
    Filter(changed(case, filter=small))
    assert "too small for this case" in caplog.text


@pytest.mark.slow
def test_the_measured_reach_stands_beside_the_theory(tmp_path):
    case = changed(
        white(field([2000], fraction=1.0, dropout=0, diffusion=0.25, decay=0.05)), observations__variance=4.0
    )
    found = facts(called("locality", write_case(tmp_path / "case.toml", case), "--json"))
    assert found["decay_rate"] == pytest.approx(found["theory"]["decay_rate"], rel=0.35)
    assert found["expected"]["seconds_per_step"] > 0 and found["expected"]["memory_per_rank"] > 0
    assert "[filter]\nmethod" in called("locality", INPUTS / "heat-rod.toml").stdout


def test_a_case_that_is_not_local_names_its_method(tmp_path):
    np.save("F.npy", np.random.default_rng(0).normal(size=(200, 200)) / 20)
    np.save("H.npy", np.ones((1, 20_000)))
    dense = changed(white(field([200])), model={"F": "F.npy"})
    assert_refused(called("locality", write_case(tmp_path / "a.toml", dense)), 2, "not local", '"exact"')
    averaged = changed(field([20_000]), observations={"H": "H.npy", "variance": 1})
    assert_refused(called("locality", write_case(tmp_path / "b.toml", averaged)), 2, "not local", '"reduced"')


@pytest.mark.slow
def test_a_sample_of_a_narrow_periodic_grid_keeps_its_seam():
    noise = {"variance": 0.1}
    case = changed(field([24, 110], boundary="periodic", steps=4), process_noise=noise, initial=noise)
    assert_near_optimal(run(case), run(changed(case, filter__method="exact")), 0.01, 0.03)
