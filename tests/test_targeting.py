import itertools
import json

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray
from hypothesis import given
from hypothesis import strategies as st
from support.cases import INPUTS, as_case, changed, field, implicit_system, random_system
from support.commands import assert_refused, called, facts, launched, write_case

from dkf_mpi import InputError, run
from dkf_mpi.analysis.targeting.study import choose_sites, read_prior
from dkf_mpi.case.document import Document
from dkf_mpi.parallel.team import Team


def target(case, comm=None):
    team = Team(comm)
    request, prior, _ = read_prior(team, Document.read(case), lambda *_: None)
    return choose_sites(team, request, prior, False, lambda _: None, lambda *_: None)


def given_readings(S, rows, noise):
    rows = np.atleast_2d(rows)
    return S - S @ rows.T @ np.linalg.solve(rows @ S @ rows.T + noise, rows @ S)


def information(S, sites, region, noise):
    after, block = given_readings(S, np.eye(len(S))[list(sites)], noise * np.eye(len(sites))), np.ix_(region, region)
    return (np.linalg.slogdet(S[block])[1] - np.linalg.slogdet(after[block])[1]) / 2


def brute_force(S, candidates, region, noise, count):
    best = max(itertools.combinations(candidates, count), key=lambda sites: information(S, sites, region, noise))
    return list(best), information(S, best, region, noise)


def ensemble(seed, variables, members=40):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(members, 6)) @ rng.normal(size=(6, variables)) + rng.normal(5, 0.5, (members, variables))


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 4), st.integers(1, 6))
def test_every_search_equals_brute_force(seed, size, region_size, count):
    members, count = ensemble(seed, size + region_size), min(count, size)
    S, candidates, region = np.cov(members.T), list(range(size)), list(range(size, size + region_size))
    greedy = []
    for _ in range(count):
        greedy.append(max(set(candidates) - set(greedy), key=lambda s: information(S, [*greedy, s], region, 0.1)))
    alone = [information(S, [site], region, 0.1) for site in candidates]
    best, most = brute_force(S, candidates, region, 0.1, count)
    keys = {"ensemble": members, "candidates": candidates, "verification": region, "variance": 0.1, "count": count}
    for search, sites in {"exhaustive": best, "greedy": greedy, "naive": np.argsort(alone)[::-1][:count]}.items():
        for direction in ("forward", "backward"):
            found = target({"targeting": keys | {"search": search, "direction": direction}})
            assert found["sites"] == list(sites)
            assert found["information"] == pytest.approx(information(S, sites, region, 0.1), abs=1e-9)
            assert found["information"] <= most + 1e-9
    np.testing.assert_allclose(found["map"]["information"], alone, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_exhaustive_search_is_the_same_on_any_ranks_and_among_equals(ranks, count):
    members = ensemble(count, 18)
    members[:, 7:14] = members[:, :7]  # every best subset has a twin
    keys = {"ensemble": members, "verification": [15, 16, 17], "variance": 0.3, "count": count, "search": "exhaustive"}
    outcomes = [
        ranks(n, target, {"targeting": keys | {"direction": direction}})
        for n in (1, 3, 7)
        for direction in ("forward", "backward")
    ]
    most = brute_force(np.cov(members.T), range(15), [15, 16, 17], 0.3, count)[1]
    assert all(o["sites"] == outcomes[0]["sites"] and o["information"] == pytest.approx(most) for o in outcomes)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "count", "tolerance"),
    [
        ({"method": "exact"}, 3, 1e-8),
        ({"bandwidth": 9}, 2, 1e-7),
        ({"tile": 3, "patch": 6, "collar": 9, "halo": 10}, 2, 1e-6),
        ({"levels": 2, "tile": 3, "collar": 9, "halo": 30}, 2, 1e-6),
        ({"members": 1500}, 3, 0.08),
        ({"members": 1500, "rotate": True}, 1, 0.08),
    ],
    ids=["exact", "banded", "tiled", "levels", "ensemble", "rotated"],
)
@pytest.mark.parametrize(("times", "lead", "implicit"), [([0], 0, False), ([1, 3], 1, False), ([0, 1], 2, True)])
def test_a_linear_cases_prior(ranks, keys, count, tolerance, times, lead, implicit):
    system = implicit_system(5, 10) if implicit else random_system(5, 10)
    system = {name: value for name, value in system.items() if name not in ("B", "u")}
    S = stacked_prior(system, run(as_case(system, method="exact")).covariance().toarray(), times, lead)
    section = {"candidates": [1, 3, 4, 6, 8], "verification": [4, 5], "variance": 0.05, "count": 2}
    section |= {"times": times, "lead": lead, "search": "exhaustive"}
    found = ranks(count, target, as_case(system, **keys) | {"targeting": section})
    sites, region = [10 * t + s for t in times for s in section["candidates"]], np.add([4, 5], len(S) - 10)
    alone = [information(S, [site], region, 0.05) for site in sites]
    np.testing.assert_allclose(found["map"]["information"], alone, atol=tolerance)
    chosen = [10 * time + site for time, site in zip(found["times"], found["sites"], strict=True)]
    most = brute_force(S, sites, region, 0.05, 2)[1]
    assert found["information"] == pytest.approx(most, abs=tolerance)
    assert information(S, chosen, region, 0.05) == pytest.approx(most, abs=tolerance)


