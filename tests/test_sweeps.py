"""A window's sweep and its fronts are two ways to the same numbers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import as_case, assert_matches_dense, assert_same, changed, field, random_system

from dkf_mpi import run
from dkf_mpi.filters.tiled.windows import updates
from dkf_mpi.kernels.sweeps import Sweep


def by_sweeps(case, preference):
    """The result, and for each window of each step whether it was swept."""
    swept = []

    class Watched(Sweep):
        def takes(self, *arguments):
            self.preference = preference
            swept.append(super().takes(*arguments))
            return swept[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(updates, "Sweep", Watched)
        return run(case), swept


def assert_both_ways_agree(case, tolerance):
    case = changed(case, output__covariance_every=1)
    (swept, always), (factored, never) = by_sweeps(case, np.inf), by_sweeps(case, 0)
    assert all(always) and not any(never)
    assert_same(swept, factored, tolerance)
    np.testing.assert_allclose(swept.covariance(1).toarray(), factored.covariance(1).toarray(), atol=tolerance)


@pytest.fixture(autouse=True)
def _without_the_check_of_widths(monkeypatch):
    monkeypatch.setattr("dkf_mpi.loop.choice.measure_widths", lambda *_: {})


@settings(max_examples=15)
@given(
    shape=st.sampled_from([(90,), (17, 13), (7, 6, 5)]),
    boundary=st.sampled_from(["neumann", "periodic"]),
    tile=st.integers(4, 30),
    collar=st.integers(0, 2),
    fraction=st.sampled_from([0.02, 0.2, 0.9]),
)
def test_any_grid(shape, boundary, tile, collar, fraction):
    case = field(shape, fraction=fraction, steps=2, boundary=boundary, velocity=[0.05] * len(shape))
    widths = {"levels": 1, "tile": tile, "patch": 3 * tile, "collar": collar, "halo": collar + 2}
    assert_both_ways_agree(changed(case, filter=widths), 1e-10)


@pytest.mark.parametrize("stations", [3, 80])
def test_under_knots(stations):
    places = np.random.default_rng(0).uniform(0, 23, (stations, 2))
    case = changed(field([24, 24], length=10, steps=3), observations={"stations": places, "variance": 0.02})
    assert_both_ways_agree(changed(case, filter={"ring": 2, "collar": 1, "tile": 36, "block": 9, "patch": 144}), 1e-7)


@settings(max_examples=8)
@given(seed=st.integers(0, 100), tile=st.integers(3, 9))
def test_families_that_hold_everything_equal_the_dense_filter(seed, tile):
    system = random_system(seed, 20, steps=3)
    result, swept = by_sweeps(as_case(system, levels=1, tile=tile, patch=2 * tile, collar=20, halo=21), np.inf)
    assert all(swept)
    assert_matches_dense(result, dense.kalman(**system))


def test_fronts_take_over_where_a_sweep_would_lose_digits():
    widths = {"levels": 1, "tile": 16, "patch": 64, "collar": 2, "halo": 4}
    case = changed(field([12, 12], fraction=0.2, steps=2), filter=widths)
    assert not any(by_sweeps(changed(case, observations__variance=1e-9), np.inf)[1])
    assert not any(by_sweeps(changed(case, initial__kernel="gaussian", initial__length=30.0, twin__steps=1), np.inf)[1])


def test_sweeps_serve_few_readings_and_fronts_many():
    case = changed(field([40, 40], steps=1), filter={"levels": 1, "collar": 3, "halo": 8})
    assert all(by_sweeps(case, 1)[1])
    assert not any(by_sweeps(changed(case, observations__fraction=0.9), 1)[1])


def test_a_forecast_in_its_priors_place_changes_nothing(ranks):
    case = changed(field([20, 18], steps=3), filter={"levels": 1, "tile": 9, "patch": 18, "collar": 2, "halo": 7})
    assert_same(ranks(2, run, case), ranks(2, run, changed(case, output__summaries=np.ones((1, 360)))), 0)
