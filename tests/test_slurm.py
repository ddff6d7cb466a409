"""The batch scripts on a real SLURM."""

import json
import os
import sys

import pytest
from support import slurm as local
from support.cases import ROOT, assert_same, changed, field
from support.commands import assert_refused, facts, write_case

from dkf_mpi import open_result, run

SUBMIT = ROOT / "slurm/submit"


@pytest.fixture(scope="module")
def slurm():
    if reason := local.obstacle():
        (pytest.fail if os.environ.get("DKF_REQUIRE_SLURM") else pytest.skip)(reason)
    with local.cluster() as cluster:
        yield cluster


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "case.toml", changed(field([400], steps=800), filter__bandwidth=4))


@pytest.mark.slow
def test_a_run_requeues_itself_on_the_signal(slurm, case, tmp_path):
    job = slurm.run(SUBMIT, "run", 4, case, "out").stdout.strip()
    local.wait_for((tmp_path / "out/result.h5").exists, "the job to start")
    slurm.run("scancel", "--signal=USR1", job)
    slurm.wait_until_empty()
    log = (tmp_path / f"out/slurm-{job}.out").read_text()
    assert "Requeueing" in log and "as before the checkpoint" in log and "on 4 ranks" in log
    assert_same(open_result("out"), run(case), 1e-9)


@pytest.mark.slow
def test_a_cancelled_run_checkpoints_and_stays_cancelled(slurm, case, tmp_path):
    job = slurm.run(SUBMIT, "run", 2, case, "out", "--set=twin.steps=50000").stdout.strip()
    local.wait_for((tmp_path / "out/result.h5").exists, "the job to start")
    slurm.run("scancel", job)
    slurm.wait_until_empty()
    assert (tmp_path / "out/checkpoint.h5").exists() and not open_result("out").complete


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_scaling_job(slurm, case, tmp_path, kind):
    slurm.run(SUBMIT, kind, "1,2", case, "study", "--steps=3")
    slurm.wait_until_empty()
    study = json.loads((tmp_path / "study/scaling.json").read_text())
    assert study["kind"] == kind and study["same_answer"] and [run["ranks"] for run in study["runs"]] == [1, 2]


@pytest.mark.slow
def test_scale_submits_jobs_and_collects_them(slurm, case):
    scale = [sys.executable, "-m", "dkf_mpi", "scale", case, "--ranks=1,4", "--steps=3", "--json"]
    study = facts(slurm.run(*scale, "--slurm", ROOT / "slurm/site.sh"))
    assert study["same_answer"] and study["runs"][1]["oversubscribed"] == (os.cpu_count() < 4)


def test_tasks_that_do_not_know_each_other_are_caught(slurm, case):
    done = slurm.run("srun", "-n", 3, "--mpi=none", sys.executable, "-m", "dkf_mpi", "run", case, check=False)
    assert_refused(done, 2, "started 3 tasks", "--mpi=pmi2")
