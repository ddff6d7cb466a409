import io
import itertools
import json
from argparse import Namespace
from contextlib import redirect_stderr
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import INPUTS, as_case, changed, field, implicit_system, random_system
from support.commands import assert_refused, called, facts, write_case

from dkf_mpi import InputError
from dkf_mpi.analysis.targeting.study import choose_sites, read_prior
from dkf_mpi.case.document import Document
from dkf_mpi.cli.target import execute
from dkf_mpi.parallel.team import Team

DIRECTIONS = [{"direction": "backward"}, {"direction": "forward"}]


def searches(case, variants, comm=None, changes=()):
    """Each variant changes some keys of the search, on one prior."""
    team = Team(comm)
    request, prior, _ = read_prior(team, Document.read(case, changes), lambda *_: None)
    requests = (replace(request, section=request.section.model_copy(update=keys)) for keys in variants)
    return [choose_sites(team, each, prior, False, lambda _: None, lambda *_: None) for each in requests]


def target(case, comm=None):
    return searches(case, [{}], comm)[0]


def given_readings(S, rows, noise):
    rows = np.atleast_2d(rows)
    return S - S @ rows.T @ np.linalg.solve(rows @ S @ rows.T + noise, rows @ S)


def information(S, sites, region, noise):
    after, block = given_readings(S, np.eye(len(S))[list(sites)], noise * np.eye(len(sites))), np.ix_(region, region)
    return (np.linalg.slogdet(S[block])[1] - np.linalg.slogdet(after[block])[1]) / 2


def brute_force(S, candidates, region, noise, count):
    best = max(itertools.combinations(candidates, count), key=lambda sites: information(S, sites, region, noise))
    return list(best), information(S, best, region, noise)


def greedy(S, candidates, region, noise, count):
    sites = []
    for _ in range(count):
        sites.append(max(set(candidates) - set(sites), key=lambda s: information(S, [*sites, s], region, noise)))
    return sites


def ensemble(seed, variables, members=40):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(members, 6)) @ rng.normal(size=(6, variables)) + rng.normal(5, 0.5, (members, variables))


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 4), st.integers(1, 6))
@settings(max_examples=15)
def test_every_search_equals_brute_force(seed, size, region_size, count):
    members, count = ensemble(seed, size + region_size), min(count, size)
    S, candidates, region = np.cov(members.T), list(range(size)), list(range(size, size + region_size))
    alone = [information(S, [site], region, 0.1) for site in candidates]
    best, most = brute_force(S, candidates, region, 0.1, count)
    keys = {"ensemble": members, "candidates": candidates, "verification": region, "variance": 0.1, "count": count}
    expected = {"exhaustive": best, "greedy": greedy(S, candidates, region, 0.1, count)}
    expected["naive"] = np.argsort(alone)[::-1][:count].tolist()
    for found in searches({"targeting": keys}, [way | {"search": name} for name in expected for way in DIRECTIONS]):
        sites = expected[found["search"]]
        assert found["sites"] == sites
        assert found["information"] == pytest.approx(information(S, sites, region, 0.1), abs=1e-9)
        assert found["information"] <= most + 1e-9
    np.testing.assert_allclose(found["map"]["information"], alone, atol=1e-9)


@pytest.mark.slow
def test_a_search_is_the_same_on_any_ranks_and_among_equals(ranks):
    members = ensemble(2, 13)
    members[:, 5:10] = members[:, :5]  # every best subset has a twin
    case = {"targeting": {"ensemble": members, "verification": [11, 12], "variance": 0.3, "search": "exhaustive"}}
    kinds = [{"count": 2}, {"count": 4}, {"count": 4, "search": "greedy"}, {"count": 3, "search": "naive"}]
    variants = [kind | way for kind in kinds for way in DIRECTIONS]
    alone = searches(case, variants)
    for found, other in zip(alone[::2], alone[1::2], strict=True):
        assert found["sites"] == other["sites"]
        if found["search"] == "exhaustive":
            most = brute_force(np.cov(members.T), range(11), [11, 12], 0.3, len(found["sites"]))[1]
            assert found["information"] == pytest.approx(most)
    for count, taken in ((3, slice(None)), (7, slice(2, 5, 2))):
        for found, expected in zip(ranks(count, searches, case, variants[taken]), alone[taken], strict=True):
            assert found["sites"] == expected["sites"]
            assert found["information"] == pytest.approx(expected["information"])


