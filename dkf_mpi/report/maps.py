"""The part of a report that shows a map.nc beside the result."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.errors import InputError
from dkf_mpi.report.fields import evenly_picked
from dkf_mpi.report.pictures import embedded, panels

MAP = "map.nc"
_FRAMES = 6
_SIDE = 500  # cells that are drawn along an axis
_LAYERS = (("mean", "estimate", "viridis"), ("sd", "standard deviation", "magma"))


def map_section(folder: Path) -> dict[str, Any] | None:
    """None if the folder has no map that `map` wrote."""
    if not (folder / MAP).exists():
        return None
    import xarray as xr

    try:
        with xr.open_dataset(folder / MAP, engine="h5netcdf") as cells:
            if "validation" not in cells.attrs:
                return None
            checked = json.loads(cells.attrs["validation"])
            steps = evenly_picked(cells.sizes["time"], _FRAMES)
            thinned = {axis: slice(None, None, cells.sizes[axis] // _SIDE + 1) for axis in cells["mean"].dims[1:]}
            shown = cells.isel(thinned).isel(time=steps).load()
    except OSError as error:
        raise InputError(f"{folder / MAP}: cannot be read: {error}. Make the map again, or remove it.") from None
    scores = [
        [name.replace("_", " "), each["rmse"], each["mae"], each.get("coverage", "")]
        for name, each in checked.items()
        if isinstance(each, dict)
    ]
    return {"frames": list(_frames(shown)), "scores": scores, "steps": cells.sizes["time"]}


def _frames(cells: Any) -> Iterator[dict[str, Any]]:
    """Each on its own scale, since the seasons would hide the pattern of a day."""
    east, north = ("lon", "lat") if "lon" in cells.coords else ("x", "y")
    squeeze = max(np.cos(np.radians(float(cells["lat"].mean()))), 0.1) if east == "lon" else 1.0
    tall = np.ptp(cells[north].to_numpy()) / (squeeze * np.ptp(cells[east].to_numpy()) or 1)
    figure, views = panels(len(_LAYERS), 1.6 + 4.8 * float(np.clip(tall, 0.2, 1)))
    meshes = []
    for panel, (name, title, colours) in zip(views, _LAYERS, strict=True):
        meshes.append(panel.pcolormesh(cells[east], cells[north], cells[name][0], cmap=colours, shading="nearest"))
        figure.colorbar(meshes[-1], ax=panel, location="bottom", shrink=0.8, aspect=30)
        panel.set(title=title, xlabel=east, ylabel=north, aspect=1 / squeeze)
    for row, time in enumerate(cells["time"].to_numpy()):
        for mesh, (name, _, _) in zip(meshes, _LAYERS, strict=True):
            mesh.set_array(cells[name][row])
            mesh.autoscale()
        label = str(time.astype("datetime64[s]") if isinstance(time, np.datetime64) else time)
        yield {"label": f"time {label.removesuffix('T00:00:00')}", "pictures": {"": embedded(figure)}}
        figure.set_layout_engine("none")
