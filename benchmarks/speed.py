"""A step of `banded`, `tiled` or its coarse levels, as a ratio to LAPACK or BLAS timed just before and after."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from common import INPUTS, command, median_seconds, show


def banded_cholesky() -> float:
    """Seconds a state at L = 16."""
    band = np.asfortranarray(np.random.default_rng(0).random((17, 10**6)))
    band[0] += 40
    return median_seconds(lambda: scipy.linalg.cholesky_banded(band, lower=True, check_finite=False), 3) / 1e6


def dgemm_megaflop() -> float:
    """Seconds for 1e6 flops."""
    A = np.random.default_rng(0).random((1500, 1500))
    return median_seconds(lambda: A @ A, 3) / (2 * 1500**3 / 1e6)


METHODS: dict[str, tuple[str, Callable[[], float], str, list[int], int]] = {
    "banded": ("heat-rod.toml", banded_cholesky, "times cholesky_banded", [10**6], 20),
    "tiled": ("heated-plate.toml", dgemm_megaflop, "Mflop of dgemm", [384, 384], 4),
    "levels": ("heated-plate.toml", dgemm_megaflop, "Mflop of dgemm", [384, 384], 4),
}
KEYS = {
    "banded": {"filter__bandwidth": 16},
    "tiled": {},
    "levels": {"process_noise__length": 32, "initial__length": 32, "observations__fraction": 0.002},
}
SIZES = {"banded": [([10**5], 50), ([10**7], 4)], "tiled": [([1024, 1024], 2)], "levels": [([1024, 1024], 2)]}


def timed(method: str, ranks: int, shape: list[int], steps: int) -> dict[str, Any]:
    case, baseline = METHODS[method][:2]
    before = baseline()
    keys = {"model__shape": shape, "twin__steps": steps, "output__every": 0, "output__covariance": False}
    keys |= KEYS[method]
    run = command(ranks, "run", INPUTS / case, **keys)
    return run | {"ratio": run["seconds_per_step"] / run["states"] / ((before + baseline()) / 2)}


def report(runs: list[dict[str, Any]]) -> None:
    def median(key: str) -> float:
        return float(np.median([run[key] for run in runs]))

    states, ranks = runs[0]["states"], runs[0]["ranks"]
    cost, memory = median("seconds_per_step") / states * 1e6, median("peak_memory") / states / 1e3
    show(states, ranks, cost, median("ratio"), memory, median("setup_seconds"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--sizes", action="store_true", help="also the other sizes; needs 12 GB")
    arguments = parser.parse_args()
    method, (_, _, unit, shape, steps) = arguments.method, METHODS[arguments.method]
    doubled = [2 * shape[0], *shape[1:]]
    rounds = [
        [timed(method, ranks, size, steps) for ranks, size in ((1, shape), (2, shape), (2, doubled))]
        for _ in range(arguments.repeats)
    ]
    show("states", "ranks", "µs a state", unit, "kB a state on a rank", "set-up (s)")
    for runs in zip(*rounds, strict=True):
        report(list(runs))
    for size, count in SIZES[method] if arguments.sizes else ():
        report([timed(method, 1, size, count)])
    seconds = np.array([[run["seconds_per_step"] for run in runs] for runs in rounds])
    strong, weak = seconds[:, 0] / seconds[:, 1], seconds[:, 0] / seconds[:, 2]
    print(f"speed-up on two ranks {np.median(strong):.2f}, of {strong.round(2)}")
    print(f"weak efficiency {np.median(weak):.2f}, of {weak.round(2)}")
    print("seconds by phase on one rank:", {name: round(value, 3) for name, value in rounds[0][0]["phases"].items()})