def test_the_greedy_choice_is_not_always_the_best():
    path = INPUTS / "greedy-trap.toml"
    best, taken = searches(path, [{}, {"search": "greedy"}], changes=["targeting.search=exhaustive"])
    assert (taken["sites"], best["sites"]) == ([20, 13], [14, 26])
    assert best["information"] > 1.07 * taken["information"]
    assert f"Together they tell {taken['information']:.4g} nats" in called("target", path).stdout


def test_routine_columns_of_an_ensemble_file():
    members = ensemble(0, 12)
    keys = {"ensemble": members, "candidates": [4, 0, 2, 1], "verification": [10, 11], "variance": 0.1, "count": 2}
    found = target({"targeting": keys | {"routine": [5, 6], "routine_variance": [0.2, 0.4], "search": "exhaustive"}})
    S = given_readings(np.cov(members.T), np.eye(12)[[5, 6]], np.diag([0.2, 0.4]))
    sites, most = brute_force(S, [4, 0, 2, 1], [10, 11], 0.1, 2)
    assert found["sites"] == sites and found["information"] == pytest.approx(most)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["indexed.csv", "numbered.csv", "labelled.csv", "bare.csv", "gridded.nc"])
def test_an_ensemble_file_as_it_is_saved(name):
    members = ensemble(0, 12)
    table = pd.DataFrame(members)
    table.to_csv("indexed.csv")
    table.to_csv("numbered.csv", index=False)
    table.to_csv("bare.csv", header=False)
    table.add_prefix("v").assign(Member=range(len(table)), remarks="fine").to_csv("labelled.csv", index=False)
    xarray.DataArray(members.T.reshape(3, 4, -1), dims=("y", "x", "member"), name="u").to_netcdf("gridded.nc")
    section = {"verification": [11], "variance": 0.1, "count": 2}
    found, expected = (target({"targeting": section | {"ensemble": given}}) for given in (name, members))
    np.testing.assert_allclose(found["map"]["information"], expected["map"]["information"], 1e-9)


def test_few_members_are_warned_of(caplog):
    target({"targeting": {"ensemble": ensemble(0, 30), "verification": [11], "variance": 0.1, "count": 20}})
    assert "sampling noise" in caplog.text


def stacked_prior(system, last, times, lead):
    """The covariance of the states at steps 0, 1, … after the last row, given the routine readings."""
    n, inverse = len(last), np.linalg.inv(system.get("E", np.eye(len(last))))
    A, Q, steps = inverse @ system["F"], inverse @ system["Q"] @ inverse.T, times[-1] + lead + 1
    mixing = np.block(
        [[np.linalg.matrix_power(A, max(i - j, 0)) * (i >= j) for j in range(steps)] for i in range(steps)]
    )
    S = mixing @ scipy.linalg.block_diag(last, *[Q] * (steps - 1)) @ mixing.T
    for time in range(1, times[-1] + 1):
        S = given_readings(S, system["H"] @ np.eye(len(S))[time * n : (time + 1) * n], system["R"])
    return S


LOCAL = {
    "exact": ({"method": "exact"}, 3, 1e-8),
    "banded": ({"bandwidth": 9}, 2, 1e-7),
    "tiled": ({"tile": 3, "patch": 6, "collar": 9, "halo": 10}, 2, 1e-6),
    "levels": ({"levels": 2, "tile": 3, "collar": 9, "halo": 30}, 2, 1e-6),
}
METHODS = LOCAL | {"ensemble": ({"members": 1500}, 2, 0.08), "rotated": ({"members": 1500, "rotate": True}, 1, 0.08)}


