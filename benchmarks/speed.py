"""A step of `banded`, `tiled` or its coarse levels, as a ratio to LAPACK or BLAS timed just before and after."""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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
    "tiled": ("heated-plate.toml", dgemm_megaflop, "Mflop of dgemm", [512, 512], 4),
    "levels": ("heated-plate.toml", dgemm_megaflop, "Mflop of dgemm", [512, 512], 4),
    "volume": ("heated-plate.toml", dgemm_megaflop, "Mflop of dgemm", [40, 40, 40], 2),
}
KEYS = {
    "banded": {"filter__bandwidth": 16},
    "tiled": {},
    "levels": {"process_noise__length": 32, "initial__length": 32, "observations__fraction": 0.002},
    "volume": {"process_noise__length": 2, "initial__length": 2, "model__diffusion": 0.1}
    | {"filter__collar": 2, "filter__halo": 4},
}


def summary(method: str, ranks: int, shape: list[int], steps: int) -> dict[str, Any]:
    keys = {"model__shape": shape, "twin__steps": steps, "output__every": 0, "output__covariance": False}
    return command(ranks, "run", INPUTS / METHODS[method][0], **keys | KEYS[method])


def side_by_side(method: str, shape: list[int], steps: int) -> float:
    """The slower step of two runs at once. They share only the machine, so two ranks can hardly do better."""
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(summary, method, 1, shape, steps) for _ in range(2)]
    return max(run.result()["seconds_per_step"] for run in runs)


def timed(method: str, ranks: int, shape: list[int], steps: int) -> dict[str, Any]:
    baseline = METHODS[method][1]
    before = baseline()
    run = summary(method, ranks, shape, steps)
    print(run["filter"], file=sys.stderr)
    return run | {"ratio": run["seconds_per_step"] / run["states"] / ((before + baseline()) / 2)}


def report(runs: list[dict[str, Any]]) -> None:
    def median(key: str) -> float:
        return float(np.median([run[key] for run in runs]))

    states, ranks = runs[0]["states"], runs[0]["ranks"]
    cost, memory = median("seconds_per_step") / states * 1e6, median("peak_memory") / states / 1e3
    show(states, ranks, cost, median("ratio"), memory, median("setup_seconds"))


def on_two_ranks(method: str, shape: list[int], steps: int, repeats: int, weak: bool) -> None:
    sizes = [(1, shape), (2, shape)] + weak * [(2, [2 * shape[0], *shape[1:]])]
    rounds, ceilings = [], []
    for _ in range(repeats):
        rounds.append([timed(method, ranks, size, steps) for ranks, size in sizes])
        ceilings.append(2 * rounds[-1][0]["seconds_per_step"] / side_by_side(method, shape, steps))
    for runs in zip(*rounds, strict=True):
        report(list(runs))
    seconds = np.array([[run["seconds_per_step"] for run in runs] for runs in rounds]).T
    for name, later in zip(("speed-up on two ranks", "weak efficiency"), seconds[1:], strict=False):
        print(f"{name} {np.median(seconds[0] / later):.2f}, of {(seconds[0] / later).round(2)}")
    print(f"two separate runs at once gain {np.median(ceilings):.2f}, of {np.round(ceilings, 2)}")
    print("seconds waited in a step on two ranks:", [round(runs[1]["waiting_per_step"], 3) for runs in rounds])
    print("seconds by phase on one rank:", {name: round(value, 3) for name, value in rounds[0][0]["phases"].items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--shape", type=int, nargs="+")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--two", action="store_true", help="also on two ranks")
    parser.add_argument("--weak", action="store_true", help="and there with twice the states")
    arguments = parser.parse_args()
    method, (_, _, unit, shape, steps) = arguments.method, METHODS[arguments.method]
    size = arguments.shape or shape, arguments.steps or steps
    show("states", "ranks", "µs a state", unit, "kB a state on a rank", "set-up (s)")
    if arguments.two or arguments.weak:
        on_two_ranks(method, *size, arguments.repeats, arguments.weak)
    else:
        report([timed(method, 1, *size) for _ in range(arguments.repeats)])
