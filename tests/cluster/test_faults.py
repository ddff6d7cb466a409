"""Whatever ends a job, its run goes on and finishes as if nothing had happened."""

import os
import signal
import sys
from pathlib import Path

import pytest
from support.cases import ROOT, assert_same, changed, field
from support.commands import write_case
from support.ranks import MPIEXEC
from support.slurm import wait_for

from dkf_mpi import open_result, run

CASE = changed(field([120], steps=40, theta=1), filter__bandwidth=4, output__checkpoint_every=5)
#: Until its first restart, a job dawdles after its first checkpoint, so that it is there to be hit.
DAWDLING = f"""#!{sys.executable}
import os, sys, time
from pathlib import Path
from dkf_mpi.cli.main import main
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.parallel.launch import launched_as

prepare = Stepper.prepare

def dawdle(self, step):
    if step > 5 and "SLURM_RESTART_COUNT" not in os.environ:
        Path(f"rank-{{launched_as()[1]}}").write_text(str(os.getpid()))
        time.sleep(0.5 + (step - 6) / 2)
    return prepare(self, step)

Stepper.prepare = dawdle
sys.exit(main())
"""


@pytest.fixture(scope="module")
def unbroken():
    return run(CASE)


class Job:
    def __init__(self, slurm, tasks=2, **settings):
        self._slurm = slurm
        command = Path("dawdling").absolute()
        command.write_text(DAWDLING)
        command.chmod(0o755)
        arguments = "run", tasks, write_case(Path("case.toml"), CASE), "out"
        self.id = slurm.run(ROOT / "slurm/submit", *arguments, DKF_COMMAND=str(command), **settings).stdout.strip()
        self.rank_1 = int(self.wait_for(lambda: Path("rank-1").exists() and Path("rank-1").read_text(), "step 6"))

    def log(self):
        path = Path(f"out/slurm-{self.id}.out")
        return path.read_text() if path.exists() else ""

    def wait_for(self, condition, what, seconds=240):
        try:
            return wait_for(condition, what, seconds)
        except AssertionError as error:
            self._slurm.run("scancel", self.id)
            pytest.fail(f"{error}:\n{self.log()}")

    def restarted(self):
        return "Restarts=0" not in self._slurm.run("scontrol", "show", "job", self.id).stdout

    def assert_finishes_as(self, unbroken):
        self._slurm.wait_until_empty()
        assert "as before the checkpoint" in self.log() and "on 2 ranks" in self.log(), self.log()
        assert open_result("out").complete
        assert_same(open_result("out"), unbroken, 1e-8)


def test_the_time_limit(slurm, unbroken):
    job = Job(slurm, TIME_LIMIT="60", WARNING="1800")
    slurm.run("scontrol", "update", f"JobId={job.id}", "TimeLimit=20")
    job.wait_for(lambda: "stopped after" in job.log(), "the warning")
    slurm.run("scontrol", "update", f"JobId={job.id}", "TimeLimit=60")
    job.assert_finishes_as(unbroken)


def test_a_killed_rank(slurm, unbroken):
    job = Job(slurm)
    os.kill(job.rank_1, signal.SIGKILL)
    job.wait_for(lambda: "has died" in job.log(), "the job to end", 60)
    job.assert_finishes_as(unbroken)


def test_a_killed_slurmd(slurm, unbroken):
    job = Job(slurm)
    slurm.daemons["n2"].kill()
    try:
        job.wait_for(job.restarted, "the node to count as failed")
    finally:
        slurm.start_node("n2")
    job.assert_finishes_as(unbroken)


def test_mpiexec_on_one_node_passes_the_warning_on(slurm, unbroken):
    site = Path("site.sh")
    # The node's name is made up, so mpiexec would take it for another machine.
    launcher = f"env -u SLURM_JOBID -u SLURM_JOB_ID -u SLURM_NODELIST {MPIEXEC} -n 2"
    site.write_text(f'source {ROOT}/slurm/site.sh\nsite_launch() {{ {launcher} "$@"; }}\n')
    job = Job(slurm, tasks=1, DKF_SITE=str(site), HYDRA_BOOTSTRAP="fork")
    slurm.run("scancel", "--batch", "--signal=USR1", job.id)
    job.wait_for(lambda: "stopped after" in job.log(), "the warning")
    job.assert_finishes_as(unbroken)