@cache
def linear(times, lead, implicit):
    system = implicit_system(5, 10) if implicit else random_system(5, 10)
    system = {name: value for name, value in system.items() if name not in ("B", "u")}
    return system, stacked_prior(system, dense.kalman(**system).covariance[-1], times, lead)


@pytest.mark.parametrize(
    ("name", "times", "lead", "implicit"),
    [
        *((name, (1, 3), 1, False) for name in METHODS if name != "rotated"),
        *((name, (0, 1), 2, True) for name in METHODS if name != "ensemble"),
        ("exact", (0,), 0, False),
        ("ensemble", (0,), 0, False),
    ],
)
def test_a_linear_cases_prior(ranks, name, times, lead, implicit):
    keys, count, tolerance = METHODS[name]
    system, S = linear(times, lead, implicit)
    section = {"candidates": [1, 3, 4, 6, 8], "verification": [4, 5], "variance": 0.05, "count": 2}
    section |= {"times": list(times), "lead": lead, "search": "exhaustive"}
    found = ranks(count, target, as_case(system, **keys) | {"targeting": section})
    sites, region = [10 * t + s for t in times for s in section["candidates"]], np.add([4, 5], len(S) - 10)
    alone = [information(S, [site], region, 0.05) for site in sites]
    np.testing.assert_allclose(found["map"]["information"], alone, atol=tolerance)
    chosen = [10 * time + site for time, site in zip(found["times"], found["sites"], strict=True)]
    most = brute_force(S, sites, region, 0.05, 2)[1]
    assert found["information"] == pytest.approx(most, abs=tolerance)
    assert information(S, chosen, region, 0.05) == pytest.approx(most, abs=tolerance)


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize(("time", "lead", "implicit"), [(0, 0, False), (1, 2, True)])
def test_a_greedy_search_forms_no_dense_prior(ranks, name, time, lead, implicit):
    keys, count, tolerance = LOCAL[name]
    system, S = linear((time,), lead, implicit)
    section = {"candidates": [4, 1, 3, 0], "verification": [4, 5], "variance": 0.05, "count": 3}
    case = as_case(system, **keys) | {"targeting": section | {"times": time, "lead": lead}}
    candidates, region = np.add(section["candidates"], 10 * time), np.add([4, 5], len(S) - 10)
    sites = greedy(S, candidates, region, 0.05, 3)
    alone = [information(S, [site], region, 0.05) for site in candidates]
    for found in ranks(count, without_dense_prior, case):
        assert found["sites"] == [site % 10 for site in sites]
        assert found["information"] == pytest.approx(information(S, sites, region, 0.05), abs=tolerance)
        np.testing.assert_allclose(found["map"]["information"], alone, atol=tolerance)


def without_dense_prior(case, comm):
    with mock.patch("dkf_mpi.analysis.targeting.study.from_covariance", side_effect=AssertionError):
        return searches(case, DIRECTIONS, comm)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "tolerance"),
    [({"collar": 3, "halo": 8, "patch": 144}, 0.01), ({"levels": 2, "ring": 2, "patch": 144}, 0.02)],
    ids=["windows", "knots"],
)
def test_a_tiled_plate_gives_the_exact_choice_where_its_windows_meet(ranks, keys, tolerance):
    section = {"candidates": {"center": [12, 12], "radius": 10}, "verification": {"region": [[10, 13], [10, 13]]}}
    section |= {"variance": 0.01, "lead": 1, "count": 8}
    case = field([24, 24], velocity=[0, 0.3], steps=2) | {"targeting": section}
    exact = target(changed(case, filter__method="exact"))
    tiled = target(changed(case, filter=keys))
    assert tiled["sites"] == exact["sites"] and len(exact["map"]["sites"]) == 317
    assert tiled["information"] == pytest.approx(exact["information"], rel=0.01)
    np.testing.assert_allclose(tiled["map"]["information"], exact["map"]["information"], atol=tolerance)
    spread = ranks(3, target, changed(case, filter=keys))
    assert spread["sites"] == tiled["sites"]
    np.testing.assert_allclose(spread["map"]["information"], tiled["map"]["information"], atol=1e-9)


