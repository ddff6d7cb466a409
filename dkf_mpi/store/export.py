"""A result for other programs: a mesh's fields as XDMF, a grid's as netCDF, and summaries and readings as tables."""

import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np

from dkf_mpi.arrays import Array, Floats
from dkf_mpi.case.readings.quality import Status
from dkf_mpi.errors import InputError
from dkf_mpi.store.places import by_field, state_places, stored_grid
from dkf_mpi.store.result import Estimate, Result, open_result, readings_done
from dkf_mpi.store.slabs import reading, writing

_MOMENTS = ("mean", "variance")


def export(folder: Path) -> tuple[list[Path], int]:
    """Writes beside the result. Returns the files, and the number of stored steps."""
    result = open_result(folder)
    assert result.path is not None
    home = result.path.parent
    # meshio puts its HDF5 file in the working directory.
    with writing(home), tempfile.TemporaryDirectory(dir=home) as scratch:
        with chdir(scratch):
            if "mesh/nodes" in result.datasets:
                with reading(result.path) as file:
                    _write_mesh(result, file)
            elif stored_grid(result):
                _write_grid(result)
            if result.summaries is not None:
                _write_summaries(result)
            if "readings/step" in result.datasets:
                _write_readings(result)
        files = [path.replace(home / path.name) for path in sorted(Path(scratch).iterdir())]
    if not files:
        raise InputError(
            f'{result.path}: there is nothing to export. That takes a model of kind "fem" or "grid", '
            "or output.summaries."
        )
    return [path for path in files if path.suffix != ".h5"], len(result.step)


def _write_mesh(result: Result, file: h5py.File) -> None:
    names = [*_MOMENTS, "truth", *(f"smoothed/{name}" for name in _MOMENTS)]

    def stored(row: int) -> dict[str, Floats]:
        arrays = {name.replace("/", "_"): file[name][row] for name in names if name in file}
        samples = file["samples"][:, row] if "samples" in file else []
        return arrays | {f"sample_{number}": values for number, values in enumerate(samples)}

    _write_series("fields", result, _clock(result), map(stored, range(len(result.step))))
    if (forecast := result.forecast) is not None:
        rows = ({name: file[f"forecast/{name}"][row] for name in _MOMENTS} for row in range(len(forecast.step)))
        _write_series("forecast", result, _clock(forecast), rows)


def _write_series(name: str, result: Result, times: Array, rows: Iterator[dict[str, Floats]]) -> None:
    """One step at a time."""
    import meshio

    nodes = result.dataset("mesh/nodes")
    cells = result.dataset("mesh/cells")
    kind = {2: "line", 3: "triangle", 4: "tetra"}[cells.shape[1]]
    with meshio.xdmf.TimeSeriesWriter(f"{name}.xdmf") as writer:
        writer.write_points_cells(np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1]))), [(kind, cells)])
        for time, arrays in zip(times, rows, strict=True):
            writer.write_data(float(time), point_data=by_field(result, arrays))


def _clock(estimate: Result | Estimate) -> Array:
    return estimate.time if estimate.time.dtype.kind in "fi" else estimate.step


def _write_grid(result: Result) -> None:
    result.to_xarray().to_netcdf("fields.nc")
    for part in ("smoothed", "forecast"):
        if f"{part}/mean" in result.datasets:
            result.to_xarray(part).to_netcdf(f"{part}.nc")


def _write_readings(result: Result) -> None:
    """Those that carry their places, with what became of each."""
    import pandas as pd

    done = slice(readings_done(result))
    columns = {name: result.dataset(f"readings/{name}")[done] for name in ("step", "row")}
    columns |= dict(zip(state_places(result)[0], result.dataset("readings/place")[done].T, strict=True))
    columns["value"] = result.dataset("readings/value")[done]
    columns["status"] = np.array([each.name.lower() for each in Status], object)[result.dataset("status")[done]]
    columns |= {name: result.dataset(name)[done] for name in ("innovation", "innovation_variance")}
    pd.DataFrame(columns).to_csv("readings.csv", index=False)


def _write_summaries(result: Result) -> None:
    import pandas as pd

    tables = []
    for part, estimate in (("filtered", result), ("smoothed", result.smoothed), ("forecast", result.forecast)):
        if estimate is not None and (summaries := estimate.summaries) is not None:
            names = result.summary_names or range(summaries.mean.shape[1])
            index = pd.MultiIndex.from_product([[part], summaries.time, names], names=["estimate", "time", "summary"])
            tables.append(pd.DataFrame({"mean": summaries.mean.ravel(), "variance": summaries.variance.ravel()}, index))
    pd.concat(tables).to_csv("summaries.csv")
