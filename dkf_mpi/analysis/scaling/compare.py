"""Collects a study's runs into efficiencies, and checks that they gave one answer."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from dkf_mpi.analysis.scaling.launchers import failure
from dkf_mpi.analysis.scaling.prediction import predict_weak_scaling
from dkf_mpi.analysis.scaling.study import Run, Study
from dkf_mpi.arrays import Floats
from dkf_mpi.errors import DkfError
from dkf_mpi.store.result import open_result, read_part

AGREEMENT = 1e-9
_KEPT = (
    *("ranks", "nodes", "ranks_on_nodes", "method", "states", "waiting_per_step"),
    *("messages_per_step", "bytes_per_step", "collectives_per_step", "peak_memory", "oversubscribed", "phases"),
)
#: Release 0.2 did not record these.
_UNRECORDED: dict[str, Any] = {"nodes": None, "ranks_on_nodes": {}, "reading_seconds": 0.0}


def collect(study: Study) -> dict[str, Any]:
    figures = {run.name: _figures(study, run) for run in study.runs}
    timed = [run for run in study.runs if run.repeats is None]
    rows = [_row(figures[run.name], study.jobs.get(run.name)) for run in timed]
    for row in rows:
        row["efficiency"] = _rate(row, "seconds_per_step") / _rate(rows[0], "seconds_per_step")
        row["total_efficiency"] = _rate(row, "total_seconds") / _rate(rows[0], "total_seconds")
    first = _answer(study, study.runs[0])
    others = (_answer(study, run) for run in study.runs[1:] if run.repeats or not study.weak)
    difference = max((_difference(first, other) for other in others), default=0.0)
    facts = {
        "kind": "weak" if study.weak else "strong",
        "method": rows[0]["method"],
        "runs": rows,
        "difference": difference,
        "same_answer": difference <= AGREEMENT,
        "output": str(study.folder),
    }
    if study.weak:
        facts["prediction"] = predict_weak_scaling(study.shape, [figures[run.name] for run in timed])
    return facts


def _figures(study: Study, run: Run) -> dict[str, Any]:
    """A launcher may print lines of its own, or put labels before ours."""
    with suppress(OSError, ValueError):
        text = study.figures(run).read_text(errors="replace")
        figures = json.JSONDecoder().raw_decode(text, text.index('{"method"'))[0]
        if not figures["stopped"]:
            return _UNRECORDED | figures
    raise DkfError(failure(study, run))


def _row(figures: dict[str, Any], job: str | None) -> dict[str, Any]:
    """A step includes storing its results. Checkpoints count in the total only."""
    steps = figures["steps"]
    storage = figures["phases"].get("output", 0.0)
    checkpoints = steps * figures["phases"].get("checkpoint", 0.0)
    times = {
        "seconds_per_step": figures["seconds_per_step"] + storage,
        "storage_seconds_per_step": storage,
        "setup_seconds": figures["reading_seconds"] + figures["setup_seconds"],
        "checkpoint_seconds": checkpoints,
    }
    total = times["setup_seconds"] + steps * times["seconds_per_step"] + checkpoints
    times["total_seconds"] = total + figures.get("smoothing_seconds", 0.0)
    return {key: figures[key] for key in _KEPT} | times | {"job": job}


def _rate(row: dict[str, Any], seconds: str) -> float:
    return row["states"] / (row[seconds] * row["ranks"])


def _answer(study: Study, run: Run) -> list[Floats]:
    """Only the last stored step is read, which depends on all others."""
    result = open_result(study.folder / run.name, lazy=True)
    return [*(read_part(result, name, slice(-1, None)) for name in ("mean", "variance")), result.loglikelihood]


def _difference(first: list[Floats], second: list[Floats]) -> float:
    """The largest, relative to the size of each quantity."""
    return max(float(np.abs(x - y).max() / max(np.abs(x).max(), 1e-300)) for x, y in zip(first, second, strict=True))