def lorenz(x, steps=1):
    def rate(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    for _ in range(steps):
        a = rate(x)
        b = rate(x + 0.025 * a)
        c = rate(x + 0.025 * b)
        x = x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))
    return x


def transformed(members, sites, values, deviation):
    """The update of an ensemble transform filter."""
    mean, root = members.mean(axis=0), np.sqrt(len(members) - 1)
    spread = members - mean
    U, s, V = np.linalg.svd(spread[:, sites] / (deviation * root), full_matrices=False)
    weights = U @ (s / (1 + s**2) * (V @ (values - mean[sites]))) / (deviation * root)
    return members + weights @ spread - U * (1 - 1 / np.sqrt(1 + s**2)) @ (U.T @ spread)


@pytest.mark.slow
def test_chosen_sites_lower_the_forecast_error_more_than_random_ones():
    """Lorenz twins, scored by a filter of the test's own. Each adds three sensors for a step, and forecasts four on."""
    rng, routine, candidates = np.random.default_rng(0), np.arange(0, 40, 2), np.arange(1, 40, 2)
    start, region, errors = 2 + 4 * np.sin(np.arange(40)), [20, 21, 22], []
    section = {"candidates": candidates, "verification": region, "times": 1, "lead": 4, "variance": 0.01, "count": 3}
    case = {"model": {"kind": "lorenz96"}, "initial": {"mean": start, "variance": 0.3}, "targeting": section}
    case["filter"] = {"members": 100, "inflation": 1.02}
    for _ in range(20):
        truth, members = np.split(rng.normal(start, 0.3**0.5, (101, 40)), [1])
        y = []
        for step in range(16):
            truth, members = lorenz(truth, step > 0), lorenz(members, step > 0)
            y.append(rng.normal(truth[0, routine]))
            members = transformed(members, routine, y[-1], 1.0)
        chosen = target(
            case | {"observations": {"H": np.eye(40)[routine], "variance": 1.0, "values": np.array(y[:15])}}
        )
        for sites in (chosen["sites"], rng.choice(candidates, 3, replace=False)):
            better = transformed(members, sites, rng.normal(truth[0, sites], 0.1), 0.1)
            errors.append(np.mean((lorenz(better, 4).mean(axis=0) - lorenz(truth[0], 4))[region] ** 2))
    assert np.mean(errors[::2]) < 0.6 * np.mean(errors[1::2])


def command(case, folder, changes, comm):
    with redirect_stderr(io.StringIO()) as said:
        return execute(Team(comm), Namespace(case=case, set=changes, output=folder, yes=False)), said.getvalue()


