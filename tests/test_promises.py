"""What a release ran and stored keeps working. The samples were written by the releases themselves."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support.cases import ROOT, assert_same
from support.ranks import MPIEXEC

import dkf_mpi

FIXTURES = ROOT / "tests/fixtures"
stored_runs = pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("format-*/*")), ids=lambda folder: f"{folder.parent.name}-{folder.name}"
)


@stored_runs
def test_a_stored_result_opens_whole(folder):
    for name in ("result.h5", "finished.h5"):
        result = dkf_mpi.open_result(folder / name)
        assert result.complete == (name == "finished.h5") and result.covariance().nnz
        with h5py.File(folder / name) as file:
            names = []
            file.visit(names.append)
            for dataset in (key for key in names if isinstance(file[key], h5py.Dataset)):
                if file[dataset].dtype.kind != "O":
                    np.testing.assert_array_equal(result.dataset(dataset), file[dataset][()], dataset)


@pytest.mark.slow
@stored_runs
@pytest.mark.parametrize("count", [1, 3])
def test_a_half_finished_run_resumes_to_the_releases_own_numbers(ranks, tmp_path, folder, count):
    shutil.copytree(folder, tmp_path / "out")
    done = len(dkf_mpi.open_result("out").loglikelihood)
    resumed = ranks(count, dkf_mpi.run, folder / "case.toml", tmp_path / "out", resume=True)
    assert 0 < resumed.summary["first_step"] == done < resumed.summary["steps"]
    assert_same(dkf_mpi.open_result("out"), dkf_mpi.open_result(folder / "finished.h5"), 1e-9)


@stored_runs
def test_a_stored_case_gives_the_releases_own_numbers(folder):
    assert_same(dkf_mpi.run(folder / "case.toml"), dkf_mpi.open_result(folder / "finished.h5"), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("program", sorted(FIXTURES.glob("program_*.py")), ids=lambda path: path.stem)
def test_a_program_written_against_a_release_runs(program):
    done = subprocess.run([MPIEXEC, "-n", "2", sys.executable, program], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_the_programs_use_every_public_name():
    text = "".join(path.read_text() for path in FIXTURES.glob("program_*.py"))
    classes = dkf_mpi.Filter, dkf_mpi.OnlineFilter, dkf_mpi.Result
    members = [f".{name}" for kind in classes for name in vars(kind) if not name.startswith("_")]
    assert [name for name in (*dkf_mpi.__all__, *members) if name not in text] == []
