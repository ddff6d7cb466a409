"""A baseline states no more than its stations and dates support."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkf_mpi import InputError, run

SPREAD = [(1, 1), (8, 2), (2, 8), (8, 8), (5, 4)]


def trend_case(stations, values, unit=1.0, **baseline):
    return {
        "model": {"kind": "grid", "shape": [10, 10], "spacing": unit, "decay": 1.0},
        "process_noise": {"variance": 1e-9},
        "initial": {"variance": 1e-9},
        "observations": {"stations": np.array(stations) * unit, "values": values, "variance": 1.0},
        "baseline": {"trend": True} | baseline,
    }


def readings(stations, lasting=1.0, steps=40):
    """About 20 + x, with a departure that stays at each station."""
    rng = np.random.default_rng(3)
    return (
        20 + np.array(stations)[:, 0] + rng.normal(0, lasting, len(stations)) + rng.normal(size=(steps, len(stations)))
    )


def slopes(case):
    field = run(case).mean[0].reshape(10, 10)
    return [field[1, 0] - field[0, 0], field[0, 1] - field[0, 0]]


def plane(stations, values, axes):
    design = np.column_stack([np.ones(len(stations)), np.array(stations)[:, :axes]])
    return [*np.linalg.lstsq(design, values.mean(axis=0))[0][1:], 0, 0][:2]


@pytest.mark.parametrize(
    ("stations", "lasting", "axes", "words"),
    [
        (SPREAD, 1, 2, ""),
        ([(3 + x, 3 + y) for x in (0, 1, 2) for y in (0, 1, 2)], 0, 2, ""),
        ([(3 + x, 3 + y) for x in (0, 1, 2) for y in (0, 1, 2)], 2, 0, "altogether"),
        ([(0, 0), (9, 3), (3, 9)], 1, 2, "nothing tests it"),
        ([(0, 4.5), (3, 4.5), (6, 4.5), (9, 4.5)], 1, 1, "in 1 of its 2 directions"),
        ([(0, 4.51), (3, 4.49), (6, 4.49), (9, 4.51)], 1, 1, "in 1 of its 2 directions"),
        ([(1, 1), (1.1, 1), (1, 1.1), (1.1, 1.1)], 0, 0, "altogether"),
        ([(2, 7)], 1, 0, "altogether"),
    ],
)
def test_a_trend_only_where_the_stations_tell_it(caplog, stations, lasting, axes, words):
    values = readings(stations, lasting, 200 if not lasting else 40)
    assert slopes(trend_case(stations, values)) == pytest.approx(plane(stations, values, axes), abs=1e-5)
    assert words in caplog.text and bool(words) == ("baseline" in caplog.text)


@pytest.mark.parametrize("lost", ["withheld", "silent", "heard once"])
def test_stations_that_are_not_heard_support_nothing(ranks, lost):
    stations = [(4, 4), (4.1, 4), (4, 4.1), (9, 0), (0, 9), (9, 9)]
    values = readings(stations, steps=200)
    if lost != "withheld":
        values[lost == "heard once" :, 3:] = np.nan
    case = trend_case(stations, values) | {"validation": {"stations": [3, 4, 5]} if lost == "withheld" else None}
    assert np.ptp(ranks(2, run, case).mean) < 1e-5


@pytest.mark.slow
@settings(max_examples=15)
@given(seed=st.integers(0, 1000), length=st.sampled_from([1e-4, 1e5]), value=st.sampled_from([1e-3, 1e3]))
def test_the_verdict_does_not_depend_on_units(seed, length, value):
    rng = np.random.default_rng(seed)
    stations = rng.random((rng.integers(2, 7), 2)) * rng.choice([0.1, 3, 9], 2)
    values = readings(stations, steps=5)
    scaled = run(trend_case(stations, values * value, length)).mean
    np.testing.assert_allclose(scaled, run(trend_case(stations, values)).mean * value, 1e-6)


def seasons(months, **keys):
    """Two years of a cycle between 2 and 18, with values in these months."""
    days = pd.date_range("2021-01-01", "2022-12-31")
    truth = 10 - 8 * np.cos(2 * np.pi * np.arange(len(days)) / 365.2425)
    weather = np.convolve(np.random.default_rng(0).normal(size=len(days)), 1.8 * 0.8 ** np.arange(30))[: len(days)]
    table = pd.DataFrame({"a": truth + weather}, days.rename("date")).where(
        pd.Series(days.month.isin(months), days), axis=0
    )
    table.to_csv("y.csv")
    case = {
        "model": {"F": [[0.8]]},
        "process_noise": {"variance": 3.24},
        "initial": {"variance": 9.0},
        "observations": {"H": [[1.0]], "values": "y.csv", "variance": 0.1},
        "baseline": {"kind": "seasonal"} | keys,
    }
    return case, truth + weather


@pytest.mark.parametrize(("months", "harmonics"), [([6, 7, 8], 2), ([6, 7, 8], 1), (range(4, 10), 2), ([1, 7], 2)])
def test_a_cycle_from_some_seasons_is_refused(months, harmonics):
    with pytest.raises(InputError, match=r'too little to fit a cycle: at 202.*"mean"'):
        run(seasons(months, harmonics=harmonics)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("months", "keys"), [([6, 7, 8], {"kind": "mean"}), (range(3, 11), {"harmonics": 1}), (range(2, 13), {})]
)
def test_the_remedies_for_missing_seasons(months, keys):
    case, truth = seasons(months, **keys)
    result = run(case)
    assert np.max(np.abs(result.mean[:, 0] - truth) / np.sqrt(result.variance[:, 0])) < (9 if "kind" in keys else 4)


def test_seasons_that_the_run_skips_bring_a_warning(caplog):
    case = seasons([6, 7, 8])[0]
    pd.read_csv("y.csv").dropna().to_csv("y.csv", index=False)
    case["observations"]["time_step"] = "row"
    assert len(run(case).mean) == 184 and "cover 25% of the period" in caplog.text


def test_a_cycle_does_not_vary_over_stations_that_close_in_winter(caplog):
    cycle = 5 * np.sin(2 * np.pi * np.arange(96) / 48)[:, None]
    stations = [(0, 0), (0, 9), (0, 5), (9, 0), (9, 9), (9, 5), (8, 2), (8, 7)]
    values = readings(stations, 0, 96) + cycle
    values[np.arange(96) % 48 >= 20, 3:] = np.nan
    result = run(trend_case(stations, values, kind="seasonal", period=48))
    assert np.abs(result.mean - (20 + np.arange(100) // 10 + cycle)).max() < 1 and "some seasons only" in caplog.text
