"""A run's result, as the Python API returns it."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dkf_mpi.arrays import Array, Floats, Ints, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.formats.times import are_dates, as_dates
from dkf_mpi.store.blocks import held_block, state_numbers
from dkf_mpi.store.folder import RESULT
from dkf_mpi.store.schedule import row_of
from dkf_mpi.store.slabs import reading

if TYPE_CHECKING:
    import xarray

_READ_AT_ONCE = 2**24  # bytes of a dataset; larger ones are read when first used


class Estimate:
    """The mean and variance in one group of a result. Each has a row for each of `step`."""

    def __init__(self, result: "Result", group: str) -> None:
        self._result = result
        self._group = group
        self._ahead = group.startswith("forecast")

    @property
    def step(self) -> Ints:
        return self._result.dataset("forecast/step") if self._ahead else self._result.step

    @property
    def time(self) -> Array:
        """Dates come as datetime64."""
        return self._result._times("forecast/time") if self._ahead else self._result.time

    @property
    def mean(self) -> Floats:
        return self._result.dataset(f"{self._group}/mean")[: len(self.step)]

    @property
    def variance(self) -> Floats:
        return self._result.dataset(f"{self._group}/variance")[: len(self.step)]

    @property
    def summaries(self) -> "Estimate | None":
        """With a column for each summary in place of each state, if the case has output.summaries."""
        return self._result._estimate(f"{self._group}/summaries")


class Result:
    """Arrays are in the user's order of states. An unfinished run shows only the steps that it has done."""

    def __init__(self, attributes: Mapping[str, Any], arrays: Mapping[str, Array], path: Path | None) -> None:
        #: result.h5; None for a run that was kept in memory
        self.path = path
        #: what `run --json` prints; empty for a result that was opened later
        self.summary: dict[str, Any] = {}
        self.method: str = attributes["method"]
        self.states = int(attributes["states"])
        self.complete = bool(attributes["complete"])
        #: the case, with the defaults that the run chose
        self.case: dict[str, Any] = json.loads(attributes["case"])
        self._attributes = dict(attributes)
        self._arrays = dict(arrays)
        self._done = int(attributes["steps_done"])

    @property
    def step(self) -> Ints:
        """The row number of each stored step."""
        return self._array("step")[self._array("step") < self._done]

    @property
    def time(self) -> Array:
        """The time of each stored step; dates come as datetime64."""
        return self._times("time")[: len(self.step)]

    @property
    def mean(self) -> Floats:
        """Stored steps × states."""
        return self._stored("mean")

    @property
    def variance(self) -> Floats:
        """Stored steps × states."""
        return self._stored("variance")

    @property
    def truth(self) -> Floats | None:
        """Stored steps × states, in a twin experiment."""
        return self._stored("truth") if "values" not in self.case["observations"] else None

    @property
    def smoothed(self) -> Estimate | None:
        """Given all rows, with output.smooth. What the backward pass has not reached is NaN."""
        return self._estimate("smoothed")

    @property
    def forecast(self) -> Estimate | None:
        """Of the steps after the last row, with output.forecast."""
        return self._estimate("forecast")

    @property
    def summaries(self) -> Estimate | None:
        """The filter's, with a column for each of output.summaries."""
        return self._estimate("summaries")

    @property
    def summary_names(self) -> list[str] | None:
        """Of the regions, or of the matrix's rows if they have ids."""
        return self._array("summaries/name").tolist() if "summaries/name" in self.datasets else None

    @property
    def samples(self) -> Floats | None:
        """Samples × stored steps × states, with output.samples."""
        return self._array("samples")[:, : len(self.step)] if "samples" in self.datasets else None

    @property
    def loglikelihood(self) -> Floats:
        """One value for each step; their sum is that of the run."""
        return self._array("loglikelihood")[: self._done]

    @property
    def datasets(self) -> list[str]:
        """The names that `dataset` takes."""
        return list(self._attributes["datasets"])

    @property
    def sensor_ids(self) -> list[str] | None:
        """From the table of stations, or the columns' names."""
        return self._array("sensors/id").tolist() if "sensors/id" in self.datasets else None

    def covariance(self, step: int | None = None) -> Sparse:
        """The entries that the method holds, as a sparse symmetric matrix.

        Args:
            step: The number of a row at which the covariance was stored; by default the last such.
        """
        at = self._covariance_row(step)
        rows = self._array("covariance/row")
        columns = self._array("covariance/col")
        size = self.states
        lower = sp.csr_array((self._array("covariance/value", at), (rows, columns)), shape=(size, size))
        return sp.csr_array(lower + sp.tril(lower, -1).T)

    def covariance_block(self, rows: ArrayLike, columns: ArrayLike | None = None, step: int | None = None) -> Floats:
        """A dense block of the covariance, with NaN where the method holds no entry. The rest is never in memory.

        Args:
            rows: The numbers of some states, in any order.
            columns: Likewise; by default the rows.
            step: As for `covariance`.
        """
        at = self._covariance_row(step)
        first = state_numbers("rows", rows, self.states)
        second = first if columns is None else state_numbers("columns", columns, self.states)
        if "covariance/value" in self._arrays and "covariance/row" in self._arrays:
            return held_block(self._arrays, at, first, second)
        with self._file() as file:
            return held_block(file, at, first, second)

    def dataset(self, name: str) -> Array:
        """Any dataset of result.h5, whole.

        Args:
            name: One of `datasets`, such as "agents/mean".
        """
        if name not in self._attributes["datasets"]:
            raise InputError(f"the result has no dataset {name!r}; it has {', '.join(self._attributes['datasets'])}")
        return self._array(name)

    def to_xarray(self, part: str = "filtered") -> "xarray.Dataset":
        """The fields with their coordinates; on a grid with the axes (time, y, x), or (time, lat, lon).

        Args:
            part: "filtered", "smoothed" or "forecast".
        """
        from dkf_mpi.store.labelled import labelled

        return labelled(self, part)

    def _covariance_row(self, step: int | None) -> int:
        steps = self._array("covariance/step") if self.case["output"]["covariance"] else np.zeros(0, int)
        steps = steps[steps < self._done]
        at = row_of(steps, steps[-1] if step is None else step) if len(steps) else None
        if at is None:
            raise InputError(f"the covariance is stored at steps {steps.tolist()}; see output.covariance_every")
        return at

    def _estimate(self, group: str) -> Estimate | None:
        return Estimate(self, group) if f"{group}/mean" in self.datasets else None

    def _times(self, name: str) -> Array:
        return as_dates(self._array(name)) if self._attributes.get("time_is_date") else self._array(name)

    def _stored(self, name: str) -> Array:
        return self._array(name)[: len(self.step)]

    def _array(self, name: str, row: int | None = None) -> Array:
        if name not in self._arrays:
            with self._file() as file:
                if row is not None:
                    return file[name][row]
                self._arrays[name] = _values(file[name])
        return self._arrays[name] if row is None else self._arrays[name][row]

    @contextmanager
    def _file(self) -> Iterator[h5py.File]:
        assert self.path is not None
        with reading(self.path) as file:
            if file.attrs["run"] != self._attributes["run"] or not np.array_equal(file["step"], self._arrays["step"]):
                raise InputError(f"{self.path}: a later run has replaced it. Open it again.")
            yield file


