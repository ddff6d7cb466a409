"""The tiled filter, with default settings, against an exact reference."""

import argparse
import sys
from pathlib import Path

import numpy as np
from common import calibration, excess, field, filtered, show

import dkf_mpi

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.plates import Plate
from support.rails import Rail


def holes(side: int) -> np.ndarray:
    y, x = np.mgrid[:side, :side]
    return (np.hypot(x - 20, y - 25) > 9) & (np.hypot(x - 48, y - 44) > 6) & ~((x == 40) & (y < 30))


def slow_plate(side: int, steps: int) -> dict:
    white = {"process_noise": {"variance": 1e-4}, "initial": {"variance": 1.0}, "twin": {"steps": steps}}
    plate = field([side, side], 1, 0.02, diffusion=0.2, decay=0.0)
    return plate | white | {"observations": {"fraction": 0.02, "variance": 0.01}}


SMALL = {
    "64 × 64, length 2, 5% observed": field([64, 64], 2, 0.05),
    "length 4": field([64, 64], 4, 0.05),
    "length 4, with holes and a wall": field([64, 64], 4, 0.05, mask=holes(64)),
    "length 16, with advection": field([64, 64], 16, 0.05, velocity=[0.2, -0.15], decay=0.01),
    "a slow plate of 42 × 42, 300 steps": slow_plate(42, 300),
    "20 × 20 × 20, length 8, 1% observed": field([20, 20, 20], 8, 0.01, steps=6),
}
#: kernel, length, share observed, width of a hole in the sensors, whether the field drifts
PLATES = [
    ("matern32", 2, 0.002, 0, False),
    ("exponential", 2, 0.5, 0, False),
    ("matern32", 8, 0.5, 0, False),
    ("exponential", 8, 0.05, 70, True),
    ("matern32", 32, 0.002, 0, True),
    ("matern32", 32, 0.05, 70, True),
    ("exponential", 32, 0.5, 0, False),
    ("matern32", 100, 0.05, 70, False),
    ("exponential", 100, 0.01, 0, True),
]


def widths(result: dkf_mpi.Result) -> str:
    keys = result.summary["filter"]
    knots = f"; ring {keys['ring']}, block {keys['block']}" if "ring" in keys else ""
    return f"{keys['levels']}, {keys['collar']}, {keys['halo']}{knots}"


def small(part: slice) -> None:
    for name, case in list(SMALL.items())[part]:
        exact, tiled = filtered(case, "exact"), filtered(case, "tiled")
        single = np.quantile(np.abs(tiled.variance / exact.variance - 1), 0.98)
        error = abs(tiled.loglikelihood.sum() - exact.loglikelihood.sum()) / exact.summary["observed"]
        show(name, widths(tiled), excess(tiled, exact), abs(calibration(tiled, exact) - 1), float(single), float(error))


def plates(part: slice, side: int) -> None:
    for kernel, length, fraction, hole, drifts in PLATES[part]:
        plate = Plate(side, kernel, length, fraction, steps=4, hole=hole, velocity=(0.2 * drifts, 0.1 * drifts))
        result = dkf_mpi.run(plate.case())
        name = f"{kernel} {length}, {fraction:.1%} observed" + (f", a hole of {hole}" if hole else "")
        show(name + ", drifting" * drifts, widths(result), *plate.errors(result))


def rails(part: slice, folder: Path) -> None:
    for dt in (10.0, 100.0)[part]:
        rail = Rail(folder, 20209, dt, steps=8)
        result = dkf_mpi.run(rail.case())
        show(f"the rail, steps of {dt:g} s", widths(result), *rail.errors(result))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="?", default="small", choices=["small", "plates", "rails"])
    parser.add_argument("--side", type=int, default=300, help="of the plates")
    parser.add_argument("--data", type=Path, default=Path("../shared/data/rail"), help="the rail's matrices")
    parser.add_argument("--only", type=int, nargs=2, default=[None], metavar=("FIRST", "PAST_LAST"))
    arguments = parser.parse_args()
    only = slice(*arguments.only)
    show("case", "levels, collar, halo", "excess", "calibration error", "98% of states", "log-likelihood a value")
    if arguments.cases == "small":
        small(only)
    elif arguments.cases == "plates":
        plates(only, arguments.side)
    else:
        rails(only, arguments.data)
