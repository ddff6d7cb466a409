"""Where a stored result's states lie."""

import numpy as np

from dkf_mpi.arrays import Array, Floats
from dkf_mpi.models.geometry import in_one_stretch
from dkf_mpi.store.result import Result


def field_names(result: Result) -> list[str]:
    """The states are one field after another."""
    if "fields/name" in result.datasets:
        return result.dataset("fields/name").tolist()
    wave = result.case["model"].get("equation") == "wave"
    return ["displacement", "velocity"] if wave else ["field"]


def field_units(result: Result) -> list[str]:
    """Empty where the case gives none."""
    if "fields/units" in result.datasets:
        return result.dataset("fields/units").tolist()
    return [""] * len(field_names(result))


def by_field(result: Result, arrays: dict[str, Floats]) -> dict[str, Floats]:
    """Arrays whose last axis is the states, split into such as h_mean and u_mean if there are several fields."""
    fields = field_names(result)
    return {
        name if len(fields) == 1 else f"{field}_{name}": values
        for name, array in arrays.items()
        for field, values in zip(fields, np.split(array, len(fields), axis=-1), strict=True)
    }


def state_places(result: Result) -> tuple[list[str], Floats]:
    """The axes' names and each node's coordinates."""
    if "mesh/nodes" in result.datasets:
        nodes = result.dataset("mesh/nodes")
        return list("xyz")[: nodes.shape[1]], nodes
    if grid := stored_grid(result):
        names, axes, kept = grid
        subscripts = np.nonzero(kept)
        return names, np.column_stack([along[at] for along, at in zip(axes, subscripts, strict=True)])
    names = [name for name in ("x", "y", "z", "lon", "lat") if f"places/{name}" in result.datasets]
    if not names:
        return ["state"], np.arange(result.states // len(field_names(result)), dtype=float)[:, None]
    places = np.column_stack([result.dataset(f"places/{name}") for name in names])
    if names[0] == "lon":
        places[:, 0] = in_one_stretch(places[:, 0])
    return names, places


def stored_grid(result: Result) -> tuple[list[str], list[Floats], Array] | None:
    """The axes' names and coordinates, and which cells are states."""
    names = [name for name in ("x", "y", "z", "lon", "lat") if f"grid/{name}" in result.datasets]
    axes = [result.dataset(f"grid/{name}") for name in names]
    model = result.case["model"]
    if not names and model["kind"] == "grid" and "mask" not in model:  # from a version that kept no grid
        names = list("xyz")[: len(model["shape"])]
        steps = np.resize(model["spacing"], len(model["shape"]))
        axes = [np.array([0, step, count]) for step, count in zip(steps, model["shape"], strict=True)]
    if not names:
        return None
    lines = [start + step * np.arange(count) for start, step, count in axes]
    kept = (
        result.dataset("grid/mask") if "grid/mask" in result.datasets else np.ones([len(line) for line in lines], bool)
    )
    return names, lines, kept