def read_part(result: Result, name: str, rows: Ints | slice, columns: Ints | None = None) -> Array:
    """Some rows and columns of a stored result's dataset, without holding the rest."""
    assert result.path is not None
    with reading(result.path) as file:
        dataset = file[name]
        if columns is None:
            return dataset[rows]
        if dataset.nbytes <= _READ_AT_ONCE:
            return dataset[()][rows][:, columns]
        few = len(columns) < 10 and np.all(np.diff(columns) > 0)  # HDF5 is slow to pick many
        return np.array([dataset[row, columns] if few else dataset[row][columns] for row in np.r_[rows]])


def read_sample(result: Result, number: int, rows: Ints, columns: Ints) -> Floats:
    """As `read_part` does. The columns must rise."""
    assert result.path is not None
    with reading(result.path) as file:
        return file["samples"][number, :, columns][rows]


def readings_done(result: Result) -> int:
    """Of those that carry their places, how many belong to the steps done."""
    steps = result.dataset("readings/step")
    return int(np.sum((steps >= 0) & (steps < result._done)))


def run_of(result: Result) -> str:
    """What ties a result to its checkpoints and its notes."""
    return result._attributes["run"]


def result_path(path: Path) -> Path:
    """From a run's folder or the file itself."""
    path = (path / RESULT if path.is_dir() else path).absolute()
    if not path.exists():
        raise InputError(f"{path}: there is no such result. Give the folder that a run wrote.")
    return path


def open_result(path: Path, lazy: bool = False) -> Result:
    """A lazy one reads even small datasets only when they are used."""
    path = result_path(path)
    arrays = {}
    names = []

    def read_small(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            names.append(name)
        if isinstance(item, h5py.Dataset) and (name == "step" or (item.nbytes <= _READ_AT_ONCE and not lazy)):
            arrays[name] = _values(item)

    with reading(path) as file:
        file.visititems(read_small)
        return Result(
            {**file.attrs, "datasets": names, "time_is_date": are_dates(file["time"].attrs)},
            arrays,
            path,
        )


def _values(dataset: h5py.Dataset) -> Array:
    return dataset.asstr()[()] if h5py.check_string_dtype(dataset.dtype) else dataset[()]
