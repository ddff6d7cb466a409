"""Starts a study's runs, here or as SLURM jobs."""

import itertools
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from dkf_mpi.analysis.scaling.study import Run, Study
from dkf_mpi.errors import DkfError, InputError, NumericalError
from dkf_mpi.parallel.launch import unlaunched_environment

_LONGEST_PAUSE = 30.0  # seconds between two looks at the queue


def run_here(study: Study, launcher: str | None, say: Callable[[str], None]) -> None:
    beside_python = Path(sys.executable).with_name("mpiexec")
    start = shlex.split(launcher) if launcher else [str(beside_python) if beside_python.exists() else "mpiexec"]
    if not shutil.which(start[0]):
        raise InputError(f"{start[0]}: not found. Load your MPI, or name its launcher with --launcher.")
    if Path(start[0]).name == "srun" and "SLURM_TASKS_PER_NODE" in os.environ:
        start.insert(1, "--nodes={nodes}")  # or it spreads even two ranks over the whole job; a later option wins
    for run in study.runs:
        say(f"running {run.name}")
        words = [word.replace("{nodes}", str(fewest_nodes(run.ranks))) for word in start]
        with study.figures(run).open("w") as figures, study.log(run).open("w") as log:
            command = [*words, "-n", str(run.ranks), *run.command(study.folder)]
            status = subprocess.run(
                command, stdin=subprocess.DEVNULL, stdout=figures, stderr=log, env=unlaunched_environment()
            ).returncode
        if status:
            raise {2: InputError, 3: NumericalError}.get(status, DkfError)(failure(study, run))


def fewest_nodes(ranks: int) -> int:
    """Of this SLURM job, whose tasks are listed as in 4(x2),3."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_TASKS_PER_NODE", ""))
    tasks = [int(count) for count, times in listed for _ in range(int(times or 1))]
    return 1 + sum(total < ranks for total in itertools.accumulate(tasks[:-1]))


def submit(study: Study, site: Path, ranks_per_node: int | None, say: Callable[[str], None]) -> None:
    """One job for each run. `site` is the shell file with the site's settings."""
    if not site.is_file():
        raise InputError(f"--slurm {site}: no such file. Give the site's settings, such as slurm/site.sh.")
    if not shutil.which("sbatch"):
        raise InputError("--slurm: sbatch is not on PATH. Run this on the cluster's login node.")
    load = f"source {shlex.quote(str(site.absolute()))}"
    for run in study.runs:
        script = study.folder / f"{run.name}.sbatch"
        command = shlex.join(run.command(study.folder.absolute()))
        figures = study.figures(run).absolute()
        script.write_text(
            f"#!/usr/bin/env bash\n{load}\nsite_modules\nsite_launch {command} >{shlex.quote(str(figures))}\n"
        )
        options = [f"--ntasks={run.ranks}", f"--job-name=dkf-{run.name}", f"--output={study.log(run).absolute()}"]
        if ranks_per_node:
            options.append(f"--nodes={math.ceil(run.ranks / ranks_per_node)}")
        # Jobs that shared a node would spoil each other's timing.
        sbatch = shlex.join(["site_sbatch", "--parsable", "--exclusive", *options, str(script)])
        done = _shell(f"{load} && {sbatch}")
        if done.returncode or not (ids := re.findall(r"^\d+(?=;|$)", done.stdout, re.MULTILINE)):
            queued = f" Jobs {' '.join(study.jobs.values())} are queued already." * bool(study.jobs)
            raise InputError(f"{run.name}: {done.stderr.strip() or 'sbatch gave no job id'}. Check {site}.{queued}")
        study.jobs[run.name] = ids[-1]
        study.save()
        say(f"{run.name} is job {ids[-1]}")


def wait_for_jobs(study: Study) -> None:
    began = time.monotonic()
    while queued_jobs(study):
        time.sleep(min(1 + (time.monotonic() - began) / 20, _LONGEST_PAUSE))


def queued_jobs(study: Study) -> set[str]:
    """Those that have not ended."""
    if not study.jobs:
        return set()
    return set(_shell(f"squeue --noheader --format=%i --jobs={','.join(study.jobs.values())}").stdout.split())


def failure(study: Study, run: Run) -> str:
    log = study.log(run)
    lines = log.read_text(errors="replace").splitlines() if log.exists() else []
    told = [line.partition("dkf-mpi: error: ")[2] for line in lines if "dkf-mpi: error: " in line]
    job = study.jobs.get(run.name)
    name = f"{run.name} (job {job})" if job else run.name
    if job in queued_jobs(study):
        return f"{name} has not ended yet. Collect the study when it has."
    if told:
        return f"{name}: {told[0]}"
    return f"{name} was cancelled or has failed{f'; see {log}' * bool(lines)}. Repeat the study with --overwrite."


def _shell(command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        ["bash", "-c", command], stdin=subprocess.DEVNULL, capture_output=True, text=True, env=unlaunched_environment()
    )
