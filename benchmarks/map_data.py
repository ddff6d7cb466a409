"""The public data on which maps are scored, from ../shared/data, and a made-up network."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from map_peers import in_km
from scipy.spatial.distance import cdist

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
CLOUDED = DATA / "modis-surface-temperature" / "clouded.nc"
FOLDS = 4
FREE = "process_noise.variance,process_noise.length,observations.variance,model.decay"


class Task(NamedTuple):
    """The tables have a column for each of their stations."""

    given: pd.DataFrame
    truth: pd.DataFrame  # NaN where it is not scored
    places: pd.DataFrame  # of both

    def written(self, folder: Path) -> tuple[str, str, str]:
        """The files of the readings, the stations and the wanted places."""
        readings, stations, at = (str(folder / f"{name}.csv") for name in ("readings", "stations", "at"))
        self.given.to_csv(readings)
        self.places.loc[self.given.columns].to_csv(stations, index_label="id")
        self.places.loc[self.truth.columns].to_csv(at, index_label="id")
        return readings, stations, at

    def for_a_peer(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the steps that are scored."""
        places = pd.DataFrame(in_km(self.places.to_numpy()), self.places.index)
        known, wanted = (places.loc[table.columns].to_numpy() for table in (self.given, self.truth))
        return known, self.given.to_numpy()[self.truth.notna().any(axis=1)], wanted

    def errors(self, estimate: np.ndarray) -> np.ndarray:
        """Of a peer."""
        truth = self.truth.dropna(how="all").to_numpy()
        return (estimate - truth)[~np.isnan(truth)]


def withheld_in_turn(table: pd.DataFrame, places: pd.DataFrame) -> Iterator[Task]:
    for fold in range(FOLDS):
        withheld = table.columns[fold::FOLDS]
        yield Task(table.drop(columns=withheld), table[withheld], places)


def ozone() -> Iterator[Task]:
    rows = pd.read_csv(DATA / "ny-ozone" / "NYdata.txt.gz", sep=" ", dtype={"s.index": str})
    rows["date"] = pd.to_datetime(rows[["Year", "Month", "Day"]])
    places = rows.groupby("s.index", sort=False)[["Longitude", "Latitude"]].first()
    return withheld_in_turn(rows.pivot(index="date", columns="s.index", values="o8hrmax")[places.index], places)


def noaa() -> Iterator[Task]:
    everything = noaa_without([])
    return withheld_in_turn(everything.given, everything.places)


def noaa_by_hand() -> dict[str, dict[str, object]]:
    """The tutorial's kind of case, with guesses for the keys in FREE."""
    source = DATA / "noaa-daily-temperature"
    files = {"stations": str(source / "stations.csv"), "values": str(source / "tmax.csv")}
    return {
        "model": {"kind": "grid", "bounds": "stations", "spacing": 1.25, "decay": 0.3},
        "process_noise": {"variance": 30.0, "kernel": "matern32", "length": 300.0},
        "initial": {"variance": 100.0, "kernel": "matern32", "length": 500.0},
        "observations": files | {"variance": 4.0, "missing": [-9999]},
        "baseline": {"kind": "seasonal", "trend": True},
        "validation": {"fraction": 0.2},
        "output": {"every": 0, "covariance": False},
    }


def noaa_without(withheld: list[str]) -> Task:
    source = DATA / "noaa-daily-temperature"
    table = pd.read_csv(source / "tmax.csv", index_col=0, na_values=[-9999]).dropna(axis=1, how="all")
    places = pd.read_csv(source / "stations.csv", dtype={"id": str}).set_index("id")
    return Task(table.drop(columns=withheld), table[withheld], places)


def beijing() -> Iterator[Task]:
    source = DATA / "beijing-pm25"
    given, truth = (pd.read_csv(source / f"pm25_{n}.txt", index_col=0, parse_dates=True) for n in ("missing", "ground"))
    places = pd.read_csv(source / "pm25_latlng.txt", dtype={"sensor_id": str}).set_index("sensor_id")
    scored = given.isna() & truth.index.month.isin([3, 6, 9, 12])[:, None]
    yield Task(given, truth.where(scored), places[["longitude", "latitude"]])


def modis() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's place, its reading, and its truth if that is scored."""
    given, truth = xr.load_dataarray(CLOUDED), xr.load_dataarray(CLOUDED.with_name("truth.nc"))
    places = np.column_stack([axis.ravel() for axis in np.meshgrid(given.lon, given.lat)]).astype(float)
    return places, given.to_numpy().ravel().astype(float), truth.where(given.isnull()).to_numpy().ravel()


def year() -> Task:
    """30 stations and 365 days, skewed so that every scale is tried."""
    random = np.random.default_rng(0)
    places = random.uniform([5, 45], [12, 50], (30, 2))
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 3))
    field = random.normal(size=(365, 30)) @ root.T
    for day in range(1, len(field)):
        field[day] = 0.6 * field[day - 1] + 0.8 * field[day]
    values = np.exp(3 + 0.4 * field + random.normal(0, 0.15, 30) + random.normal(0, 0.1, field.shape))
    values[random.random(field.shape) < 0.05] = np.nan
    ids = pd.Index([f"S{number}" for number in range(30)], name="id")
    table = pd.DataFrame(values, pd.date_range("2023-01-01", periods=365, name="date"), ids)
    return Task(table, table, pd.DataFrame(places, ids, ["lon", "lat"]))
