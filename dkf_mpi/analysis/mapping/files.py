"""The files of a map."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.analysis.mapping.canvas import Canvas
from dkf_mpi.analysis.mapping.record import Record
from dkf_mpi.arrays import Floats
from dkf_mpi.formats.times import Times
from dkf_mpi.store.slabs import writing
from dkf_mpi.version import __version__

MAP = "map.nc"
POINTS = "points.csv"
_MEANINGS = {
    "mean": "estimate given all readings",
    "sd": "standard deviation of the field",
    "reading_sd": "standard deviation of a new reading",
}
_AXES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
}


class Estimate(NamedTuple):
    """In the readings' units, with a row a step and a column a place."""

    mean: Floats
    sd: Floats
    reading_sd: Floats


def write_map(path: Path, canvas: Canvas, times: Times, estimate: Estimate, facts: dict[str, str]) -> None:
    east, north = canvas.names
    curved = canvas.east.ndim == 2
    plane = (("y", "x") if canvas.globe else ("row", "column")) if curved else (north, east)
    coordinates = {
        name: (plane if curved else name, values, _AXES[name])
        for name, values in ((north, canvas.north), (east, canvas.east))
    }
    fields = {
        name: (("time", *plane), values.reshape(-1, *canvas.shape), {"long_name": _MEANINGS[name]})
        for name, values in estimate._asdict().items()
    }
    precise = np.abs(estimate.mean).max() > 1e4 * np.median(estimate.sd)
    encoding = {name: {"dtype": "f8" if precise else "f4"} for name in fields}
    _write_netcdf(path, fields, coordinates | _clock(times), facts, encoding)


def write_readings(path: Path, record: Record) -> None:
    ids = {"station": ("station", np.array(record.ids, object), {"cf_role": "timeseries_id"})} if record.ids else {}
    _write_netcdf(path, {"values": (("time", "station"), record.values)}, _clock(record.times) | ids, {}, {})


def write_stations(path: Path, record: Record) -> None:
    ids = record.ids or [f"cell{number}" for number in range(len(record.places))]
    east, north = ("lon", "lat") if record.globe else ("x", "y")
    _write_table(path, {"id": ids, east: record.places[:, 0], north: record.places[:, 1]})


def write_points(path: Path, ids: list[str], times: Times, estimate: Estimate) -> None:
    labels = [times.shown(value) for value in times.values]
    if times.are_dates and any("T" in label for label in labels):
        labels = [label if "T" in label else f"{label}T00:00:00" for label in labels]
    columns = {"time": np.repeat(np.array(labels, object), len(ids)), "id": np.tile(np.array(ids, object), len(labels))}
    _write_table(path, columns | {name: values.ravel() for name, values in estimate._asdict().items()}, "%.9g")


def _clock(times: Times) -> dict[str, Any]:
    return {"time": ("time", times.values, times.attributes)}


def _write_netcdf(
    path: Path, fields: dict[str, Any], coordinates: dict[str, Any], facts: dict[str, str], encoding: dict[str, Any]
) -> None:
    import xarray as xr

    dataset = xr.Dataset(fields, coordinates, {"Conventions": "CF-1.8", "source": f"dkf-mpi {__version__}"} | facts)
    unfilled = {name: {"_FillValue": None} for name in coordinates}
    with _drafted(path) as draft:
        dataset.to_netcdf(draft, engine="h5netcdf", encoding=encoding | unfilled)


def _write_table(path: Path, columns: dict[str, Any], digits: str | None = None) -> None:
    import pandas as pd

    with _drafted(path) as draft:
        pd.DataFrame(columns).to_csv(draft, index=False, float_format=digits)


@contextmanager
def _drafted(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.part")
    with writing(path):
        yield draft
        draft.replace(path)
