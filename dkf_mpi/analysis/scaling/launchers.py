"""Starts a study's runs, here or as SLURM jobs."""

import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from dkf_mpi.analysis.scaling.study import Run, Study
from dkf_mpi.errors import DkfError, InputError, NumericalError
from dkf_mpi.parallel.launch import unlaunched_environment


def run_here(study: Study, launcher: str | None, say: Callable[[str], None]) -> None:
    beside_python = Path(sys.executable).with_name("mpiexec")
    start = shlex.split(launcher) if launcher else [str(beside_python) if beside_python.exists() else "mpiexec"]
    if not shutil.which(start[0]):
        raise InputError(f"{start[0]}: not found. Load your MPI, or name its launcher with --launcher.")
    for run in study.runs:
        say(f"running {run.name}")
        with study.figures(run).open("w") as figures, study.log(run).open("w") as log:
            command = [*start, "-n", str(run.ranks), *run.command(study.folder)]
            status = subprocess.run(
                command, stdin=subprocess.DEVNULL, stdout=figures, stderr=log, env=unlaunched_environment()
            ).returncode
        if status:
            raise {2: InputError, 3: NumericalError}.get(status, DkfError)(failure(study, run))


def submit(study: Study, site: Path, wait: bool, say: Callable[[str], None]) -> None:
    """One job for each run. `site` is the shell file with the site's settings."""
    if not site.is_file():
        raise InputError(f"--slurm {site}: no such file. Give the site's settings, such as slurm/site.sh.")
    if not shutil.which("sbatch"):
        raise InputError("--slurm: sbatch is not on PATH. Run this on the cluster's login node.")
    load = f"source {shlex.quote(str(site.absolute()))}"
    jobs = []
    for run in study.runs:
        script = study.folder / f"{run.name}.sbatch"
        command = shlex.join(run.command(study.folder.absolute()))
        figures = study.figures(run).absolute()
        script.write_text(
            f"#!/usr/bin/env bash\n{load}\nsite_modules\nsite_launch {command} >{shlex.quote(str(figures))}\n"
        )
        options = [
            f"--ntasks={run.ranks}",
            f"--job-name=dkf-{run.name}",
            f"--output={study.log(run).absolute()}",
        ]
        # Jobs that shared a node would spoil each other's timing.
        sbatch = shlex.join(["site_sbatch", "--exclusive", *options, *["--wait"] * wait, str(script)])
        say(f"submitting {run.name}")
        jobs.append(
            subprocess.Popen(
                ["bash", "-c", f"{load} && {sbatch}"],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                env=unlaunched_environment(),
            )
        )
    outcomes = [(job.communicate()[1].strip(), job.returncode) for job in jobs]
    for run, (complaint, status) in zip(study.runs, outcomes, strict=True):
        if status:
            raise (
                InputError(f"{run.name}: {complaint}. Check {site}.") if complaint else DkfError(failure(study, run))
            )


def failure(study: Study, run: Run) -> str:
    lines = study.log(run).read_text().splitlines() if study.log(run).exists() else []
    told = [line.removeprefix("dkf-mpi: error: ") for line in lines if line.startswith("dkf-mpi: error: ")]
    return f"{run.name}: {told[0]}" if told else f"{run.name} has not finished, or has failed; see {study.log(run)}"
