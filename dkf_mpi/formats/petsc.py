"""PETSc's binary files, as MatView and VecView write them for real numbers in double precision."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.formats.apart import damaged
from dkf_mpi.formats.limits import require_shape
from dkf_mpi.formats.parts import Entries, MatrixPart, Part

_MATRIX, _VECTOR = 1211216, 1211214  # the class numbers that start a file
_REAL = np.dtype(">f8")
_DENSE = -1  # in place of the number of entries


def petsc_integer(start: bytes) -> np.dtype | None:
    """The type of the file's integers, if it is a PETSc matrix or vector."""
    widths = (w for w in (4, 8) if int.from_bytes(start[:w], "big") in (_MATRIX, _VECTOR))
    return next((np.dtype(f">i{width}") for width in widths), None)


def read_petsc(path: Path, integer: np.dtype) -> Array | Sparse:
    found = read_petsc_part(path, integer, Part(0, 1))
    if not isinstance(found, MatrixPart):
        return found
    rows, columns, values = found.entries(0, found.stored)
    return sp.csr_array((values, (rows, columns)), shape=found.shape)


def read_petsc_part(path: Path, integer: np.dtype, part: Part) -> Array | MatrixPart:
    """A run of the rows."""
    width = integer.itemsize
    kind, rows = _read(path, 0, integer, slice(0, 2)).tolist()
    columns, count = (1, _DENSE) if kind == _VECTOR else _read(path, 0, integer, slice(2, 4)).tolist()
    start = width * (2 if kind == _VECTOR else 4)
    if min(rows, columns, count + 1) < 0:
        raise damaged(path, "a size is negative")
    own = part.of(rows)
    if count == _DENSE:
        _require_size(path, start + 8 * rows * columns)
        values = _read(path, start, _REAL, slice(own.start * columns, own.stop * columns))
        return values if kind == _VECTOR else values.reshape(own.stop - own.start, columns)
    _require_size(path, start + width * (rows + count) + 8 * count)
    require_shape(str(path), (rows, columns))
    lengths = _read(path, start, integer, own)

    def entries(before: int, total: int) -> Entries:
        if total != count or before < 0 or np.any(lengths < 0):
            raise damaged(path, "the lengths of its rows do not add up")
        stored = slice(before, before + int(lengths.sum()))
        indices = _read(path, start + width * rows, integer, stored)
        if np.any((indices < 0) | (indices >= columns)):
            raise damaged(path, "an entry lies outside the matrix")
        values = _read(path, start + width * (rows + count), _REAL, stored)
        return Entries(np.repeat(np.arange(own.start, own.stop), lengths), indices, values)

    return MatrixPart((rows, columns), int(lengths.sum()), entries)


def _require_size(path: Path, size: int) -> None:
    if path.stat().st_size < size:
        raise damaged(path, "it ends before its entries do")
    if path.stat().st_size > size:
        raise InputError(f"{path}: it holds complex numbers or several objects. Write one real matrix to a file.")


def _read(path: Path, start: int, kind: np.dtype, items: slice) -> Array:
    found = np.fromfile(path, kind, items.stop - items.start, offset=start + items.start * kind.itemsize)
    if len(found) < items.stop - items.start:
        raise damaged(path, "it ends before its entries do")
    return found.astype(kind.newbyteorder("="))
