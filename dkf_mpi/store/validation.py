"""Scores at the withheld stations, from what a result holds of them."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dkf_mpi.arrays import Floats
from dkf_mpi.store.result import Result


def validation_scores(result: Result) -> dict[str, Any] | None:
    """Climatology is a normal distribution with each station's own mean and variance about the baseline."""
    if "validation/value" not in result.datasets:
        return None
    value, mean, variance, baseline = (
        withheld_table(result, f"validation/{name}") for name in ("value", "mean", "variance", "baseline")
    )
    seen = np.isfinite(value + mean)
    if not seen.any():
        return None
    anomaly = np.where(seen, value - baseline, 0)
    counts = np.maximum(seen.sum(axis=0), 1)
    departure = (anomaly.sum(axis=0) / counts - anomaly) * seen
    usual = np.broadcast_to(np.sum(departure**2, axis=0) / counts, seen.shape)
    gate = result.case["observations"].get("gate")
    smoothed = {}
    if "smoothed/validation/mean" in result.datasets:
        later, spread = (withheld_table(result, f"smoothed/validation/{name}") for name in ("mean", "variance"))
        if np.isfinite(later[seen]).all():
            smoothed["smoothed"] = _scores((later - value)[seen], spread[seen])
    return {
        "stations": _stations(result),
        "values": int(seen.sum()),
        **({"beyond_gate": int(np.sum((mean - value)[seen] ** 2 > gate**2 * variance[seen]))} if gate else {}),
        **_scores((mean - value)[seen], variance[seen]),
        **smoothed,
        "climatology": _scores(departure[seen], usual[seen]),
    }


def withheld_table(result: Result, name: str) -> Floats:
    """Of the steps done, with a column for each sensor. Readings that carry their places count as one sensor's."""
    done = len(result.loglikelihood)
    if "validation/step" not in result.datasets:
        return result.dataset(name)[:done]
    steps = result.dataset("validation/step")
    return result.dataset(name)[(steps >= 0) & (steps < done), None]


def _stations(result: Result) -> list[str | int]:
    if "validation/sensor" not in result.datasets:
        return result.case["validation"].get("stations", [])
    names = result.sensor_ids
    return [names[number] if names else int(number) for number in result.dataset("validation/sensor")]


def contenders(scores: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The parts of `validation_scores`, by the names under which they are shown."""
    smoother = {"smoother": scores["smoothed"]} if "smoothed" in scores else {}
    return {"filter": scores, **smoother, "climatology": scores["climatology"]}


def _scores(error: Floats, variance: Floats) -> dict[str, float]:
    deviation = np.sqrt(np.maximum(variance, 1e-200))
    z = np.clip(error / deviation, -40, 40)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    crps = error * (2 * ndtr(z) - 1) + deviation * (2 * density - 1 / math.sqrt(math.pi))  # Gneiting et al., 2005
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "bias": float(error.mean()),
        "coverage": float(np.mean(np.abs(z) <= ndtri(0.975))),
        "crps": float(crps.mean()),
    }
