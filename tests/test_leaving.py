"""A script that ends on one rank ends the job, unless nothing waits for that rank."""

import subprocess
import sys

import pytest
from support.commands import launched
from support.ranks import MPIEXEC

pytestmark = pytest.mark.slow

START = """
import sys, time
from mpi4py import MPI
import dkf_mpi
from dkf_mpi.parallel import leaving
leaving.PATIENCE = leaving._LAST_WORDS = 0.5
world = MPI.COMM_WORLD
unit = {"variance": 1.0}
case = {"model": {"F": [[1.0]]}, "process_noise": unit, "initial": unit, "observations": {"H": [[1.0]]} | unit}
"""
BUILD = "by_hand = dkf_mpi.Filter(case)\n"


def ended(script, start=START):
    command = [MPIEXEC, "-n", "2", sys.executable, "-c", start + script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as job:
        try:
            return job.communicate(timeout=60)[0], job.returncode
        finally:
            job.terminate()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "status", "words"),
    [
        (BUILD + "if world.rank == 0: open('absent.csv')\nby_hand.update([1.0])", 1, "FileNotFoundError"),
        (BUILD + "if world.rank == 1: raise SystemExit\nby_hand.mean", 1, "rank 1 has left"),
        (BUILD + "if world.rank == 1: sys.exit(7)\nworld.Barrier()", 7, "rank 1 has failed"),
    ],
    ids=["exception", "quiet exit", "others in their own call"],
)
def test_a_rank_that_leaves_ends_the_job(script, status, words):
    output, found = ended(script)
    assert found == status and words in output, output


@pytest.mark.slow
def test_a_rank_that_fails_before_mpi_starts_ends_the_job():
    script = "if dkf_mpi.parallel.launch.launched_as()[1] == 0: sys.exit('no readings')\ndkf_mpi.run({})"
    output, status = ended(script, start="import sys, dkf_mpi\n")
    assert status == 1 and "no readings" in output and "rank 0 has failed" in output, output


@pytest.mark.slow
def test_a_rank_that_is_done_leaves_the_others_to_finish():
    script = """
for _ in range(3):
    comm = world.Dup()
    dkf_mpi.Filter(case, comm).update([1.0])
    comm.Free()
try:
    sys.exit(3)
except SystemExit as caught:
    assert caught.code == 3
if world.rank == 1:
    sys.exit()
time.sleep(1)
print(dkf_mpi.Filter(case, MPI.COMM_SELF).variance)
MPI.Finalize()
"""
    assert ended(BUILD + script) == ("[1.]\n", 0)


@pytest.mark.slow
def test_ranks_that_fail_alike_keep_their_own_status():
    assert ended(BUILD + "sys.exit(5)") == ("", 5)


def test_an_error_of_mpi_while_the_team_is_made_ends_the_job():
    script = """
import sys
from mpi4py import MPI
from dkf_mpi.cli.main import main
from dkf_mpi.parallel import team
if MPI.COMM_WORLD.rank == 1:
    team.usable_cores = lambda: MPI.COMM_WORLD.Send(b"", dest=99)
sys.argv[1:] = ["example"]
sys.exit(main())
"""
    output, status = ended(script, start="")
    assert status == 1 and "rank 1 failed" in output, output


def test_a_wrong_command_line_is_no_abort():
    done = launched(2, "run")
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
