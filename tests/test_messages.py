"""The tiled filter with coarse levels and its states in windows."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.cases import assert_same, changed, field, rerun
from support.plates import Plate
from test_levels import (
    against_exact,
    assert_same_on_any_ranks_and_resumed,
    footprints,
    islands,
    periodic,
    scattered,
    stiff_mesh,
)

from dkf_mpi import InputError, NumericalError, run
from dkf_mpi.filters.steady import SteadyState
from dkf_mpi.filters.tiled.messages import search

#: Small patches give a small plate several.
WIDE = {"ring": 3, "collar": 2, "halo": 4, "patch": 256}
NARROW = {"ring": 2, "collar": 1, "halo": 2, "tile": 36, "block": 9, "patch": 144}


def drifting(side=32, length=12, **keys):
    return field([side, side], length=length, velocity=[0.15, -0.1], **{"steps": 4} | keys)


def stations():
    places = np.random.default_rng(0).uniform(0, 29, (60, 2))
    return changed(drifting(30), observations={"stations": places, "variance": 0.02})


CASES = {
    "drifting": drifting(),
    "dense-sensors": drifting(fraction=0.5, length=20),
    "rough": changed(drifting(), process_noise__kernel="exponential", initial__kernel="exponential"),
    "stations": stations(),
    "periodic": periodic(),
    "islands": islands(),
    "scattered": scattered(),
    "duplicate-coordinates": scattered(copies=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_near_the_exact_filter(name):
    against_exact(CASES[name], WIDE, excess=0.005, calibration=0.02, single_states=0.1)


@pytest.mark.slow
def test_a_large_plate_with_a_long_range_gets_few_knots(monkeypatch):
    monkeypatch.setattr(search, "_FEWEST_NODES", 9000)
    plate = Plate(96, "matern32", 60, 0.004, steps=4, velocity=(0.2, 0.1))
    result = run(plate.case())
    assert result.summary["filter"]["block"] > 16 and result.summary["filter"]["ring"] == 2
    assert np.all(np.less(plate.errors(result), [0.003, 0.015, 0.07, 0.003])), plate.errors(result)


@pytest.mark.slow
def test_same_on_any_ranks_and_across_a_resume(ranks, tmp_path):
    case = changed(stations(), filter=NARROW | {"halo": 3})
    assert assert_same_on_any_ranks_and_resumed(ranks, tmp_path, case).summary["filter"]["levels"] == 3


def test_ranks_without_states(ranks):
    case = changed(drifting(14, steps=2), filter={"ring": 2, "tile": 49, "patch": 98})
    assert_same(ranks(3, run, case), rerun(case), 1e-8)


@pytest.mark.slow
def test_the_pause_changes_nothing(monkeypatch):
    case = changed(drifting(18, steps=40, dropout=0, decay=0.45, diffusion=0.03), filter=NARROW)
    paused = run(case)
    assert np.array_equal(paused.variance[-1], paused.variance[-5])
    monkeypatch.setattr(SteadyState, "see_variance", lambda *_: None)
    assert_same(paused, rerun(case), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("output", [{}, {"smooth": True}], ids=["filter", "smoother"])
def test_what_a_large_case_gives_up_between_its_stages_is_not_missed(monkeypatch, output):
    """The run passes into the pause, whose steps reuse the knots' factor."""
    case = changed(drifting(18, steps=40, dropout=0, decay=0.45, diffusion=0.03), filter=NARROW, output=output)
    kept = rerun(case)
    monkeypatch.setattr("dkf_mpi.filters.tiled.windows.updates._WORTH_TIDYING", 0)
    lean = rerun(case)
    assert_same(kept, lean, 1e-14)
    assert not output or np.array_equal(kept.smoothed.variance, lean.smoothed.variance)


def test_other_units():
    case = changed(drifting(18, steps=2), filter=NARROW)
    scale = 2.0**30
    scaled = changed(case, process_noise__variance=0.1 * scale, initial__variance=scale)
    scaled = changed(scaled, observations__variance=0.04 * scale)
    np.testing.assert_allclose(run(scaled).variance, scale * rerun(case).variance, rtol=1e-9)


@pytest.mark.slow
def test_a_kernel_that_is_singular_in_floating_point(caplog):
    case = changed(drifting(30, length=100), process_noise__kernel="gaussian", initial__kernel="gaussian")
    against_exact(case, WIDE)
    assert "nearly singular" in caplog.text


def test_the_halo_grows_to_take_in_a_sensor_between_four_tiles():
    H = sp.csr_array(([0.25] * 4, ([0] * 4, [5 * 18 + 5, 5 * 18 + 6, 6 * 18 + 5, 6 * 18 + 6])), shape=(1, 324))
    case = changed(drifting(18, steps=1), observations={"H": H, "variance": 0.01})
    keys = {"ring": 2, "collar": 0, "tile": 36}
    assert run(changed(case, filter=keys)).summary["filter"]["halo"] == 3
    with pytest.raises(InputError, match=r"sensor 0 reads states too far apart.*Raise filter\.halo"):
        run(changed(case, filter=keys | {"halo": 2}))


@pytest.mark.parametrize(
    ("case", "keys", "message"),
    [
        (stiff_mesh(12), {}, r"filter\.ring: it needs an explicit model"),
        (changed(drifting(26), observations=footprints(26)), {}, r"too far apart.*leave out filter\.ring"),
        (drifting(18), {"collar": 2, "halo": 2}, r"filter\.halo: 2 is too small"),
        (drifting(18), {"block": 100}, r"filter\.block: 100 states do not fit in a tile of 64"),
    ],
)
def test_refusals(case, keys, message):
    with pytest.raises(InputError, match=message):
        run(changed(case, filter={"ring": 2} | keys))


def test_a_certain_state_is_named_on_all_ranks(ranks):
    case = changed(drifting(18), initial__variance=np.arange(324) != 300, filter=NARROW)
    with pytest.raises(NumericalError, match=r'states 300 stays singular.*"exact"'):
        ranks(3, run, case)
