"""What the benchmarks share: cases, the accuracy measures, and runs in a fresh process."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import dkf_mpi

INPUTS = Path(__file__).resolve().parents[1] / "inputs"
Case = dict[str, Any]


def field(shape: Sequence[int], length: float, fraction: float, steps: int = 20, **model: Any) -> Case:
    """A twin on a diffusing field with Matérn noise."""
    noise = {"kernel": "matern32", "length": length}
    return {
        "model": {"kind": "grid", "shape": list(shape), "diffusion": 0.3 / len(shape), "decay": 0.05} | model,
        "process_noise": {"variance": 0.1} | noise,
        "initial": {"variance": 1.0} | noise,
        "observations": {"fraction": fraction, "variance": 0.04},
        "twin": {"steps": steps, "seed": 1, "dropout": 0.2},
        "output": {"covariance": False},
    }


def filtered(case: Case, method: str, **settings: Any) -> dkf_mpi.Result:
    return dkf_mpi.run(case | {"filter": {"method": method} | settings})


def excess(result: dkf_mpi.Result, exact: dkf_mpi.Result) -> float:
    return float(np.mean((result.mean - exact.mean) ** 2) / exact.variance.mean())


def calibration(result: dkf_mpi.Result, exact: dkf_mpi.Result) -> float:
    return float(result.variance.mean() / exact.variance.mean())


def command(ranks: int, subcommand: str, case: Path, *extra: str, **keys: Any) -> dict[str, Any]:
    """Runs dkf-mpi, under mpiexec for several ranks. A keyword such as twin__steps=5 sets that key."""
    settings = [f"--set={key.replace('__', '.')}={json.dumps(value)}" for key, value in keys.items()]
    with tempfile.TemporaryDirectory() as folder:
        start = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", "dkf_mpi", subcommand, str(case)]
        done = subprocess.run([*start, "--json", "-o", folder, *settings, *extra], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def median_seconds(task: Any, repeats: int = 7) -> float:
    """On one core."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.perf_counter()
            task()
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def show(*cells: object) -> None:
    """A row of a Markdown table."""
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
