"""Collects a study's runs into efficiencies, and checks that they gave one answer."""

import json
from typing import Any

import numpy as np

from dkf_mpi.analysis.scaling.launchers import failure
from dkf_mpi.analysis.scaling.prediction import predict_weak_scaling
from dkf_mpi.analysis.scaling.study import Run, Study
from dkf_mpi.errors import DkfError
from dkf_mpi.store.result import open_result

AGREEMENT = 1e-9
_KEPT = (
    *("ranks", "states", "seconds_per_step", "waiting_per_step", "messages_per_step", "bytes_per_step"),
    *("collectives_per_step", "peak_memory", "setup_seconds", "oversubscribed", "phases"),
)


def collect(study: Study) -> dict[str, Any]:
    figures = {run.name: _figures(study, run) for run in study.runs}
    timed = [figures[run.name] for run in study.runs if run.repeats is None]
    base = timed[0]
    rows = []
    for run in timed:
        rate = run["states"] / (run["seconds_per_step"] * run["ranks"])
        efficiency = rate * base["seconds_per_step"] * base["ranks"] / base["states"]
        rows.append({key: run[key] for key in _KEPT} | {"method": run["method"], "efficiency": efficiency})
    first = study.runs[0]
    others = [run for run in study.runs[1:] if run.repeats or not study.weak]
    difference = max((_difference(study, first, run) for run in others), default=0.0)
    facts = {
        "kind": "weak" if study.weak else "strong",
        "method": base["method"],
        "runs": rows,
        "difference": difference,
        "same_answer": difference <= AGREEMENT,
        "output": str(study.folder),
    }
    # A front lies on one rank, so a method that reports its largest does not scale weakly.
    local = not any("largest_front" in run for run in timed)
    return facts | ({"prediction": predict_weak_scaling(rows) if local else None} if study.weak else {})


def _figures(study: Study, run: Run) -> dict[str, Any]:
    try:
        return json.loads(study.figures(run).read_text())
    except (OSError, ValueError):
        raise DkfError(failure(study, run)) from None


def _difference(study: Study, first: Run, second: Run) -> float:
    """The largest, relative to the size of each quantity."""
    a, b = (open_result(study.folder / run.name) for run in (first, second))
    pairs = (a.mean, b.mean), (a.variance, b.variance), (a.loglikelihood, b.loglikelihood)
    return max(float(np.abs(x - y).max() / max(np.abs(x).max(), 1e-300)) for x, y in pairs)
