"""The local methods' smoother, forecast, regional means and samples, with default settings, against exact references.

Each figure is that of the worst step. A region's is the largest relative error of any region's variance.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from common import Case, field, filtered, show

import dkf_mpi

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.plates import Plate
from support.rails import Rail
from support.regression import region_errors, state_errors

ESTIMATES = ("filter", "smoother", "forecast")


def with_gaps(case: Case, sensors: int, variance: float) -> Case:
    """Readings of a twin, of which some whole rows are lost."""
    states = int(np.prod(case["model"]["shape"]))
    H = np.eye(states)[np.random.default_rng(1).choice(states, sensors, replace=False)]
    case = case | {"observations": {"H": H, "variance": variance}}
    values = filtered(case, "ensemble", members=2).truth @ H.T
    values += np.random.default_rng(2).normal(0, variance**0.5, values.shape)
    values[[0, 4, 5, 6]] = np.nan
    return case | {"observations": case["observations"] | {"values": values}, "twin": None}


def white(case: Case, variance: float) -> Case:
    return case | {"process_noise": {"variance": variance}, "initial": {"variance": 1.0}}


SMALL = {
    "a rod, length 6": lambda: field([800], 6, 0.05),
    "a rod with advection and white noise": lambda: white(field([800], 6, 0.1, 40, velocity=[0.3], decay=0.01), 0.01),
    "a rod with sharp sensors and gaps": lambda: with_gaps(field([800], 6, 0.3, 12), 240, 1e-4),
    "an implicit rod": lambda: field([800], 6, 0.05, theta=1.0, dt=10.0),
    "48 × 48, length 2": lambda: field([48, 48], 2, 0.05, 10),
    "length 4, with advection": lambda: field([48, 48], 4, 0.05, 10, velocity=[0.2, -0.15], decay=0.01),
    "length 4, sharp sensors and gaps": lambda: with_gaps(field([48, 48], 4, 0.3, 10), 700, 1e-4),
    "length 3, implicit": lambda: field([48, 48], 3, 0.05, 10, theta=1.0, dt=3.0),
    "length 16, with advection": lambda: field([48, 48], 16, 0.05, 10, velocity=[0.2, -0.15], decay=0.01),
    "length 10, sharp sensors and gaps": lambda: with_gaps(field([48, 48], 10, 0.3, 10), 700, 1e-4),
    "length 8, stiff": lambda: field([40, 40], 8, 0.02, 10, theta=1.0, dt=100.0, decay=0.001),
    "a slow plate, 80 steps": lambda: white(field([32, 32], 1, 0.02, 80, diffusion=0.2, decay=0.0), 1e-4),
}
#: kernel, length, share observed
PLATES = [("matern32", 10, 0.02), ("exponential", 10, 0.02), ("matern32", 4, 0.05), ("matern32", 32, 0.002)]


def widths(result: dkf_mpi.Result) -> str:
    keys = result.summary["filter"]
    return ", ".join(f"{key} {keys[key]}" for key in ("bandwidth", "levels", "collar", "halo") if key in keys)


def boxes(shape: list[int]) -> np.ndarray:
    """The means of the whole, and of boxes round the middle."""
    distance = np.abs(np.indices(shape).reshape(len(shape), -1).T / shape - 0.5).max(axis=1)
    inside = distance <= np.array([[0.5], [0.25], [0.1], [0.04]])
    return inside / inside.sum(axis=1, keepdims=True)


def small(part: slice) -> None:
    for name, make in list(SMALL.items())[part]:
        case = make()
        shape = case["model"]["shape"]
        case["output"] |= {"smooth": True, "forecast": 3, "summaries": boxes(shape)}
        exact, local = filtered(case, "exact"), filtered(case, "tiled" if len(shape) > 1 else "banded")
        pairs = (local, exact), (local.smoothed, exact.smoothed), (local.forecast, exact.forecast)
        for estimate, (found, best) in zip(ESTIMATES, pairs, strict=True):
            regions, _ = region_errors(found.summaries, best.summaries)
            show(name, widths(local), estimate, *state_errors(found, best), regions)


def against(name: str, reference: Plate | Rail, samples: int) -> None:
    case = reference.case()
    if samples:
        case["output"]["samples"] = samples
    result = dkf_mpi.run(case)
    for estimate, errors in zip(ESTIMATES, reference.exact.estimate_errors(result), strict=True):
        show(name, widths(result), estimate, *errors[:4])
    if samples:
        exact = reference.exact.of_regions(reference.exact.smoothed)
        drawn = np.array([sample @ case["output"]["summaries"].T for sample in result.samples])
        ratios = drawn.var(axis=0, ddof=1) / exact.variance
        print(
            f"\nThe samples' regional variances over the exact: {ratios.mean():.3f} on average, with a standard "
            f"deviation of {ratios.std():.3f}. Sampling alone gives {(2 / (samples - 1)) ** 0.5:.3f}.\n"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="?", default="small", choices=["small", "plates", "rails"])
    parser.add_argument("--side", type=int, default=200, help="of the plates")
    parser.add_argument("--steps", type=int, default=6, help="of the plates and the rails")
    parser.add_argument("--samples", type=int, default=0, help="of the plates and the rails")
    parser.add_argument("--data", type=Path, default=Path("../shared/data/rail"), help="the rail's matrices")
    parser.add_argument("--only", type=int, nargs=2, default=[None], metavar=("FIRST", "PAST_LAST"))
    arguments = parser.parse_args()
    only = slice(*arguments.only)
    show("case", "widths", "estimate", "excess", "calibration error", "98% of states", "regions")
    if arguments.cases == "small":
        small(only)
    elif arguments.cases == "plates":
        for kernel, length, fraction in PLATES[only]:
            plate = Plate(arguments.side, kernel, length, fraction, arguments.steps, forecast=3)
            against(f"{kernel} {length}, {fraction:.1%} observed", plate, arguments.samples)
    else:
        for size in (5177, 20209)[only]:
            rail = Rail(arguments.data, size, 100.0, arguments.steps, forecast=3)
            against(f"the rail with {size} nodes", rail, arguments.samples)
