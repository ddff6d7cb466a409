import json
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest
import xarray
from support.cases import INPUTS, assert_same, changed, field
from support.commands import assert_refused, called, facts, launched, write_case

from dkf_mpi import __version__, open_result, run
from dkf_mpi.cli import idle_cores
from dkf_mpi.parallel.team import Team


def test_layout_of_the_file_after_a_move(ranks, tmp_path):
    case = changed(field([30], steps=8), filter__bandwidth=2, output={"every": 3, "covariance_every": 5})
    ranks(3, run, case, tmp_path / "first")
    path, every_step = (tmp_path / "first").rename("moved") / "result.h5", run(changed(case, output__every=1))
    with h5py.File(path) as file:
        assert file["step"][:].tolist() == file["time"][:].tolist() == [0, 3, 6, 7]
        assert file["covariance/step"][:].tolist() == [0, 5, 7]
        assert file["covariance/value"].shape == (3, 30 + 29 + 28) and file["loglikelihood"].shape == (8,)
        assert np.all(file["covariance/row"][:] >= file["covariance/col"][:])
        attributes = dict(file.attrs)
    assert [attributes[key] for key in ("format_version", "method", "complete", "package_version")] == [
        1,
        "banded",
        1,
        __version__,
    ]
    assert json.loads(attributes["case"])["filter"]["ordering"] == "given"
    with xarray.open_dataset(path) as dataset, xarray.open_dataset(path, group="covariance") as covariance:
        assert dataset["mean"].dims == ("step", "state") and covariance["value"].dims == ("stored", "entry")
        np.testing.assert_allclose(dataset["mean"], every_step.mean[[0, 3, 6, 7]], atol=1e-10)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1981-01", "1981-02"], np.array(["1981-01", "1981-02"], "datetime64[ns]")),
        (["0.5", "1.5"], [0.5, 1.5]),
        (["dawn", "dusk"], ["dawn", "dusk"]),
    ],
)
def test_time_labels(tmp_path, labels, expected):
    (tmp_path / "y.csv").write_text("time,a\n" + "".join(f"{label},1\n" for label in labels))
    result = run(changed(field([3]), twin=None, observations__values="y.csv"), "out")
    with xarray.open_dataset(result.path) as dataset:
        np.testing.assert_array_equal(dataset["time"], expected)
    np.testing.assert_array_equal(result.time, expected)


@pytest.mark.slow
def test_run_prints_one_json_object_and_plain_progress():
    done = launched(2, "run", INPUTS / "five-state.toml", "--json")
    summary = facts(done)
    assert summary.keys() >= {
        "method",
        "states",
        "sensors",
        "steps",
        "ranks",
        "loglikelihood",
        "seconds_per_step",
    }
    assert "step 50/50" in done.stderr and "\r" not in done.stderr
    result = open_result("results/five-state")
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean((result.mean - result.truth) ** 2)))
    assert summary["spread"] == pytest.approx(np.sqrt(result.variance.mean()))
    assert "results/five-state-2/result.h5" in called("run", INPUTS / "five-state.toml").stdout


@pytest.mark.parametrize(("seconds_a_step", "steps", "told"), [(0.5, 20, True), (0.5, 4, False), (1e-3, 10**4, False)])
def test_one_rank_is_told_of_the_other_cores_if_they_would_pay(monkeypatch, capsys, seconds_a_step, steps, told):
    now = [0.0]
    monkeypatch.setattr(idle_cores, "time", SimpleNamespace(process_time=lambda: now[0], monotonic=lambda: now[0]))
    monkeypatch.setattr(idle_cores, "usable_cores", lambda: range(4))
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 4)
    progress = idle_cores.IdleCores(Team()).watching(lambda done, total: None)
    for done in range(steps + 1):
        now[0] = done * seconds_a_step
        progress(done, steps)
    assert capsys.readouterr().err.count("mpiexec -n 4 dkf-mpi run") == told


@pytest.mark.slow
def test_simulate_writes_what_a_twin_draws(tmp_path):
    case = field([40], fraction=0.2)
    path = write_case(tmp_path / "twin.toml", case)
    assert facts(launched(3, "simulate", path, "-o", "drawn", "--json"))["sensors"] == 8
    observations = {"H": "drawn/H.mtx", "values": "drawn/y.csv", "variance": 0.04}
    twin = run(case)
    assert_same(run(changed(case, twin=None, observations=observations)), twin, 1e-12)
    np.testing.assert_allclose(np.loadtxt("drawn/truth.csv", delimiter=",", skiprows=1)[:, 1:], twin.truth, atol=1e-12)
    assert_refused(called("simulate", path, "-o", "drawn"), 2, "--overwrite")


SMALLER = {"heat-rod": [2000], "heated-plate": [48, 48], "block": [14, 14, 14], "plume": [48, 48]}
SMALLER["shallow-water"] = [8, 8]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(INPUTS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_checks_and_runs(path):
    smaller = [f"--set=model.shape={SMALLER[path.stem]}"] if path.stem in SMALLER else []
    smaller += ["--set=model.refine=0"] * (path.stem == "channel")
    smaller += ["--set=filter.collar=3", "--set=filter.halo=6"] * (path.stem in ("block", "plume", "channel"))
    assert path.stem == "das-moura" or "The case is valid" in called("check", path, *smaller).stdout
    summary = facts(called("run", path, "--steps", 4, "--json", *smaller))
    assert summary["steps"] == 4 and np.isfinite(summary["loglikelihood"])


@pytest.mark.parametrize(("days", "warned"), [((1, 2, 3), False), ((3, 4), True)])
def test_inputs_at_other_times_draw_a_warning(tmp_path, caplog, days, warned):
    (tmp_path / "y.csv").write_text("time,a\n" + "".join(f"2020-01-0{day},0.5\n" for day in days))
    (tmp_path / "u.csv").write_text("time,u\n2020-01-01,0\n2020-01-02,0\n")
    run(changed(field([3], B=[1, 1, 1], inputs="u.csv"), twin=None, observations__values="y.csv"))
    assert ("paired by number" in caplog.text) == warned
