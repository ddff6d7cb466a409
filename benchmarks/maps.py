"""dkf-mpi map on public data in ../shared/data, beside its peers. Needs pip install ".[peers]".

python benchmarks/maps.py [ozone] [noaa] [beijing] [modis] [year] [by_hand] [--ranks N] [--alone]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import map_data
import numpy as np
import pandas as pd
import tomlkit
import xarray as xr
from common import command, show
from map_peers import five_nearest, gpboost, in_km, kriging

import dkf_mpi

PEERS = five_nearest, kriging, gpboost


def mapped(folder: Path, ranks: int, readings: object, *options: object) -> np.ndarray:
    """Returns the seconds that the whole command took, by the clock and of the processors."""
    start = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", "dkf_mpi", "map", str(readings)]
    before = np.array(os.times())
    done = subprocess.run([*start, *map(str, options), "-o", folder, "--overwrite", "--json"], stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(done.returncode)
    print(json.loads(done.stdout), file=sys.stderr)
    *_, user, system, elapsed = np.array(os.times()) - before
    return np.array([elapsed, user + system])


def scores(name: str, errors: dict[str, np.ndarray], deviation: np.ndarray, lowest: float, seconds: np.ndarray) -> None:
    """A peer is not scored at a step without readings."""
    show(name, "values", "RMSE", "MAE")
    for peer, error in errors.items():
        error = error[~np.isnan(error)]
        show(peer, len(error), f"{np.sqrt(np.mean(error**2)):.3f}", f"{np.abs(error).mean():.3f}")
    coverage = np.mean(np.abs(errors["map"]) < 1.96 * deviation)
    print(f"coverage {coverage:.3f}, lowest cell {lowest:.3g}, {seconds[0]:.0f} s, {seconds[1]:.0f} CPU-seconds\n")


def on_stations(name: str, folder: Path, ranks: int, alone: bool) -> None:
    errors: dict[str, list[float]] = {}
    deviations = []
    lowest = np.inf
    seconds = []
    for task in getattr(map_data, name)():
        readings, stations, at = task.written(folder)
        seconds.append(mapped(folder, ranks, readings, "--stations", stations, "--at", at))
        with xr.open_dataset(folder / "map.nc") as cells:
            lowest = min(lowest, float(cells["mean"].min()))
        points = pd.read_csv(folder / "points.csv", dtype={"id": str}).pivot(index="time", columns="id")
        truth = task.truth.to_numpy()
        mean, deviation = (points[name][task.truth.columns].to_numpy() for name in ("mean", "reading_sd"))
        errors.setdefault("map", []).extend((mean - truth)[~np.isnan(truth)])
        deviations.extend(deviation[~np.isnan(truth)])
        for peer in () if alone else PEERS:
            errors.setdefault(peer.__name__, []).extend(task.errors(peer(*task.for_a_peer())))
    joined = {peer: np.array(error) for peer, error in errors.items()}
    scores(name, joined, np.array(deviations), lowest, np.median(seconds, axis=0))


def modis(folder: Path, ranks: int, alone: bool) -> None:
    """PyKrige holds all distances, so GPBoost stands for kriging."""
    seconds = mapped(folder, ranks, map_data.CLOUDED)
    places, given, truth = map_data.modis()
    cells = {name: each.to_numpy().ravel() for name, each in xr.load_dataset(folder / "map.nc").items()}
    seen, hidden = ~np.isnan(given), ~np.isnan(truth)
    errors = {"map": (cells["mean"] - truth)[hidden]}
    for peer in () if alone else (five_nearest, gpboost):
        errors[peer.__name__] = peer(in_km(places)[seen], given[None, seen], in_km(places)[hidden])[0] - truth[hidden]
    scores("modis", errors, cells["reading_sd"][hidden], cells["mean"].min(), seconds)


def by_hand(folder: Path) -> None:
    """NOAA's temperatures under one field on a grid, filtered, with four keys fitted to 30 days."""
    (folder / "case.toml").write_text(tomlkit.dumps(map_data.noaa_by_hand()))
    command(1, "fit", folder / "case.toml", "--free", map_data.FREE, "--steps", "30", "-o", str(folder))
    own = dkf_mpi.run(folder / "fitted.toml").summary["validation"]
    task = map_data.noaa_without(own["stations"])
    print(own)
    for peer in PEERS:
        show(peer.__name__, f"{np.sqrt(np.mean(task.errors(peer(*task.for_a_peer())) ** 2)):.3f}")


def year(folder: Path, ranks: int) -> None:
    readings, stations, _ = map_data.year().written(folder)
    seconds = mapped(folder, ranks, readings, "--stations", stations)
    print(f"30 stations, 365 days: {seconds[0]:.1f} s, {seconds[1]:.1f} CPU-seconds\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["ozone", "noaa", "beijing", "modis", "year", "by_hand"])
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--alone", action="store_true", help="without the peers")
    arguments = parser.parse_args()
    for part in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            if part == "year":
                year(Path(scratch), arguments.ranks)
            elif part == "by_hand":
                by_hand(Path(scratch))
            elif part == "modis":
                modis(Path(scratch), arguments.ranks, arguments.alone)
            else:
                on_stations(part, Path(scratch), arguments.ranks, arguments.alone)
