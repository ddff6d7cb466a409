"""dkf-mpi map on public data in ../shared/data, beside PyKrige and distance weighting.

python benchmarks/maps.py [ozone] [noaa] [beijing] [modis] [year]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import show
from scipy.spatial.distance import cdist

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
FOLDS = 4


def mapped(folder: Path, readings: Path, *options: object, ranks: int = 1) -> float:
    """Returns the seconds that the whole command took."""
    start = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", "dkf_mpi", "map", str(readings)]
    began = time.perf_counter()
    done = subprocess.run([*start, *map(str, options), "-o", folder, "--overwrite", "--json"], stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(done.returncode)
    print(json.loads(done.stdout), file=sys.stderr)
    return time.perf_counter() - began


def at_points(folder: Path, column: str, ids: pd.Index) -> np.ndarray:
    points = pd.read_csv(folder / "points.csv", dtype={"id": str})
    return points.pivot(index="time", columns="id", values=column)[ids].to_numpy()


def peers(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ordinary kriging, with an exponential variogram fitted at each step, and inverse-square distance weighting."""
    from pykrige.ok import OrdinaryKriging

    flat = np.array([np.cos(np.radians(known[:, 1].mean())), 1])
    weights = cdist(wanted * flat, known * flat) ** -2.0
    kriged = []
    weighted = []
    for row in values:
        seen = ~np.isnan(row)
        model = OrdinaryKriging(*(known[seen] * flat).T, row[seen], "exponential", nlags=12, weight=True)
        kriged.append(model.execute("points", *(wanted * flat).T)[0].data)
        weighted.append(weights[:, seen] @ row[seen] / weights[:, seen].sum(axis=1))
    return np.array(kriged), np.array(weighted)


def withheld_in_turn(name: str, folder: Path, table: pd.DataFrame, stations: pd.DataFrame) -> None:
    parts = []
    lowest = np.inf
    seconds = []
    for fold in range(FOLDS):
        withheld = table.columns[fold::FOLDS]
        kept = table.drop(columns=withheld)
        kept.to_csv(folder / "readings.csv")
        stations.loc[kept.columns].to_csv(folder / "stations.csv", index_label="id")
        stations.loc[withheld].to_csv(folder / "at.csv", index_label="id")
        options = "--stations", folder / "stations.csv", "--at", folder / "at.csv"
        seconds.append(mapped(folder, folder / "readings.csv", *options))
        with xr.open_dataset(folder / "map.nc") as cells:
            lowest = min(lowest, float(cells["mean"].min()))
        rivals = peers(stations.loc[kept.columns].to_numpy(), kept.to_numpy(), stations.loc[withheld].to_numpy())
        errors = np.array([at_points(folder, "mean", withheld), *rivals]) - table[withheld].to_numpy()
        parts.append(np.vstack([errors, [at_points(folder, "reading_sd", withheld)]]))
    joined = np.concatenate(parts, axis=2)
    *errors, deviation = joined[:, ~np.isnan(joined[0])]
    coverage = np.mean(np.abs(errors[0]) < 1.96 * deviation)
    show("data", "RMSE", "kriging", "distance weighting", "coverage", "lowest cell", "seconds")
    show(name, *(f"{np.sqrt(np.mean(error**2)):.3f}" for error in errors), coverage, lowest, np.median(seconds))


def ozone(folder: Path) -> None:
    rows = pd.read_csv(DATA / "ny-ozone" / "NYdata.txt.gz", sep=" ", dtype={"s.index": str})
    rows["date"] = pd.to_datetime(rows[["Year", "Month", "Day"]])
    stations = rows.groupby("s.index", sort=False)[["Longitude", "Latitude"]].first()
    table = rows.pivot(index="date", columns="s.index", values="o8hrmax")[stations.index]
    withheld_in_turn("ozone", folder, table, stations)


def noaa(folder: Path) -> None:
    source = DATA / "noaa-daily-temperature"
    table = pd.read_csv(source / "tmax.csv", index_col=0, na_values=[-9999]).dropna(axis=1, how="all")
    withheld_in_turn("NOAA", folder, table, pd.read_csv(source / "stations.csv", dtype={"id": str}).set_index("id"))


def beijing(folder: Path) -> None:
    given, places, ground = (DATA / "beijing-pm25" / f"pm25_{name}.txt" for name in ("missing", "latlng", "ground"))
    seconds = mapped(folder, given, "--stations", places, "--at", places)
    truth = pd.read_csv(ground, index_col=0, parse_dates=True)
    hidden = truth.notna().to_numpy() & pd.read_csv(given, index_col=0).isna().to_numpy()
    hidden &= truth.index.month.isin([3, 6, 9, 12])[:, None]
    error = np.abs(at_points(folder, "mean", truth.columns) - truth.to_numpy())[hidden]
    coverage = np.mean(error < 1.96 * at_points(folder, "reading_sd", truth.columns)[hidden])
    show("data", "values", "MAE", "coverage", "seconds")
    show("Beijing", len(error), f"{error.mean():.2f}", coverage, seconds)


def modis(folder: Path) -> None:
    source = DATA / "modis-surface-temperature"
    seconds = mapped(folder, source / "clouded.nc", ranks=2)
    given, truth = (xr.load_dataarray(source / f"{name}.nc").to_numpy() for name in ("clouded", "truth"))
    cells = xr.load_dataset(folder / "map.nc").isel(time=0)
    hidden = np.isnan(given) & ~np.isnan(truth)
    error = np.abs(cells["mean"].to_numpy() - truth)[hidden]
    coverage = np.mean(error < 1.96 * cells["reading_sd"].to_numpy()[hidden])
    show("data", "values", "RMSE", "MAE", "coverage", "seconds")
    show("MODIS", len(error), f"{np.sqrt(np.mean(error**2)):.3f}", error.mean(), coverage, seconds)


def year(folder: Path) -> None:
    """Made-up readings, skewed so that every scale is tried."""
    random = np.random.default_rng(0)
    places = random.uniform([5, 45], [12, 50], (30, 2))
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 3))
    field = random.normal(size=(365, 30)) @ root.T
    for day in range(1, len(field)):
        field[day] = 0.6 * field[day - 1] + 0.8 * field[day]
    values = np.exp(3 + 0.4 * field + random.normal(0, 0.15, 30) + random.normal(0, 0.1, field.shape))
    values[random.random(field.shape) < 0.05] = np.nan
    ids = pd.Index([f"S{number}" for number in range(30)], name="id")
    pd.DataFrame(values, pd.date_range("2023-01-01", periods=365, name="date"), ids).to_csv(folder / "readings.csv")
    pd.DataFrame(places, ids, ["lon", "lat"]).to_csv(folder / "stations.csv")
    show("data", "seconds")
    show("30 stations, 365 days", mapped(folder, folder / "readings.csv", "--stations", folder / "stations.csv"))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ozone, noaa, beijing, modis, year)}
    for wanted in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[wanted](Path(scratch))