def test_the_tiled_prior_of_a_plate_is_near_exact():
    section = {"candidates": {"center": [12, 12], "radius": 6}, "verification": {"region": [[11, 12], [14, 15]]}}
    case = field([28, 28], velocity=[0, 0.3]) | {"targeting": section | {"variance": 0.01, "times": 1, "lead": 4}}
    tiled, exact = (target(changed(case, filter=keys)) for keys in ({"collar": 3, "halo": 8, "patch": 256}, {}))
    assert tiled["sites"] == exact["sites"] and len(exact["map"]["sites"]) == 113
    np.testing.assert_allclose(tiled["map"]["information"], exact["map"]["information"], atol=0.01)


@pytest.mark.slow
def test_chosen_sites_lower_the_forecast_error_more_than_random_ones():
    """Twenty Lorenz twins. Each adds three sensors for one step, and forecasts the region four steps on."""
    rng, routine, errors = np.random.default_rng(0), np.arange(0, 40, 2), []
    region, candidates = [20, 21, 22], np.arange(1, 40, 2)
    for seed in range(20):
        case = {
            "model": {"kind": "lorenz96"},
            "initial": {"mean": 2.0, "formula": "4 * sin(x)", "variance": 0.3},
            "observations": {"H": np.eye(40)[routine], "variance": 1.0},
            "twin": {"steps": 15, "seed": seed},
            "filter": {"members": 100, "inflation": 1.02},
        }
        truth = run(changed(case, twin__steps=20)).truth
        y = truth[:, routine] + rng.normal(size=(20, 20))
        y[16:] = np.nan
        section = {
            "candidates": candidates,
            "verification": region,
            "times": 1,
            "lead": 4,
            "variance": 0.01,
            "count": 3,
        }
        chosen = target(changed(case, twin=None, observations__values=y[:15], targeting=section))["sites"]
        for sites in (chosen, rng.choice(candidates, 3, replace=False)):
            extra = np.full((20, 3), np.nan)
            extra[15] = truth[15, sites] + 0.1 * rng.normal(size=3)
            network = {"H": np.eye(40)[[*routine, *sites]], "variance": [1.0] * 20 + [0.01] * 3}
            result = run(changed(case, twin=None, observations=network | {"values": np.hstack([y, extra])}))
            errors.append(np.mean((result.mean[-1, region] - truth[-1, region]) ** 2))
    assert np.mean(errors[::2]) < 0.6 * np.mean(errors[1::2])


@pytest.mark.slow
def test_the_papers_scenario_on_two_ranks(tmp_path):
    smaller = ["--set=twin.steps=30", "--set=filter.members=200"]
    done = launched(2, "target", INPUTS / "choi-how-hansen.toml", "--json", "-o", "out", *smaller)
    best = facts(done)
    assert "5 of 108 will take about" in done.stderr and len(best["map"]["information"]) == 108
    assert json.loads((tmp_path / "out/target.json").read_text())["sites"] == best["sites"]
    assert (tmp_path / "out/information.csv").read_text().startswith("site,time,information,x,y\n0,1,")
    assert (tmp_path / "out/information.png").read_bytes().startswith(b"\x89PNG")
    for search in ("greedy", "naive"):
        arguments = "target", INPUTS / "choi-how-hansen.toml", f"--set=targeting.search={search}", *smaller
        assert 0 < facts(called(*arguments, "--json"))["information"] <= best["information"] + 1e-6
    assert "Together they tell" in called(*arguments).stdout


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
