"""Readings that carry their places: a step's cost beside one with stations, the accuracy of `tiled`, and millions."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import Case, calibration, excess, field, filtered, show
from scipy.ndimage import map_coordinates
from threadpoolctl import threadpool_limits

import dkf_mpi
from dkf_mpi.parallel.resources import peak_memory

VARIANCE = 0.04


def anywhere(shape: list[int], count: int, steps: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0, np.array(shape) - 1, (steps, count, len(shape)))


def in_swaths(shape: list[int], count: int, steps: int) -> np.ndarray:
    """A fifth of the field wide, and further on at each step."""
    places = anywhere(shape, count, steps)
    places[..., 0] = (places[..., 0] / 5 + 0.38 * shape[0] * np.arange(steps)[:, None]) % (shape[0] - 1)
    return places


def on_a_track(shape: list[int], count: int, steps: int) -> np.ndarray:
    turns = np.linspace(0, steps / 3, steps * count).reshape(steps, count, 1) * [1.0, 1.37]
    return (np.array(shape) - 1) * (0.5 + 0.48 * np.sin(turns))


def read_at(case: Case, places: np.ndarray, values: np.ndarray) -> Case:
    steps, count, axes = places.shape
    columns = dict(zip("xyz", places.reshape(-1, axes).T, strict=False))
    table = pd.DataFrame({"time": np.repeat(np.arange(steps), count), **columns, "value": values.ravel()})
    return case | {"observations": {"values": table, "variance": VARIANCE}, "twin": None}


def seconds_a_step(case: Case, keys: dict[str, Any]) -> float:
    with threadpool_limits(1):
        return dkf_mpi.run(case | {"filter": keys}).summary["seconds_per_step"]


def cost(side: int, steps: int) -> None:
    """The stations have gaps, so that their filter never pauses."""
    show("states", "filter", "stations, ms", "new places, ms", "ratio")
    runs = [
        ([side, side], "tiled, one level", {"levels": 1, "collar": 3, "halo": 8}),
        ([side, side], "tiled, with levels", {"levels": 2, "collar": 2, "halo": 12}),
        ([side, side], "tiled, with messages", {"ring": 2, "collar": 2, "halo": 6}),
        ([side * side], "banded", {"bandwidth": 32}),
        ([min(side, 40)] * 2, "exact", {"method": "exact"}),
    ]
    rng = np.random.default_rng(1)
    for shape, label, keys in runs:
        case = field(shape, 4.0, 1.0)
        places = anywhere(shape, int(np.prod(shape)) // 20, steps)
        values = np.where(rng.random(places.shape[:2]) < 0.05, np.nan, rng.normal(0, 0.5, places.shape[:2]))
        stations = case | {
            "observations": {"stations": places[0], "values": values, "variance": VARIANCE},
            "twin": None,
        }
        pairs = [[seconds_a_step(each, keys) for each in (stations, read_at(case, places, values))] for _ in range(2)]
        constant, moving = np.min(pairs, axis=0)
        show(int(np.prod(shape)), label, 1000 * constant, 1000 * moving, moving / constant)


def accuracy(side: int, steps: int) -> None:
    shape = [side, side]
    show("readings", "length", "filter", "excess", "calibration")
    for pattern, count, length in ((anywhere, side**2 // 20, 4), (in_swaths, side**2, 4), (on_a_track, 50, 10)):
        case = field(shape, length, 0.01, steps)
        unread = {"observations": {"fraction": 0.01, "variance": 1e6}}  # only the truth is wanted
        truth = filtered(case | unread, "ensemble", members=2).truth
        assert truth is not None
        places = pattern(shape, count, steps)
        values = np.array(
            [map_coordinates(x.reshape(shape), at.T, order=1) for x, at in zip(truth, places, strict=True)]
        )
        case = read_at(case, places, values + np.random.default_rng(2).normal(0, VARIANCE**0.5, values.shape))
        exact, tiled = (filtered(case, method) for method in ("exact", "tiled"))
        keys = " ".join(f"{key}={value}" for key, value in tiled.summary["filter"].items())
        show(pattern.__name__, length, keys, excess(tiled, exact), f"{calibration(tiled, exact):.4f}")


def millions(side: int, steps: int) -> None:
    places = in_swaths([side, side], 100_000, steps)
    case = read_at(field([side, side], 4.0, 1.0), places, np.random.default_rng(1).normal(0, 0.2, places.shape[:2]))
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "swaths.csv")
        case["observations"]["values"].round(4).to_csv(table, index=False)
        case["observations"]["values"] = table
        began = time.perf_counter()
        summary = dkf_mpi.run(case | {"filter": {"levels": 1, "collar": 3, "halo": 8}}, Path(folder, "out")).summary
    show("readings", "states", "s in all", "s a step", "peak memory, GB")
    show(summary["readings"], side**2, time.perf_counter() - began, summary["seconds_per_step"], peak_memory() / 1e9)


if __name__ == "__main__":
    parts = {"cost": (cost, 200), "accuracy": (accuracy, 56), "millions": (millions, 200)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--side", type=int, help="by default 56 for the accuracy, and otherwise 200")
    parser.add_argument("--steps", type=int, default=20)
    arguments = parser.parse_args()
    measure, side = parts[arguments.part]
    measure(arguments.side or side, arguments.steps)
