"""Binary matrix formats of other programs: MATLAB and HDF5."""

import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.formats.cf.packing import CF_ATTRIBUTES, unpacked
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.limits import require_entries, require_shape
from dkf_mpi.formats.names import choose_name
from dkf_mpi.formats.netcdf import read_netcdf
from dkf_mpi.formats.parts import Entries, Part

_NETCDF_MARKS = {"DIMENSION_LIST", "REFERENCE_LIST"}  # the attributes that tie a variable to its axes


def read_matlab(path: Path, wanted: Sequence[str]) -> Array | Sparse:
    import scipy.io

    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    name = choose_name(path, shapes, wanted)
    require_shape(str(path), shapes[name])
    return sound(scipy.io.loadmat(path, variable_names=[name])[name])


def read_hdf5(path: Path, wanted: Sequence[str], places: bool) -> Array | Sparse | Labelled:
    """A dataset, a netCDF variable, or a sparse matrix's group as SciPy, AnnData or MATLAB 7.3 lay it out."""
    import h5py

    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        item, named = _chosen(path, file, wanted)
        if item is not None:
            return _read_dataset(path, item) if isinstance(item, h5py.Dataset) else _read_group(path, item)
    return read_netcdf(path, [*named, *wanted[1:]] if named else wanted, places)


def read_hdf5_part(path: Path, wanted: Sequence[str], part: Part) -> Array | tuple[tuple[int, int], Entries] | None:
    """A run of a plain dataset's rows, or a sparse matrix's shape and some of its entries. None for anything else."""
    import h5py

    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        item, _ = _chosen(path, file, wanted)
        if isinstance(item, h5py.Dataset):
            plain = item.ndim in (1, 2) and item.attrs.keys().isdisjoint([*CF_ATTRIBUTES, "MATLAB_class"])
            return item[part.of(len(item))] if plain else None
        if item is None or "data" not in item:
            return None
        by_column, shape, (data, indices, pointers) = _sparse_layout(path, item)
        major, minor = shape[::-1] if by_column else shape
        if len(pointers) != major + 1 or pointers[0] != 0:
            raise ValueError("its offsets do not fit its shape")
        own = part.of(major)
        starts = pointers[own.start : own.stop + 1].astype(np.int64)
        stored = data[starts[0] : starts[-1]], indices[starts[0] : starts[-1]], starts - starts[0]
        entries = sound(sp.csr_array(stored, shape=(len(starts) - 1, minor))).tocoo()  # type: ignore[union-attr]
    along = own.start + entries.row.astype(np.int64)
    return shape, Entries(*((entries.col, along) if by_column else (along, entries.col)), entries.data)


def _chosen(path: Path, file: Any, wanted: Sequence[str]) -> tuple[Any, list[str]]:
    """The wanted dataset or sparse group, unless it is netCDF's; and the first wanted name that is there."""
    import h5py

    names: list[str] = []

    def note(name: str, item: Any) -> None:
        inside = name.startswith("#") or _is_sparse(item.parent)
        if not inside and (_is_sparse(item) or isinstance(item, h5py.Dataset)):
            names.append(name)

    file.visititems(note)
    named = [name.strip("/") for name in wanted if name.strip("/") in names][:1]
    if any(_NETCDF_MARKS & file[name].attrs.keys() for name in named or names):
        return None, named
    return file if _is_sparse(file) else file[choose_name(path, names, wanted)], named


def _read_dataset(path: Path, item: Any) -> Array:
    require_entries(str(path), item.size)
    values = np.asarray(item[()])
    if any(key in item.attrs for key in CF_ATTRIBUTES):
        return unpacked(values, item.attrs)
    return values.T if "MATLAB_class" in item.attrs else values


def _read_group(path: Path, item: Any) -> Sparse:
    for part in item.values():
        require_entries(str(path), getattr(part, "size", 0))
    by_column, shape, parts = _sparse_layout(path, item)
    return sound((sp.csc_array if by_column else sp.csr_array)(tuple(part[()] for part in parts), shape=shape))


def _sparse_layout(path: Path, item: Any) -> tuple[bool, tuple[int, int], tuple[Any, Any, Any]]:
    """Whether it is stored by column, its shape, and the datasets of its values, indices and offsets."""
    shape: Any
    if "jc" in item:
        by_column = True
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        parts = item.get("data", np.zeros(0)), item.get("ir", np.zeros(0, int)), item["jc"]
    else:
        facts = dict(item.attrs) | {key: item[key][()] for key in ("shape", "format") if key in item}
        by_column = any("csc" in str(facts.get(key, "")) for key in ("format", "encoding-type", "h5sparse_format"))
        shape = facts.get("h5sparse_shape", facts.get("shape"))
        parts = item["data"], item["indices"], item["indptr"]
    if shape is None:
        raise InputError(f"{path}: the sparse matrix has no shape. Store one, as an attribute of its group.")
    require_shape(str(path), tuple(shape))
    rows, columns = map(operator.index, shape)
    return by_column, (rows, columns), parts


def sound(matrix: Array | Sparse) -> Array | Sparse:
    """SciPy does not check the indices that it loads, and bad ones corrupt memory. Raises ValueError."""
    if hasattr(matrix, "indptr"):
        checked: Sparse = matrix
        checked.check_format()
        if np.any(np.diff(checked.indptr) < 0):  # which that check misses if the last offset is 0
            raise ValueError("the offsets of its sparse rows decrease")
    return matrix


def _is_sparse(item: Any) -> bool:
    return hasattr(item, "keys") and ("indptr" in item or "jc" in item)
