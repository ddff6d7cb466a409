"""A variable with a time axis, read one time after another."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dkf_mpi.formats.apart import read_apart
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.netcdf import CLASSIC, read_clock, read_frame
from dkf_mpi.formats.text import open_binary
from dkf_mpi.formats.times import Times


class Frames(NamedTuple):
    count: int  # type: ignore[assignment]
    times: Times | None
    read: Callable[[int], Labelled]


def frames_in_file(path: Path, wanted: Sequence[str]) -> Frames | None:
    """None unless it is a netCDF variable with a time axis."""
    with open_binary(path) as file:
        start = file.read(4)
    if start not in (*CLASSIC, b"\x89HDF") or path.suffix in (".h5", ".hdf5"):
        return None
    count, times = read_apart(read_clock, path, wanted, start in CLASSIC)
    return Frames(count, times, lambda index: _at(read_apart(read_frame, path, wanted, index), 0)) if count else None


def frames_of(given: object) -> Frames | None:
    if not isinstance(given, Labelled) or given.time_axis is None:
        return None
    return Frames(given.values.shape[given.time_axis], given.times, lambda index: _at(given, index))


def _at(given: Labelled, index: int) -> Labelled:
    axis = given.time_axis
    assert axis is not None
    values = np.take(given.values, index, axis)
    return replace(given, values=values, axes=given.axes[:axis] + given.axes[axis + 1 :], time_axis=None, times=None)
