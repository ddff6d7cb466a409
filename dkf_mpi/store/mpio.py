"""Writing through parallel HDF5, and so through the site's MPI-IO, which knows its file system."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import h5py

from dkf_mpi.arrays import Array
from dkf_mpi.parallel.team import Team


def has_parallel_hdf5() -> bool:
    return h5py.get_config().mpi and os.environ.get("DKF_PARALLEL_HDF5") != "0"


class ParallelFile:
    """Writes are independent, since a collective one that fails on one rank can hang the others."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    @classmethod
    @contextmanager
    def opened(cls, team: Team, path: Path) -> Iterator[Self]:
        """Collective."""
        # Closing is collective too, so a failure that the ranks do not share must end the job first.
        with h5py.File(path, "r+", driver="mpio", comm=team.communicator) as file, team.ending_together():
            yield cls(file)

    def write(self, name: str, start: int, values: Array) -> None:
        """`start` counts the items of the flattened dataset."""
        dataset = self._file[name]
        for index, shape in boxes(dataset.shape, start, start + len(values)):
            size = math.prod(shape)
            dataset[index] = values[:size].reshape(shape)
            values = values[size:]

    def sync(self) -> None:
        """Collective."""
        self._file.flush()


def boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[tuple[int | slice, ...], tuple[int, ...]]]:
    """A run of an array's items in C order, as the indices and shapes of a few boxes."""
    if not shape:
        yield (), ()
        return
    row = math.prod(shape[1:])
    while start < stop:
        at, within = divmod(start, row)
        if not within and (rows := (stop - start) // row):
            yield (slice(at, at + rows),), (rows, *shape[1:])
            start += rows * row
        else:
            end = min(stop - at * row, row)
            yield from (((at, *index), box) for index, box in boxes(shape[1:], within, end))
            start = at * row + end
