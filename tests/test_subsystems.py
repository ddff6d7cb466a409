"""Khan and Moura's subsystems: what they hold, whom they talk to, and that together they are the central filter."""

import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from support import dense
from support.cases import INPUTS, as_case, assert_matches_dense, assert_same, changed, field, random_system, rerun
from support.commands import assert_refused, called, facts, launched, write_case
from support.ranks import MPIEXEC

from dkf_mpi import Filter, InputError, open_result, run
from dkf_mpi.case.document import Document
from dkf_mpi.cli import check
from dkf_mpi.parallel.team import Team

FIVE_STATES = INPUTS / "five-state.toml"


def checked(path, *keys, comm):
    return check.execute(Team(comm), Namespace(case=path, set=list(keys), output=None))["subsystems"]


def assigned(system, L, labels, **keys):
    return as_case(system, bandwidth=L, ordering="given", subsystems=list(map(list, enumerate(labels))), **keys)


def five_states():
    case = Document.read(FIVE_STATES).content
    G = np.array(case["process_noise"]["factor"])
    system = {"F": np.array(case["model"]["F"]), "Q": G @ G.T, "H": np.array(case["observations"]["H"], float)}
    y = np.random.default_rng(0).normal(size=(8, 3))
    system |= {"R": 0.5 * np.eye(3), "mean": np.zeros(5), "S": np.eye(5), "y": y}
    return system, changed(case, twin=None, observations__values=y, output={"covariance_every": 1})


def hundred_states(bandwidth):
    F, H = (scipy.io.mmread(INPUTS / "khan-moura" / name).toarray() for name in (f"F-{bandwidth}.mtx", "H.mtx"))
    y = np.random.default_rng(0).normal(size=(4, 10))
    return {"F": F, "Q": np.eye(100), "H": H, "R": np.eye(10), "mean": np.zeros(100), "S": np.eye(100), "y": y}


def stepped(case, rows, comm):
    """The last estimate, the ranks that this one exchanged with, and the most numbers in any global call."""
    estimator = Filter(case, comm)
    estimator.update(rows[0])
    team = estimator._team
    transfer, reduce = team.transfer, team._reduce
    peers, sizes = set(), []
    team.transfer = lambda sends, receives: peers.update(sends, receives) or transfer(sends, receives)
    team._reduce = lambda values, operation: sizes.append(len(values)) or reduce(values, operation)
    before = team.meter.collectives
    for row in rows[1:]:
        estimator.predict()
        estimator.update(row)
    seen = sorted(peers), max(sizes) if team.meter.collectives - before == len(sizes) else None
    return estimator.mean.tolist(), estimator.variance.tolist(), *seen


def assert_local_and_central(outcomes, neighbors, expected):
    for (mean, variance, peers, largest), allowed in zip(outcomes, neighbors, strict=True):
        np.testing.assert_allclose([mean, variance], [expected.mean[-1], expected.variance[-1]], 1e-8, 1e-8)
        assert peers and set(peers) <= set(allowed) and largest <= 3


@pytest.mark.parametrize(("count", "automatic"), [(3, False), (3, True), (2, False), (1, False)])
def test_five_state_example_has_the_papers_subsystems(ranks, tmp_path, count, automatic):
    path = tmp_path / "case.toml"
    path.write_text(FIVE_STATES.read_text().replace('subsystems = "sensors"' * automatic, ""))
    subsystems = ranks(count, checked, path)
    assert [s["rank"] for s in subsystems] == {1: [0, 0, 0], 2: [0, 0, 1], 3: [0, 1, 2]}[count]
    assert [s["cut_point_set"] for s in subsystems] == [[0, 1, 2], [1, 2, 3], [3, 4]]
    assert [s["internal_inputs"] for s in subsystems] == [[3], [0, 4], [2]]
    assert [s["noise_inputs"] for s in subsystems] == [[1], [1], [0]]
    assert [s["neighbors"] for s in subsystems] == [[1], [0, 2], [1]]
    assert subsystems[2]["matrices"] == {
        "F": [[0, 0.3], [0.2, 0.8]],
        "D": [[0.5], [0]],
        "G": [[0], [1.1]],
        "H": [[1, 1]],
    }


@pytest.mark.parametrize("inversion", ["schur", "dici"])
def test_five_states_on_three_ranks_talk_to_neighbours_and_equal_the_central_filter(ranks, inversion):
    system, case = five_states()
    case = changed(case, filter__inversion=inversion)
    expected = dense.kalman(**system, L=1)
    assert_matches_dense(ranks(3, run, case), expected)
    assert_local_and_central(ranks.each(3, stepped, case, system["y"]), [[1], [0, 2], [1]], expected)


