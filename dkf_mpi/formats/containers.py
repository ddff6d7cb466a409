"""Binary matrix formats of other programs: MATLAB, HDF5 and PETSc."""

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

_PETSC_MATRIX, _PETSC_VECTOR = 1211216, 1211214  # the class numbers that start a file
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
        names: list[str] = []

        def note(name: str, item: Any) -> None:
            inside = name.startswith("#") or _is_sparse(item.parent)
            if not inside and (_is_sparse(item) or isinstance(item, h5py.Dataset)):
                names.append(name)

        file.visititems(note)
        named = [name.strip("/") for name in wanted if name.strip("/") in names][:1]
        if not any(_NETCDF_MARKS & file[name].attrs.keys() for name in named or names):
            item = file if _is_sparse(file) else file[choose_name(path, names, wanted)]
            return _read_dataset(path, item) if isinstance(item, h5py.Dataset) else _read_group(path, item)
    return read_netcdf(path, [*named, *wanted[1:]] if named else wanted, places)


def _read_dataset(path: Path, item: Any) -> Array:
    require_entries(str(path), item.size)
    values = np.asarray(item[()])
    if any(key in item.attrs for key in CF_ATTRIBUTES):
        return unpacked(values, item.attrs)
    return values.T if "MATLAB_class" in item.attrs else values


def _read_group(path: Path, item: Any) -> Sparse:
    for part in item.values():
        require_entries(str(path), getattr(part, "size", 0))
    if "jc" in item:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        parts = (item["data"][()], item["ir"][()]) if "data" in item else ([], [])
        return _checked(path, sp.csc_array, (*parts, item["jc"][()]), shape)
    facts = dict(item.attrs) | {key: item[key][()] for key in ("shape", "format") if key in item}
    by_column = any("csc" in str(facts.get(key, "")) for key in ("format", "encoding-type", "h5sparse_format"))
    stored = item["data"][()], item["indices"][()], item["indptr"][()]
    kind = sp.csc_array if by_column else sp.csr_array
    return _checked(path, kind, stored, facts.get("h5sparse_shape", facts.get("shape")))


def sound(matrix: Array | Sparse) -> Array | Sparse:
    """SciPy does not check the indices that it loads, and bad ones corrupt memory. Raises ValueError."""
    if hasattr(matrix, "indptr"):
        checked: Sparse = matrix
        checked.check_format()
        if np.any(np.diff(checked.indptr) < 0):  # which that check misses if the last offset is 0
            raise ValueError("the offsets of its sparse rows decrease")
    return matrix


def petsc_integer(start: bytes) -> np.dtype | None:
    """The type of the file's integers, if it is a PETSc matrix or vector."""
    widths = (w for w in (4, 8) if int.from_bytes(start[:w], "big") in (_PETSC_MATRIX, _PETSC_VECTOR))
    return next((np.dtype(f">i{width}") for width in widths), None)


def read_petsc(path: Path, integer: np.dtype) -> Array | Sparse:
    """As MatView and VecView write them, for real numbers in double precision."""
    data = np.memmap(path, np.uint8, "r")
    position = 0

    def take(kind: Any, count: int) -> Array:
        nonlocal position
        start = position
        position = position + int(count) * np.dtype(kind).itemsize
        if not start <= position <= len(data):
            raise EOFError("it ends before its entries do")
        return np.frombuffer(data[start:position], kind).astype(np.dtype(kind).newbyteorder("="))

    kind, rows = take(integer, 2)
    if kind == _PETSC_VECTOR:
        result = take(">f8", rows)
    else:
        columns, entries = take(integer, 2)
        if entries == -1:
            result = take(">f8", int(rows) * int(columns)).reshape(rows, columns)
        else:
            starts = np.concatenate([[0], np.cumsum(take(integer, rows))])
            indices = take(integer, entries)
            result = _checked(path, sp.csr_array, (take(">f8", entries), indices, starts), (rows, columns))
    if position != len(data):
        raise InputError(f"{path}: it holds complex numbers or several objects. Write one real matrix to a file.")
    return result


def _is_sparse(item: Any) -> bool:
    return hasattr(item, "keys") and ("indptr" in item or "jc" in item)


def _checked(path: Path, kind: Any, parts: tuple[Any, ...], shape: Any) -> Sparse:
    if shape is None:
        raise InputError(f"{path}: the sparse matrix has no shape. Store one, as an attribute of its group.")
    require_shape(str(path), tuple(shape))
    return sound(kind(parts, shape=tuple(shape)))
