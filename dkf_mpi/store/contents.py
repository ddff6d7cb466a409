"""What a result holds, and the names of its axes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.case.load import Case
from dkf_mpi.formats.times import Times
from dkf_mpi.models.extras import Extra
from dkf_mpi.store.identity import Identity
from dkf_mpi.store.scene import write_scene
from dkf_mpi.version import __version__

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # netCDF-4's own marker


@dataclass(frozen=True)
class Contents:
    """What a result will hold."""

    method: str
    case: dict[str, Any]
    states: int
    steps: int
    times: Times
    fields: tuple[str, ...]  # a value a state, at the stored steps
    series: tuple[str, ...]  # a value a step
    extras: Mapping[str, Extra]
    source: Case
    stored: Ints
    covariance_stored: Ints
    own_entries: int
    run: str
    identity: Identity

    def attributes(self) -> dict[str, Any]:
        named = {
            "method": self.method,
            "case": json.dumps(self.case),
            "states": self.states,
            "run": self.run,
            "identity": json.dumps(self.identity.keys),
            "fingerprints": json.dumps(self.identity.fingerprints),
        }
        return named | {"package_version": __version__, "complete": np.int8(0), "steps_done": np.int64(0)}

    def annotate(self, entries: int, file: h5py.File) -> None:
        """Names the axes of a new file, as netCDF does. `entries` counts those of the covariance."""
        file.attrs.update(self.attributes())
        times = self.times.values[self.stored]
        file.create_dataset("time", data=times, dtype=h5py.string_dtype() if times.dtype == object else None)
        file["time"].attrs.update(self.times.attributes)
        step = _dimension(file, "step", self.stored)
        state = _dimension(file, "state", self.states)
        row = _dimension(file, "all_steps", self.steps)
        axes: dict[str, Sequence[h5py.Dataset]] = {"time": [step]}
        axes |= dict.fromkeys(self.fields, (step, state)) | dict.fromkeys(self.series, (row,))
        for name, extra in self.extras.items():
            if extra.axes:
                for axis, size in zip(extra.axes, extra.shape, strict=True):
                    if axis not in file:
                        _dimension(file, axis, size)
                axes[name] = (row if extra.when == "each" else step, *(file[axis] for axis in extra.axes))
            file[name].attrs.update(extra.attributes or {})
        if len(self.covariance_stored):
            step = _dimension(file["covariance"], "step", self.covariance_stored)
            entry = _dimension(file["covariance"], "entry", entries)
            axes |= {"covariance/value": (step, entry)} | dict.fromkeys(("covariance/row", "covariance/col"), (entry,))
        for name, scales in axes.items():
            for axis, scale in zip(file[name].dims, scales, strict=True):
                axis.attach_scale(scale)
        for name in self.fields:
            file[name].attrs["coordinates"] = "time"
        write_scene(file, self.source)


def _dimension(group: h5py.Group, name: str, extent: Ints | int) -> h5py.Dataset:
    """A dimension scale, by which xarray names an axis. One given by its size takes no space."""
    if isinstance(extent, int):
        group.create_dataset(name, (extent,), np.int8).make_scale(f"{_BARE_DIMENSION}{extent:10d}")
    else:
        group.create_dataset(name, data=extent.astype(np.int64)).make_scale(name)
    return group[name]