@pytest.mark.slow
def test_a_hundred_states_on_ten_ranks_talk_to_neighbours_and_equal_the_central_filter():
    command = [MPIEXEC, "-n", "10", sys.executable, __file__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    for bandwidth, L, outcomes in json.loads(done.stdout):
        case = INPUTS / f"khan-moura-{bandwidth}.toml"
        subsystems = facts(called("check", case, "--json", f"--set=filter.bandwidth={L}"))["subsystems"]
        neighbors = [s["neighbors"] for s in subsystems]
        assert 9 not in neighbors[0]
        assert_local_and_central(outcomes, neighbors, dense.kalman(**hundred_states(bandwidth), L=L))


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [20, 36])
def test_the_examples_are_in_the_papers_regime_where_the_error_falls_with_L(bandwidth):
    """Figure 9, on one twin."""
    assert np.abs(np.linalg.eigvals(hundred_states(bandwidth)["F"])).max() == pytest.approx(1)
    case = Document.read(INPUTS / f"khan-moura-{bandwidth}.toml").content
    case = changed(case, model__F=INPUTS / case["model"]["F"], observations__H=INPUTS / case["observations"]["H"])
    exact = run(changed(case, filter__method="exact"))
    narrow, wide = (np.mean((rerun(changed(case, filter__bandwidth=L)).mean - exact.mean) ** 2) for L in (1, 20))
    assert narrow > max(wide, 0.05 * exact.variance.mean()) and wide < 0.12 * exact.variance.mean()


def on_ten_ranks():
    from mpi4py import MPI

    found = []
    for bandwidth, L, inversion in (20, 20, "schur"), (20, 2, "dici"), (36, 20, "dici"):
        system = hundred_states(bandwidth)
        case = as_case(system, bandwidth=L, ordering="given", subsystems="sensors", inversion=inversion)
        found.append((bandwidth, L, MPI.COMM_WORLD.gather(stepped(case, system["y"], MPI.COMM_WORLD))))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 40),
    L=st.integers(0, 9),
    reach=st.integers(0, 4),
    subsystems=st.integers(1, 6),
    together=st.booleans(),
    count=st.sampled_from([1, 2, 3, 5]),
    inversion=st.sampled_from(["schur", "dici"]),
)
def test_any_assignment_equals_the_central_filter(ranks, seed, n, L, reach, subsystems, together, count, inversion):
    """Its sensors may lie far apart, and there may be more ranks than subsystems, or fewer."""
    system = random_system(seed, n, reach, steps=3, correlated=False)
    labels = np.random.default_rng(seed).integers(subsystems, size=len(system["H"]))
    labels = np.sort(labels)[::-1] if together else labels
    case = assigned(system, L, labels, inversion=inversion)
    result = ranks(count, rerun, changed(case, output__subsystems=True))
    expected = dense.kalman(**system, L=L)
    assert_matches_dense(result, expected)

    sets, means, covariances = (result.dataset(f"subsystems/{name}") for name in ("states", "mean", "covariance"))
    assert len(sets) == len(set(labels))
    for number, padded in enumerate(sets):
        states = padded[padded >= 0]
        size = len(states)
        np.testing.assert_allclose(means[:, number, :size], expected.mean[:, states], 1e-8, 1e-8)
        local = [S[np.ix_(states, states)] for S in expected.covariance]
        np.testing.assert_allclose(covariances[:, number, :size, :size], local, 1e-8, 1e-8)
        assert np.isnan(means[:, number, size:]).all()
    needed = [np.flatnonzero(np.any(system["H"][labels == label], axis=0)) for label in set(labels)]
    needed += [range(first, min(first + L + 1, n)) for first in range(n)]
    assert all(any(set(states) <= set(each) for each in sets) for states in needed)


def test_subsystems_smooth_and_sample_in_a_new_order(ranks):
    system = random_system(4, 24, reach=1, span=1, steps=3)
    shuffle = np.random.default_rng(0).permutation(24)
    system |= {name: system[name][np.ix_(shuffle, shuffle)] for name in "FQS"} | {"H": system["H"][:, shuffle]}
    case = changed(as_case(system, bandwidth=23, ordering="rcm"), output={"smooth": True, "samples": 2})
    result = ranks(2, run, changed(case, filter__subsystems="sensors", filter__fusion="averaging"))
    expected = dense.smoother(**system)
    np.testing.assert_allclose(result.dataset("smoothed/mean"), expected.mean, 1e-7, 1e-7)
    np.testing.assert_allclose(result.dataset("smoothed/variance"), expected.variance, 1e-7, 1e-7)
    np.testing.assert_allclose(result.dataset("samples"), run(case).dataset("samples"), 1e-7, 1e-7)


