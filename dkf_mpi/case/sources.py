"""Reads the values that case keys give or name, and remembers a digest of each."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Floats, Sparse, dense, entry_rows, first_true
from dkf_mpi.case.keys.schema import Tables
from dkf_mpi.errors import InputError
from dkf_mpi.formats.detection import read_numbers
from dkf_mpi.formats.netcdf import Labelled
from dkf_mpi.formats.numbers import is_number
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.sheets import Sheet


def digest(*arrays: Array) -> str:
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8").data)
    return state.hexdigest()[:16]


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


class Sources:
    def __init__(self, folder: Path, tables: Tables) -> None:
        self.folder = folder
        self.options = TableOptions(**dict(tables))
        #: by key; equal numbers give an equal digest, whichever way they were stored
        self.digests: dict[str, str] = {}
        self.warnings: list[str] = []
        #: the values that have been taken as paths
        self.paths: set[str] = set()

    def name(self, key: str, value: object) -> str:
        """How a message refers to the value."""
        return f"{key} ({self.path(value)})" if is_path(value) else key

    def path(self, value: Any) -> Path:
        self.paths.add(os.fspath(value))
        path = self.folder / Path(value).expanduser()
        tidied = self.folder / Path(os.fspath(value).strip().replace("\\", "/")).expanduser()  # as typed on Windows
        return tidied if tidied != path and not os.path.lexists(path) else path

    def load(self, key: str, value: object) -> Array | Sparse | Sheet:
        """The numbers as they were stored, not yet checked for NaN."""
        loaded = self.load_labelled(key, value)
        return loaded.values if isinstance(loaded, Labelled) else loaded

    def load_labelled(self, key: str, value: object) -> Array | Sparse | Sheet | Labelled:
        name = self.name(key, value)
        if is_path(value):
            try:
                value = self._read(key, self.path(value))
            except InputError as error:
                hint = " Write a number without quotes." * is_number(str(value))
                raise InputError(f"{key}: {error}{hint}") from None
        if isinstance(value, Sheet) or (isinstance(value, Labelled) and value.values.dtype.kind in "biuf"):
            return value
        value = value.values if isinstance(value, Labelled) else value
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        try:
            array: Any = value if sp.issparse(value) or isinstance(value, np.memmap) else np.asarray(value)
        except ValueError:
            raise InputError(f"{name}: the rows differ in length. Give each the same number of entries.") from None
        if array.dtype.kind not in "biuf" or isinstance(value, bool):
            raise InputError(f"{name}: {_first_non_number(value)}. Give real numbers, or a file's name.")
        return array

    def _read(self, key: str, path: Path) -> Array | Sparse | Sheet | Labelled:
        """FILE:NAME picks an array; without a name, the key's own serves, or the file's only one."""
        file, colon, name = str(path).rpartition(":")
        if colon and not path.exists() and Path(file).is_file():
            return read_numbers(Path(file), self.options, [name])
        own = key.rpartition(".")[2]
        return read_numbers(path, self.options, [own, *["C"] * (own == "H"), ""])

    def matrix(self, key: str, value: object, vector_is_column: bool = False) -> Sparse:
        loaded = self.load(key, value)
        name = self.name(key, value)
        if isinstance(loaded, Sheet):
            loaded = loaded.complete_numbers()
        if loaded.ndim > 2 or 0 in loaded.shape:
            raise InputError(f"{name}: expected a matrix, but the shape is {loaded.shape}. Give a list of rows.")
        if loaded.ndim < 2:
            loaded = loaded.reshape((-1, 1) if vector_is_column else (1, -1))
        matrix = sp.csr_array(loaded.astype(float))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if (bad := first_true(~np.isfinite(matrix.data))) is not None:
            place = f"row {entry_rows(matrix)[bad]}, column {matrix.indices[bad]}"
            raise InputError(f"{name}: {matrix.data[bad]} at {place}. Every entry must be finite.")
        self.digests[key] = digest(np.array(matrix.shape), matrix.indptr, matrix.indices, matrix.data)
        return matrix

    def array(self, key: str, value: object, size: int) -> Floats:
        """Finite numbers of any shape. A table with `size` rows and two columns has ids in the first."""
        loaded = self.load(key, value)
        if isinstance(loaded, Sheet):
            has_ids = loaded.width == 2 and sum(1 for _ in loaded.rows()) == size
            loaded = loaded.complete_numbers(skipped=[0] * has_ids)
        array = np.asarray(dense(loaded), float)
        if (bad := first_true(~np.isfinite(array))) is not None:
            raise InputError(f"{self.name(key, value)}: {array.flat[bad]} at index {bad}. It must be finite.")
        if array.ndim:
            self.digests[key] = digest(array)
        return array

    def vector(self, key: str, value: object, size: int, items: str, shape: tuple[int, ...] = ()) -> Floats:
        """A number for each item, flat or in the given shape. One number stands for all, at no cost in memory."""
        array = self.array(key, value, size)
        if array.ndim == 0:
            return np.broadcast_to(array, size)
        if array.size != size or (max(array.shape) != size and array.shape != shape):
            found = " × ".join(map(str, array.shape))
            raise InputError(
                f"{self.name(key, value)}: {found} values for {size} {items}. Give one each, or a single number."
            )
        return array.ravel()


def _first_non_number(value: object, place: str = "") -> str:
    if isinstance(value, list):
        faults = (_first_non_number(item, f"{place}[{i}]") for i, item in enumerate(value))
        return next((fault for fault in faults if fault), "")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return ""
    what = f"an array of {value.dtype}" if hasattr(value, "dtype") else f"{value!r:.40}"
    return f"{what}{f' at {place}' if place else ''} is not a real number"
