import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import h5py
import numpy as np
import psutil
import pytest
from support.cases import as_case, assert_same, changed, field, random_system
from support.commands import assert_refused, called, command_line, launched, write_case
from support.ranks import MPIEXEC
from support.slurm import wait_for

from dkf_mpi import InputError, open_result, run

OUTPUT = {"every": 2, "covariance_every": 3}
CASES = {
    "exact": changed(field([7, 7], steps=9), output=OUTPUT),
    "banded": changed(field([90], steps=9, boundary="periodic"), filter={"bandwidth": 6}, output=OUTPUT),
    "dici": as_case(random_system(1, 20, steps=9, span=1), bandwidth=3, inversion="dici", iterations=15),
    "jor": as_case(random_system(1, 20, steps=9, span=1), bandwidth=3, inversion="jor", iterations=60),
    "tiled": changed(field([24, 24], steps=9), filter={"tile": 16, "patch": 100}, output=OUTPUT),
    "reduced": as_case(random_system(1, 20, steps=9), basis=np.kron(np.eye(5), np.ones((4, 1)))),
    "stationary": as_case(random_system(1, 20, steps=9), basis=np.kron(np.eye(5), np.ones((4, 1))), stationary=True),
    "consensus": changed(
        field([8], fraction=0.5, steps=9), filter={"network": {"kind": "ring"}, "trials": 5}, output={"gains": False}
    ),
    "ensemble": changed(field([9, 9], steps=9), filter={"members": 8, "localization": 1.0, "inflation": 1.1}),
    "implicit": changed(field([16, 16], steps=9, theta=1), filter={"tile": 16, "patch": 64}),
    "steady": changed(field([12, 12], steps=90, dropout=0, decay=0.4, diffusion=0.1), filter={"tile": 16, "patch": 48}),
}


def assert_same_files(folder, other):
    with h5py.File(folder / "result.h5") as found, h5py.File(other / "result.h5") as expected:
        names = []
        expected.visit(names.append)
        for name in names:
            if isinstance(expected[name], h5py.Dataset) and expected[name].dtype.kind != "O":
                gaps = name.startswith(("innovation", "validation/value"))
                np.testing.assert_allclose(found[name][()], expected[name][()], 1e-9, 1e-9, gaps, err_msg=name)
        assert found.attrs["complete"]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_stopped_on_three_ranks_and_resumed_on_two(ranks, tmp_path, name):
    case, stop = CASES[name], 70 if name == "steady" else 6
    run(case, "unbroken")
    part = ranks(3, run, case, tmp_path / "out", steps=stop, resume=True)
    assert not part.complete and part.step[-1] == stop - 1
    assert ranks(2, run, case, tmp_path / "out", resume=True).summary["first_step"] == stop
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")
    assert run(case, "out", resume=True).complete
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")


def test_appended_observations_are_taken(tmp_path):
    system = random_system(2, 10, steps=8)
    run(as_case(system | {"y": system["y"][:5], "u": system["u"][:4]}), "out")
    run(as_case(system), "unbroken")
    run(as_case(system), "out", resume=True)
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")


def test_changes_are_refused_by_name(tmp_path):
    system = random_system(2, 10, steps=8)
    case = as_case(system, bandwidth=2)
    run(case, "out", steps=6)
    before, edited = (tmp_path / "out/result.h5").read_bytes(), system["y"].copy()
    edited[3, 0] = 99
    for keys, message in [
        ({"model__F": system["F"] * 0.9}, "model.F has changed"),
        ({"filter__bandwidth": 3}, "filter.bandwidth has changed from 2 to 3"),
        ({"observations__values": edited}, "row 3 of observations.values"),
        ({"observations__values": system["y"][:2]}, "has 2 rows, but 6 were used"),
        ({"model__inputs": -system["u"]}, "row 0 of model.inputs"),
    ]:
        with pytest.raises(InputError, match=message):
            run(changed(case, **keys), "out", resume=True)
    assert (tmp_path / "out/result.h5").read_bytes() == before


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["state/covariance"].id.get_offset()
    data = bytearray(path.read_bytes())
    data[offset + 17] ^= 1
    path.write_bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: os.truncate(path, 3000)], ids=["bit", "truncated"])
def test_a_damaged_checkpoint_falls_back_on_the_previous(tmp_path, caplog, damage):
    case = changed(CASES["banded"], output__checkpoint_every=2)
    run(case, "unbroken")
    run(case, "out", steps=6)
    damage(tmp_path / "out/checkpoint.h5")
    shutil.copytree("out", "hopeless")
    assert run(case, "out", resume=True).summary["first_step"] == 4
    assert "checkpoint.h5 is damaged" in caplog.text
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")
    damage(tmp_path / "hopeless/checkpoint.previous.h5")
    with pytest.raises(InputError, match=r"previous\.h5 is damaged"):
        run(case, "hopeless", resume=True)
    assert len(open_result("hopeless").loglikelihood) == 6


