"""netCDF files of every version, through xarray and netCDF4."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from dkf_mpi.formats.cf.variables import labelled_places, labelled_variable
from dkf_mpi.formats.labelled import Labelled

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_SMALL = 2**24  # bytes


def read_netcdf(path: Path, wanted: Sequence[str], places: bool) -> Labelled:
    """With `places`, the coordinates that the file describes. A variable in a group sees those of the groups above."""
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
        return (labelled_places if places else labelled_variable)(str(path), variables, [name.name, *wanted[1:]])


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