def test_automatic_subsystems_stay_when_their_results_are_resumed_on_other_ranks(ranks, tmp_path):
    case = changed(field([30], fraction=0.2, steps=4), filter={"bandwidth": 4}, output={"subsystems": True})
    whole = ranks(3, run, case)
    ranks(3, run, case, tmp_path / "out", steps=2)
    ranks(2, run, case, tmp_path / "out", resume=True)
    for name in ("states", "mean", "covariance"):
        np.testing.assert_allclose(*(r.dataset(f"subsystems/{name}") for r in (open_result("out"), whole)), 1e-9, 1e-9)


def test_a_table_names_the_subsystems_and_check_shows_them():
    Path("parts.csv").write_text("subsystem;sensor\nEast;2\nWest;0\nwest;1\n")
    shown = called("check", FIVE_STATES, f"--set=filter.subsystems={Path('parts.csv').absolute()}").stdout
    assert shown.index("Subsystem west: F 4 × 4, D 4 × 1, G 4 × 1, H 2 × 4") < shown.index("Subsystem East: F 2 × 2")


@pytest.mark.slow
def test_idle_ranks_draw_a_warning_and_any_name_prints_in_any_locale():
    Path("parts.csv").write_text("sensor,subsystem\n0,Nîmes\n1,Nîmes\n2,Nîmes\n", encoding="utf-8")
    only_ascii = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = launched(2, "check", FIVE_STATES, f'--set=filter.subsystems="{Path.cwd()}/parts.csv"', env=only_ascii)
    assert done.returncode == 0 and r"Subsystem N\xeemes" in done.stdout, done.stderr
    assert "there are 1 for 2 ranks, so the other ranks are idle" in done.stderr


def test_sensors_far_apart_work_and_draw_a_warning(caplog):
    system = random_system(1, 60, reach=1, span=1, steps=3, correlated=False)
    labels = np.arange(31) // 8
    assert_same(run(assigned(system, 2, labels)), expected := dense.kalman(**system, L=2), 1e-8)
    assert "filter.subsystems" not in caplog.text
    labels[-1] = 0
    assert_same(run(assigned(system, 2, labels)), expected, 1e-8)
    assert "the sensors of 0 read states up to" in caplog.text


@pytest.mark.parametrize(
    ("subsystems", "message"),
    [
        ([[0, "a"], [1, "a"]], "sensors 2 have no subsystem. Add them"),
        ([[0, "a"], [1, "a"], [2, "b"], [1, "b"]], r"\[3\]: sensor 1 needs exactly one subsystem, but has a and b"),
        ([[0, "a"], [1, "a"], [2, ""]], "sensor 2 needs exactly one subsystem"),
        ([[0, "a"], [1, "a"], [2, "a"], ["", "b"]], "subsystem b is given no sensor"),
        ([[0, "a"], [7, "a"]], "there is no sensor '7'"),
        ([0, 1, 2], "columns sensor,subsystem"),
        (6, "6 subsystems for 5 states"),
        (0, "whole number from 1"),
        (2.5, "whole number from 1"),
        (True, "whole number from 1"),
    ],
)
def test_wrong_subsystems(ranks, subsystems, message):
    with pytest.raises(InputError, match=message):
        ranks(2, run, changed(five_states()[1], filter__subsystems=subsystems))


def test_what_does_not_go_with_subsystems():
    system, case = five_states()
    correlated = changed(case, observations__variance=None, observations__matrix=[[2, 1, 0], [1, 2, 0], [0, 0, 1]])
    assert run(correlated).case["filter"]["subsystems"] == 2
    with pytest.raises(InputError, match="different subsystems"):
        run(changed(correlated, filter__subsystems=[[0, "a"], [1, "b"], [2, "b"]]))
    with pytest.raises(InputError, match="sensors that move"):
        run(changed(case, observations__H=lambda k: np.roll(system["H"], k, axis=1)))
    with pytest.raises(InputError, match='subsystems does not go with method "exact"'):
        run(changed(case, filter__method="exact", output={"subsystems": True}))
    with pytest.raises(InputError, match="more and smaller ones"):
        run(changed(field([1200]), filter={"bandwidth": 16}, output={"subsystems": True}))


@pytest.mark.parametrize("output", [{"smooth": True}, {"samples": 1}])
def test_check_refuses_a_backward_pass_that_the_disk_cannot_hold(output):
    case = changed(field([20_000], steps=10**6), filter={"bandwidth": 200}, output=output | {"every": 0})
    path = write_case(Path("case.toml"), changed(case, output__innovations=False))
    assert_refused(called("check", path), 2, "the beliefs that the backward pass reads")
    assert not Path("results").exists()


if __name__ == "__main__":
    on_ten_ranks()
