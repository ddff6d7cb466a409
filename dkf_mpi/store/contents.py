"""What a result holds, and the names of its axes."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from dkf_mpi.arrays import Array, Ints, pieces
from dkf_mpi.case.load import Case
from dkf_mpi.formats.times import Times
from dkf_mpi.models.extras import Extra
from dkf_mpi.store.identity import Identity
from dkf_mpi.store.scene import scene_datasets
from dkf_mpi.store.slabs import Shape
from dkf_mpi.version import __version__

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # netCDF-4's own marker
_WHEN = "step time"
_LABELS_AT_ONCE = 2**16
_FIXED_AXES = {
    "time": ("step",),
    "covariance/row": ("covariance/entry",),
    "covariance/col": ("covariance/entry",),
    "sensors/id": ("sensor",),
    "validation/sensor": ("withheld",),
    "forecast/step": ("lead",),
    "forecast/time": ("lead",),
    "summaries/name": ("summary",),
}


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
    #: the datasets that need all rows, with the names of their axes
    closing: Mapping[str, tuple[str, ...]]
    forecast_times: Times

    @property
    def lengths(self) -> dict[str, int]:
        """Of the axes that the closing datasets have."""
        case = self.source
        return {
            "step": len(self.stored),
            "all_steps": self.steps,
            "state": self.states,
            "withheld": self._withheld(),
            "summary": 0 if case.summaries is None else case.summaries.weights.shape[0],
            "sample": case.settings.output.samples,
            "lead": len(self.forecast_times.values),
        }

    @property
    def summaries(self) -> tuple[str, ...]:
        """The filter's."""
        return () if self.source.summaries is None else ("summaries/mean", "summaries/variance")

    def shapes(self) -> dict[str, Shape]:
        """Of all that the run computes, but for the covariance."""
        shapes = {name: Shape((len(self.stored), self.states)) for name in self.fields}
        shapes |= {name: Shape((len(self.stored), self.lengths["summary"])) for name in self.summaries}
        shapes |= {name: Shape((self.steps,)) for name in self.series}
        for name, extra in self.extras.items():
            rows = {"each": (max(extra.rows_in(self.steps), 1),), "stored": (len(self.stored),), "once": ()}
            shapes[name] = Shape(rows[extra.when] + extra.shape, extra.dtype)
        return shapes | {name: Shape(tuple(self.lengths[axis] for axis in axes)) for name, axes in self.closing.items()}

    def labels(self) -> dict[str, Array]:
        """The datasets that are known before the run."""
        labels = {"step": self.stored, "time": self.times.values[self.stored]} | scene_datasets(self.source)
        if len(self.covariance_stored):
            labels["covariance/step"] = self.covariance_stored
        if count := len(self.forecast_times.values):
            labels |= {"forecast/step": self.steps + np.arange(count), "forecast/time": self.forecast_times.values}
        return labels

    def attributes(self) -> dict[str, Any]:
        named = {
            "method": self.method,
            "case": json.dumps(self.case),
            "states": self.states,
            "run": self.run,
            "identity": json.dumps(self.identity.keys),
            "fingerprints": json.dumps(self.identity.fingerprints),
        }
        progress = {"complete": np.int8(0), "steps_done": np.int64(0), "steps_smoothed": np.int64(0)}
        return named | {"package_version": __version__} | progress

    def annotate(self, file: h5py.File) -> None:
        """Labels a new file, and names its axes as netCDF does."""
        file.attrs.update(self.attributes())
        labels = self.labels()
        for name, values in labels.items():
            dataset = file.create_dataset(
                name, values.shape, h5py.string_dtype() if values.dtype == object else values.dtype
            )
            for part in pieces(len(values), _LABELS_AT_ONCE):  # a large mesh is fetched from its owners
                dataset[part] = values[part]
        for name in ("time", "forecast/time"):
            if name in file:
                file[name].attrs.update(self.times.attributes)
        if "mesh" in file:
            file["mesh"].attrs["fields"] = " ".join(self.source.system.geometry.fields)
        for name, extra in self.extras.items():
            file[name].attrs.update(extra.attributes or {})
        axes = self._axes()
        scales = {"step", self._covariance_axis()} & labels.keys()
        for name in scales:
            file[name].make_scale("step")
        for name in {**axes, **labels, **self.shapes()}:
            if name in file and name not in scales:
                _name_axes(file, name, axes.get(name) or _by_length(file[name]))
        for name in self.fields:
            file[name].attrs["coordinates"] = "time"
        for name, along in (("covariance/value", "step"), ("forecast/mean", _WHEN), ("forecast/variance", _WHEN)):
            if name in file:
                file[name].attrs["coordinates"] = along

    def _withheld(self) -> int:
        """Sensors, or else readings."""
        scattered = self.source.scattered
        return (
            max(int(scattered.outline.withheld_starts[self.steps]), 1) if scattered else len(self.source.roles.withheld)
        )

    def _covariance_axis(self) -> str:
        """In a tree of groups an axis has one length, so its steps can have the name of the fields' only if equal."""
        return "covariance/step" if np.array_equal(self.covariance_stored, self.stored) else "covariance/stored"

    def _axes(self) -> dict[str, tuple[str, ...]]:
        axes: dict[str, tuple[str, ...]] = dict.fromkeys(self.fields, ("step", "state"))
        axes |= dict.fromkeys(self.summaries, ("step", "summary"))
        axes |= dict.fromkeys(self.series, ("all_steps",))
        axes["covariance/step"] = (self._covariance_axis(),)
        axes["covariance/value"] = (self._covariance_axis(), "covariance/entry")
        for name, extra in self.extras.items():
            if extra.starts is not None:
                axes[name] = extra.axes
            elif extra.axes:
                axes[name] = ("all_steps" if extra.when == "each" else "step", *extra.axes)
        return {**_FIXED_AXES, **axes, **self.closing}


def _by_length(dataset: h5py.Dataset) -> tuple[str, ...]:
    """Names for axes that have none; those of one dataset must differ."""
    shape = dataset.shape
    return tuple(f"{dataset.parent.name}/n{size}" + "_" * shape[:at].count(size) for at, size in enumerate(shape))


def _name_axes(file: h5py.File, name: str, axes: tuple[str, ...]) -> None:
    """xarray knows an axis by its dimension scale. One that has only a size takes no space."""
    dataset = file[name]
    for dimension, size, axis in zip(dataset.dims, dataset.shape, axes, strict=True):
        if axis not in file:
            file.create_dataset(axis, (size,), np.int8).make_scale(f"{_BARE_DIMENSION}{size:10d}")
        dimension.attach_scale(file[axis])