@pytest.mark.slow
def test_the_papers_scenario_on_two_ranks(ranks, tmp_path):
    path = INPUTS / "choi-how-hansen.toml"
    smaller = ["twin.steps=5", "filter.members=60", "targeting.count=3"]
    best, said = ranks(2, command, path, tmp_path / "out", smaller)
    assert "3 of 108 will take about" in said and len(best["map"]["information"]) == 108
    assert json.loads((tmp_path / "out/target.json").read_text())["sites"] == best["sites"]
    assert (tmp_path / "out/information.csv").read_text().startswith("site,time,information,x,y\n0,1,")
    assert (tmp_path / "out/information.png").read_bytes().startswith(b"\x89PNG")
    for found in searches(path, [{"search": "greedy"}, {"search": "naive"}], changes=smaller):
        assert 0 < found["information"] <= best["information"] + 1e-6


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"points": [[-179.2, 1], [171, 9]]}, [2, 1]),
        ({"region": [[175, -175], [-5, 5]]}, [2]),
        ({"region": [[160, 185], [5, 15]]}, [1, 3]),
        ({"center": [190, 0], "radius": 1150}, [2, 4, 5]),
    ],
)
def test_candidates_by_place_across_the_date_line(tmp_path, selection, expected):
    rows = [f"{lon},{lat}\n" for lon in (170, 180, -170) for lat in (0, 10)]
    (tmp_path / "places.csv").write_text("lon,lat\n" + "".join(rows))
    keys = {"ensemble": ensemble(0, 6), "coordinates": "places.csv", "verification": [0], "variance": 0.1}
    assert target({"targeting": keys | {"candidates": selection}})["map"]["sites"] == expected


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"count": 38}, ["40 members are too few", "at least 41"]),
        ({"candidates": [0, 1], "count": 3}, ["3 sites from 2 candidates"]),
        ({"candidates": [0, 200]}, ["targeting.candidates", "200", "out of range"]),
        ({"verification": [-1]}, ["targeting.verification", "out of range"]),
        ({"candidates": [3, 4, 3]}, ["targeting.candidates", "3: repeated"]),
        ({"candidates": [0.5]}, ["whole numbers"]),
        ({"candidates": []}, ["no state"]),
        ({"variance": 0}, ["targeting.variance", "positive"]),
        ({"lead": 3}, ["lead needs the case's model"]),
        ({"ensemble": None}, ["no prior"]),
        ({"ensemble": "spoilt.npy"}, ["member 3", "variable 7"]),
        ({"count": 10, "search": "exhaustive"}, ["will take about", "--yes"]),
        ({"count": 25, "search": "exhaustive", "direction": "forward"}, ["years", "--yes"]),
    ],
)
def test_bad_input(tmp_path, keys, words):
    members = ensemble(0, 200)
    np.save("members.npy", members)
    members[3, 7] = np.nan
    np.save("spoilt.npy", members)
    section = {"ensemble": "members.npy", "verification": [10, 11], "variance": 0.1} | keys
    assert_refused(called("target", write_case(tmp_path / "case.toml", {"targeting": section})), 2, *words)


def test_consent_lets_a_long_search_run(tmp_path, monkeypatch):
    monkeypatch.setattr("dkf_mpi.analysis.targeting.study._NEEDS_CONSENT", 0)
    np.save("members.npy", ensemble(0, 12))
    section = {"ensemble": "members.npy", "verification": [11], "variance": 0.1, "count": 2, "search": "exhaustive"}
    path = write_case(tmp_path / "case.toml", {"targeting": section})
    assert_refused(called("target", path), 2, "--yes")
    assert len(facts(called("target", path, "--yes", "--json"))["sites"]) == 2


def drifting(prior, unit=1.0):
    """A hidden drift moves the first state. The second sensor reports in units of its own."""
    return {
        "model": {"F": [[1, 1, 0], [0, 1, 0], [0, 0, 0.9]]},
        "process_noise": {"variance": 0.1},
        "initial": {"variance": [1, prior, 1]},
        "observations": {"H": [[1, 0, 0], [0, 0, unit]], "variance": [1, unit**2], "values": [[0.0, 0.0]]},
        "targeting": {"candidates": [0, 2], "verification": [1, 2], "times": [0, 2], "variance": 0.1, "count": 1},
    }


def test_the_routine_sensors_units_change_nothing():
    found, expected = (target(drifting(1.0, unit))["map"]["information"] for unit in (1e-10, 1.0))
    np.testing.assert_allclose(found, expected, 1e-9)


def test_a_prior_that_rounding_would_spoil_is_refused():
    with pytest.raises(InputError, match=r"targeting\.times.*Lower the variance under \[initial\]"):
        target(drifting(1e16))
    found, expected = (target(drifting(prior))["map"]["information"] for prior in (1e8, 1e6))
    np.testing.assert_allclose(found, expected, 1e-4)
