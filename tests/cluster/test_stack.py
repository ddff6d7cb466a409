"""A site's own stack: the numbers, the storage and the launcher across two nodes."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from mpi4py import MPI
from support.cases import ROOT, changed, field
from support.commands import assert_refused, write_case
from test_resume import assert_same_files
from test_shares import in_files, plate_case, pond

from dkf_mpi import run

OUTPUT = {"every": 2, "covariance_every": 3, "checkpoint_every": 2}
CASES = {
    "exact": changed(field([5, 5], fraction=0.3), output=OUTPUT | {"smooth": True, "samples": 2, "forecast": 1}),
    "levels": changed(field([16, 16]), filter={"tile": 16, "levels": 2}, output=OUTPUT),
    "petsc": changed(field([60], theta=1, petsc="-pc_type gamg"), filter={"bandwidth": 4}, output=OUTPUT),
}
STOPPING_AND_RESUMING = """
import pickle, sys, dkf_mpi.store.file_recorder
from support.spread import spread_run
dkf_mpi.store.file_recorder.MOST_FILLED = 10**4
for name, case in pickle.load(open("cases.pickle", "rb")).items():
    for steps in (2, None, None):
        summary = spread_run(case, name, steps=steps, resume=True).summary
assert list(summary["ranks_on_nodes"].items()) == [("n1", 2), ("n2", 1)], summary
"""
LONG_MESSAGES = """
import numpy as np
from dkf_mpi.parallel.team import Team
team = Team()
data = np.zeros(2**31 + 5, np.uint8)
data[-1] = team.leads
assert team.broadcast(data)[-1] == 1
team.transfer(*(({1: data}, {}) if team.leads else ({}, {0: data}))).finish()
assert data[-1] == 1
"""


def python(slurm, tasks, *arguments, interface=None, **options):
    srun = f"srun --nodes=2 --ntasks={tasks} --overcommit --mpi={interface or slurm.environment['SRUN_MPI']}"
    return slurm.run(*srun.split(), sys.executable, *arguments, **options)


def test_the_stack_is_the_sites():
    import petsc4py

    assert MPI.get_vendor()[0] == "Open MPI" and h5py.get_config().mpi
    assert petsc4py.get_config()["PETSC_DIR"] == os.environ["PETSC_DIR"]


def test_three_ranks_on_two_nodes_store_what_one_does(slurm, tmp_path):
    mesh = changed(pond("advection-diffusion"), observations__stations=[[0.3, 0.4], [1.9, 0.1]])
    cases = CASES | {"files": in_files(plate_case(), tmp_path, "petsc"), "mesh": mesh}
    Path("cases.pickle").write_bytes(pickle.dumps(cases))
    python(slurm, 3, "-c", STOPPING_AND_RESUMING, PYTHONPATH=str(ROOT / "tests"))
    for name, case in cases.items():
        run(case, f"{name}-alone")
        assert_same_files(tmp_path / name, tmp_path / f"{name}-alone")


def test_messages_over_two_gibibytes(slurm):
    assert python(slurm, 2, "-c", LONG_MESSAGES).returncode == 0


def test_the_wrong_interface_is_refused_with_the_right_one(slurm):
    done = python(slurm, 2, "-m", "dkf_mpi", "run", ROOT / "inputs/five-state.toml", interface="pmi2", check=False)
    assert_refused(done, 2, "started 2 tasks", "--mpi=pmix")


def test_a_folder_on_one_nodes_own_disk(slurm):
    for node in ("n1", "n2"):
        Path(node).mkdir()
    start = 'import os, sys, dkf_mpi.cli.main as m; os.chdir(os.environ["SLURMD_NODENAME"]); sys.exit(m.main())'
    done = python(slurm, 2, "-c", start, "run", ROOT / "inputs/five-state.toml", "-o", "out", check=False)
    assert_refused(done, 2, "rank 1 on node n2 does not see this folder")


def test_a_study_takes_the_fewest_nodes_and_records_them(slurm):
    case = write_case(Path("case.toml"), changed(field([200]), filter__bandwidth=4))
    command = str(Path(sys.executable).with_name("dkf-mpi"))
    slurm.run(ROOT / "slurm/submit", "strong", "1,2", case, "study", "--steps=3", DKF_COMMAND=command)
    slurm.wait_until_empty()
    study = json.loads(Path("study/scaling.json").read_text())
    assert study["same_answer"] and [each["nodes"] for each in study["runs"]] == [1, 2]


@pytest.mark.parametrize(
    ("header", "old", "new", "words"),
    [
        ("petscversion.h", "VERSION_MINOR ", "VERSION_MINOR 21 //", "is 3.21; 3.24 or later"),
        ("petscconf.h", "USE_REAL_DOUBLE", "USE_COMPLEX", "complex numbers"),
        ("petscconf.h", "USE_REAL_DOUBLE", "USE_REAL_SINGLE", "double precision"),
        ("petscconf.h", "HAVE_OPENMPI", "HAVE_MPIUNI", "without MPI"),
        ("petscconf.h", "HAVE_OPENMPI", "HAVE_MPICH", "built on MPICH or its kin, but mpi4py loads Open MPI"),
    ],
)
def test_an_unsuitable_petsc_is_refused_before_any_build(tmp_path, header, old, new, words):
    (tmp_path / "include").mkdir()
    for name in ("petscversion.h", "petscconf.h"):
        text = Path(os.environ["PETSC_DIR"], "include", name).read_text()
        (tmp_path / "include" / name).write_text(text.replace(old, new) if name == header else text)
    environment = os.environ | {"PETSC_DIR": str(tmp_path)}
    done = subprocess.run([ROOT / "launch/petsc"], env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and words in done.stdout and len(done.stdout.splitlines()) == 1, done