def test_a_missing_result_is_named(tmp_path):
    run(CASES["exact"], "out", steps=3)
    (tmp_path / "out/result.h5").unlink()
    with pytest.raises(InputError, match=r"result\.h5 is missing"):
        run(CASES["exact"], "out", resume=True)


def long_case(tmp_path, steps, theta=0, **output):
    case = changed(field([400], steps=steps, theta=theta), filter={"bandwidth": 4}, output={"every": 7} | output)
    return write_case(tmp_path / "case.toml", case)


def started(case, count):
    command = command_line(count, "run", case, "-o", "out", "--resume")
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "theta"), [(signal.SIGUSR1, 0), (signal.SIGTERM, 1), (signal.SIGINT, 0)])
def test_a_signal_checkpoints_and_exits_with_75(tmp_path, number, theta):
    case = long_case(tmp_path, 100_000, theta)
    job = started(case, 2)
    try:
        wait_for((tmp_path / "out/result.h5").exists, "the run to start")
        assert_refused(called("run", case, "-o", "out", "--resume"), 2, "another run")
        job.send_signal(number)
        assert "--resume" in job.communicate(timeout=60)[1] and job.returncode == 75
    finally:
        job.kill()
    stopped = open_result("out")
    done = len(stopped.loglikelihood)
    with h5py.File(stopped.path) as file:
        assert not file.attrs["complete"] and np.isnan(file["mean"][-1]).all()
    assert_same(run(case, "out", steps=done + 5, resume=True), run(case, steps=done + 5), 1e-9)


@pytest.mark.slow
def test_twenty_kills_lose_nothing(tmp_path):
    case, chance = long_case(tmp_path, 1500, checkpoint_every=3, covariance_every=50), random.Random(0)
    for kill in range(20):
        job = started(case, chance.choice([1, 2]))
        assert "method" in job.stderr.readline()
        if not kill:  # so that there is a checkpoint to lose, however slow the machine
            wait_for((tmp_path / "out/checkpoint.h5").exists, "a checkpoint")
        time.sleep(chance.uniform(0, 0.3))
        family = [*psutil.Process(job.pid).children(recursive=True), psutil.Process(job.pid)]
        for process in reversed(family):
            with suppress(psutil.NoSuchProcess):  # a launcher ends by itself once its ranks are dead
                process.kill()
        job.communicate()
    assert 0 < run(case, "out", resume=True).summary["first_step"] < 1500
    run(changed_file(case), "unbroken")
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")


def changed_file(case):
    case.write_text(case.read_text().replace("checkpoint_every = 3", "checkpoint_every = 0"))
    return case


@pytest.mark.slow
def test_a_full_disk_loses_nothing(tmp_path):
    (tmp_path / "disk").mkdir()
    mount = "mount -t tmpfs -o size=2m tmpfs disk"
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "sh", "-c", mount]).returncode:
        pytest.skip("a small file system needs the right to mount one")
    case = long_case(tmp_path, 30)
    resume = " ".join(command_line(2, "run", case, "-o", "disk/out", "--resume"))
    script = f"""{mount}; {resume} --steps 10 >/dev/null 2>&1; cat /dev/zero >disk/filler 2>/dev/null
        {resume}; status=$?; rm disk/filler; {resume} >/dev/null 2>&1; cp -r disk/out .; exit $status"""
    done = subprocess.run(["unshare", "--mount", "sh", "-c", script], capture_output=True, text=True)
    assert_refused(done, 1, "disk is full", "--resume")
    run(case, "unbroken")
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")


@pytest.mark.slow
def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    program = (
        "from mpi4py import MPI\nfrom dkf_mpi.cli.main import main\nfrom dkf_mpi.kernels import band\n"
        "if MPI.COMM_WORLD.rank == 1: band.predict = lambda *_: 1 / 0\n"
        f"main(['run', '{long_case(tmp_path, 100)}'])"
    )
    done = subprocess.run(
        [MPIEXEC, "-n", "3", sys.executable, "-c", program], capture_output=True, text=True, timeout=30
    )
    assert done.returncode != 0 and "rank 1 failed" in done.stderr and "ZeroDivisionError" in done.stderr


@pytest.mark.slow
def test_too_many_blas_threads_are_held_back(tmp_path):
    done = launched(2, "run", long_case(tmp_path, 2), env=os.environ | {"OPENBLAS_NUM_THREADS": "4096"})
    assert done.returncode == 0 and done.stderr.count("OPENBLAS_NUM_THREADS=4096 exceeds") == 1


def test_relabelled_rows_are_refused(tmp_path):
    case = changed(field([3]), twin=None, observations__values="y.csv")
    (tmp_path / "y.csv").write_text("t,a\n2024,1\n")
    run(case, "out")
    (tmp_path / "y.csv").write_text("t,a\n2025,1\n2026,2\n")
    with pytest.raises(InputError, match="row 0 of observations"):
        run(case, "out", resume=True)
