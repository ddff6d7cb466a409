"""Models that change: what a step costs beside a constant one, and how near `tiled` comes to `exact`."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import Case, field, filtered, show
from threadpoolctl import threadpool_limits

import dkf_mpi

FRACTION = 0.05


def turning(shape: list[int], length: float, steps: int, step_of: Callable[[int], int] | None) -> Case:
    """A wind that turns and sensors that jump, at the pace of `step_of`. With None, all stays as at step 0."""
    cells = int(np.prod(shape))
    count = round(FRACTION * cells)

    def H(k: int) -> Any:
        sites = np.random.default_rng(k).integers(cells - 1, size=count)
        sites -= sites % shape[-1] == shape[-1] - 1
        parts = np.tile([0.7, 0.3], count), (sites[:, None] + [0, 1]).ravel(), 2 * np.arange(count + 1)
        return sp.csr_array(parts, shape=(count, cells))

    def at_each_step(value: Callable[[int], Any]) -> Any:
        return value(0) if step_of is None else lambda k: value(step_of(k))

    wind = [
        at_each_step(lambda k, axis=axis: 0.25 * float(np.cos(1 + 0.4 * k + 1.6 * axis))) for axis in range(len(shape))
    ]
    case = field(shape, length, FRACTION, steps, velocity=wind, diffusion=0.2 / len(shape))
    return case | {"observations": {"H": at_each_step(H), "variance": 0.04}}


def seconds_a_step(case: Case, keys: dict[str, Any]) -> float:
    """Processor time, with the gaps of the twin, so that the constant filter never pauses."""
    steps = case["twin"]["steps"]
    estimator = dkf_mpi.Filter(case | {"filter": keys})
    sensors = round(FRACTION * len(estimator.owned))
    rng = np.random.default_rng(0)
    times = []
    with threadpool_limits(1):
        for step in range(steps):
            row = np.where(rng.random(sensors) < 0.2, np.nan, rng.normal(size=sensors))
            start = time.process_time()
            if step:
                estimator.predict()
            estimator.update(row)
            times.append(time.process_time() - start)
    return float(np.median(times[1:]))


def cost(side: int, steps: int) -> None:
    show("states", "filter", "constant, ms", "new F and sensors, ms", "ratio")
    runs = [
        ([side, side], "tiled, one level", {"levels": 1, "collar": 3, "halo": 8}),
        ([side, side], "tiled, with levels", {"levels": 2, "collar": 2, "halo": 12}),
        ([side * side], "banded", {"bandwidth": 32}),
        ([min(side, 40)] * 2, "exact", {"method": "exact"}),
    ]
    for shape, label, keys in runs:
        constant, changing = (seconds_a_step(turning(shape, 4.0, steps, pace), keys) for pace in (None, int))
        show(int(np.prod(shape)), label, 1000 * constant, 1000 * changing, changing / constant)


def reaction(side: int, steps: int) -> Case:
    """FitzHugh and Nagumo's equations, with the first field observed."""

    def step(x: np.ndarray) -> np.ndarray:
        padded = np.pad(x, ((0, 0), (1, 1), (1, 1)), "edge")
        spread = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1] + padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2] - 4 * x
        u, v = x
        return x + 0.15 * np.stack([spread[0] + u - u**3 - v, 0.5 * spread[1] + 0.4 * (u - 0.8 * v)])

    kernel = {"kernel": "matern32", "length": 3.0}
    return {
        "model": {"kind": "python", "step": step, "shape": [side, side], "fields": ["u", "v"], "reach": 1},
        "process_noise": kernel | {"variance": [0.01, 0.002]},
        "initial": kernel | {"variance": [0.2, 0.1], "mean": [0.5, 0.0]},
        "observations": {"field": "u", "fraction": 0.1, "variance": 0.01},
        "twin": {"steps": steps, "seed": 1},
        "output": {"covariance": False},
    }


def accuracy(side: int, steps: int) -> None:
    """Each field by itself, over the last so many steps."""
    still = 10 * steps
    late = turning([side, side], 4.0, still + steps, lambda k: max(k - still, 0))
    late["twin"]["dropout"] = 0.0
    cases = {
        "turning wind, length 4": turning([side, side], 4.0, steps, int),
        "turning wind, length 10": turning([side, side], 10.0, steps, int),
        f"first change at step {still}": late,
        "reaction and diffusion": reaction(side * 3 // 4, steps),
    }
    show("case", "levels", "worst excess", "worst calibration")
    for label, case in cases.items():
        exact, tiled = (filtered(case, method) for method in ("exact", "tiled"))
        fields = len(case["model"].get("fields", [None]))

        def by_field(values: np.ndarray, fields: int = fields) -> np.ndarray:
            return values[-steps:].reshape(steps, fields, -1).mean(axis=(0, 2))

        excess = by_field((tiled.mean - exact.mean) ** 2) / by_field(exact.variance)
        ratios = by_field(tiled.variance) / by_field(exact.variance)
        show(
            label,
            tiled.summary["filter"]["levels"],
            f"{excess.max():.2g}",
            f"{max(ratios, key=lambda r: abs(r - 1)):.4f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "accuracy"])
    parser.add_argument("--side", type=int, help="by default 200 for the cost, and 56 for the accuracy")
    parser.add_argument("--steps", type=int, default=20)
    arguments = parser.parse_args()
    if arguments.part == "cost":
        cost(arguments.side or 200, arguments.steps)
    else:
        accuracy(arguments.side or 56, arguments.steps)
