"""Binary matrix formats of other programs: MATLAB, HDF5 and PETSc."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_entries, require_shape
from dkf_mpi.formats.names import choose_name
from dkf_mpi.formats.netcdf import CF_ATTRIBUTES, Labelled, read_netcdf, unpacked

_PETSC_MATRIX, _PETSC_VECTOR = 1211216, 1211214  # the class numbers that start a file


def read_matlab(path: Path, wanted: Sequence[str]) -> Array | Sparse:
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    name = choose_name(path, shapes, wanted)
    require_shape(str(path), shapes[name])
    return scipy.io.loadmat(path, variable_names=[name])[name]


def read_hdf5(path: Path, wanted: Sequence[str]) -> Array | Sparse | Labelled:
    """A dataset, or a group that holds a sparse matrix as SciPy, AnnData or MATLAB 7.3 lay it out."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        names: list[str] = []

        def note(name: str, item: Any) -> None:
            if (
                not name.startswith("#")
                and not _is_sparse(item.parent)
                and (_is_sparse(item) or isinstance(item, h5py.Dataset))
            ):
                names.append(name)

        file.visititems(note)
        named = [name.strip("/") for name in wanted if name.strip("/") in names]
        if any("DIMENSION_LIST" in file[name].attrs for name in named[:1] or names):
            return read_netcdf(path, named[:1] or wanted, classic=False)
        item = file if _is_sparse(file) else file[choose_name(path, names, wanted)]
        if isinstance(item, h5py.Dataset):
            require_entries(str(path), item.size)
            if any(key in item.attrs for key in CF_ATTRIBUTES):
                return unpacked(np.asarray(item[()]), item.attrs)
            return item[()].T if "MATLAB_class" in item.attrs else item[()]
        for part in item.values():
            require_entries(str(path), getattr(part, "size", 0))
        if "jc" in item:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            parts = (item["data"][()], item["ir"][()]) if "data" in item else ([], [])
            return _checked(path, sp.csc_array, (*parts, item["jc"][()]), shape)
        facts = dict(item.attrs) | {key: item[key][()] for key in ("shape", "format") if key in item}
        by_column = any("csc" in str(facts.get(key, "")) for key in ("format", "encoding-type", "h5sparse_format"))
        stored = item["data"][()], item["indices"][()], item["indptr"][()]
        return _checked(
            path, sp.csc_array if by_column else sp.csr_array, stored, facts.get("h5sparse_shape", facts.get("shape"))
        )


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
    return isinstance(item, h5py.Group) and ("indptr" in item or "jc" in item)


def _checked(path: Path, kind: Any, parts: tuple[Any, ...], shape: Any) -> Sparse:
    if shape is None:
        raise InputError(f"{path}: the sparse matrix has no shape. Store one, as an attribute of its group.")
    require_shape(str(path), tuple(shape))
    matrix = kind(parts, shape=tuple(shape))
    matrix.check_format()
    return matrix
