"""netCDF files of every version, through xarray and netCDF4."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from dkf_mpi.formats.cf.variables import clock_of_variable, labelled_places, labelled_variable
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.times import Times

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_SMALL = 2**24  # bytes


def read_netcdf(path: Path, wanted: Sequence[str], places: bool) -> Labelled:
    """With `places`, the coordinates that the file describes."""
    with _opened(path, wanted) as (variables, names):
        return (labelled_places if places else labelled_variable)(str(path), variables, names)


def read_clock(path: Path, wanted: Sequence[str], classic: bool) -> tuple[int, Times | None]:
    """The length of a variable's time axis, which is 0 if it has none, and the times."""
    if classic:
        _require_whole(path)
    with _opened(path, wanted) as (variables, names):
        name, axis, times = clock_of_variable(str(path), variables, names)
        return variables[name].sizes.get(axis, 0), times


def read_frame(path: Path, wanted: Sequence[str], index: int) -> Labelled:
    """One time of a variable, and no more of its values."""
    with _opened(path, wanted) as (variables, names):
        name, axis, _ = clock_of_variable(str(path), variables, names)
        frame = {key: each.isel({axis: [index]}, missing_dims="ignore") for key, each in variables.items()}
        return labelled_variable(str(path), frame, [name])


@contextmanager
def _opened(path: Path, wanted: Sequence[str]) -> Iterator[tuple[dict[Any, Any], list[str]]]:
    """The variables, not yet read, and the wanted names among them. A group sees those of the groups above."""
    import xarray

    name = PurePosixPath("/", wanted[0])
    variables: dict[Any, Any] = {}
    sizes: dict[Any, int] = {}
    with ExitStack() as files:
        for group in name.parents or [name]:
            data = xarray.open_dataset(
                path.absolute(), engine="netcdf4", group=str(group), decode_cf=False, create_default_indexes=False
            )
            for key, variable in files.enter_context(data).variables.items():
                if all(sizes.setdefault(axis, size) == size for axis, size in variable.sizes.items()):
                    variables.setdefault(key, variable)
        yield variables, [name.name, *wanted[1:]]


def read_classic(path: Path, wanted: Sequence[str], places: bool) -> Labelled:
    _require_whole(path)
    return read_netcdf(path, wanted, places)


def _require_whole(path: Path) -> None:
    """From a file, the library reads zeros for what has been cut off; from memory, it fails.

    There it also reads past a short file's end for the header, so such a file is padded, in two ways that must agree.
    """
    small = path.stat().st_size < _SMALL
    images = [path.read_bytes() + pad * 2**16 for pad in (b"\0", b"\1")] if small else [np.memmap(path, mode="r")]
    try:
        whole = len({_last_entries(image) for image in images}) == 1
    except (OSError, RuntimeError):
        whole = False
    if not whole:
        raise EOFError("its header does not fit its length")


def _last_entries(image: Any) -> tuple[bytes, ...]:
    import netCDF4

    with netCDF4.Dataset("image", memory=image) as data:
        data.set_auto_maskandscale(False)
        data.set_auto_chartostring(False)
        return tuple(np.asarray(v[(-1,) * v.ndim]).tobytes() for v in data.variables.values() if v.size)
