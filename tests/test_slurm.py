"""The batch scripts on a real SLURM."""

import json
import os
import subprocess
import sys
from pathlib import Path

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
    return write_case(tmp_path / "case.toml", changed(field([400], steps=400), filter__bandwidth=4))


@pytest.mark.slow
def test_a_run_requeues_itself_on_the_signal(slurm, case, tmp_path):
    job = slurm.run(SUBMIT, "run", 2, case, "out").stdout.strip()
    local.wait_for((tmp_path / "out/result.h5").exists, "the job to start")
    slurm.run("scancel", "--signal=USR1", job)
    slurm.wait_until_empty()
    log = (tmp_path / f"out/slurm-{job}.out").read_text()
    assert "Requeueing" in log and "as before the checkpoint" in log and "on 2 ranks" in log
    assert_same(open_result("out"), run(case), 1e-9)


@pytest.mark.slow
def test_a_cancelled_run_checkpoints_and_stays_cancelled(slurm, case, tmp_path):
    job = slurm.run(SUBMIT, "run", 2, case, "out", "--set=twin.steps=50000").stdout.strip()
    local.wait_for((tmp_path / "out/result.h5").exists, "the job to start")
    slurm.run("scancel", job)
    slurm.wait_until_empty()
    assert (tmp_path / "out/checkpoint.h5").exists() and not open_result("out").complete


@pytest.mark.slow
def test_scaling_job(slurm, case, tmp_path):
    slurm.run(SUBMIT, "weak", "1,2", case, "study", "--steps=3")
    slurm.wait_until_empty()
    study = json.loads((tmp_path / "study/scaling.json").read_text())
    assert study["kind"] == "weak" and study["same_answer"] and [run["ranks"] for run in study["runs"]] == [1, 2]


@pytest.mark.slow
def test_scale_submits_jobs_and_collects_them(slurm, case):
    scale = [sys.executable, "-m", "dkf_mpi", "scale", case, "--ranks=1,3", "--steps=3", "--json"]
    study = facts(slurm.run(*scale, "--slurm", ROOT / "slurm/site.sh"))
    assert study["same_answer"] and study["runs"][1]["oversubscribed"] == (os.cpu_count() < 3)
    assert all(run["job"].isdigit() for run in study["runs"]) and study["runs"][1]["ranks_on_nodes"] == {"n1": 3}


def test_tasks_that_do_not_know_each_other_are_caught(slurm, case):
    done = slurm.run("srun", "-n", 2, "--mpi=none", sys.executable, "-m", "dkf_mpi", "run", case, check=False)
    assert_refused(done, 2, "started 2 tasks", "--mpi=pmi2")


@pytest.mark.parametrize(
    ("statuses", "words"),
    [
        ([75, 137, 1, 75, 0], "restarts so far: 3"),
        ([137, 75, 137, 137, 137], "failed 3 times in a row"),
        ([75] * 6, "restarted 5 times"),
        ([75, 2], "restarts so far: 0"),
    ],
)
def test_a_job_is_requeued_up_to_its_caps(statuses, words):
    """The launcher only gives each status in turn."""
    site = Path("site.sh").absolute()
    site.write_text(f'source {ROOT}/slurm/site.sh\nsite_launch() {{ return $STATUS; }}\nscontrol() {{ echo "$@"; }}\n')
    log = ""
    for restarts, status in enumerate(statuses):
        variables = {"SLURM_JOB_ID": 7, "SLURM_RESTART_COUNT": restarts, "STATUS": status, "MOST_RESTARTS": 5}
        command = ["env", *(f"{name}={value}" for name, value in variables.items()), f"DKF_SITE={site}"]
        done = subprocess.run(
            [*command, "bash", ROOT / "slurm/run.sbatch", "case", "."], capture_output=True, text=True
        )
        assert done.returncode == status and ("requeue 7" in done.stdout) == (restarts < len(statuses) - 1)
        log += done.stdout
    assert words in log and not list(Path().glob(".failures-*"))


@pytest.mark.parametrize(("limit", "seconds"), [("5", 300), ("04:59", 299), ("1:08:09", 4089), ("1-2", 93600)])
def test_a_time_limit_within_the_warning_is_refused(limit, seconds):
    site = Path("site.sh")
    site.write_text(f"source {ROOT}/slurm/site.sh\nsbatch() {{ echo 7; }}\n")
    for warning, status in ((seconds, 2), (seconds - 1, 0)):
        settings = [f"DKF_SITE={site}", "DKF_COMMAND=dkf-mpi", f"TIME_LIMIT={limit}", f"WARNING={warning}"]
        done = subprocess.run(["env", *settings, SUBMIT, "run", "2", "case", "out"], capture_output=True, text=True)
        assert done.returncode == status and ("as soon as it starts" in done.stderr) == bool(status)
