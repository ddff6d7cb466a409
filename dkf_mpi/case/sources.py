"""Reads the values that case keys give or name, and remembers a digest of each."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Floats, Sparse, dense, entry_rows, first_true
from dkf_mpi.case.keys.schema import Tables
from dkf_mpi.case.labels.matrices import arranged, sides_of
from dkf_mpi.case.labels.roster import OPEN, Roster
from dkf_mpi.case.labels.tables import matrix_table, vector_table
from dkf_mpi.case.steps import Steps
from dkf_mpi.errors import InputError
from dkf_mpi.formats.detection import read_numbers
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.limits import require_entries
from dkf_mpi.formats.numbers import is_number
from dkf_mpi.formats.objects import as_array, as_pandas, as_sheet, read_object
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.sheets import Sheet

Loaded: TypeAlias = Array | Sparse | Sheet | Labelled
_ROOM = 2**27  # bytes


def digest(*arrays: Array) -> str:
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8").data)
    return state.hexdigest()[:16]


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


class _Warnings(list[str]):
    """Passes each on as it is added, so that neither a long read nor an error after it holds it back."""

    def __init__(self, warn: Callable[[str], None], steps: Steps) -> None:
        self._warn = warn
        self._steps = steps

    def append(self, warning: str) -> None:
        if not (self._steps.current or warning in self):  # each step would repeat it
            super().append(warning)
            self._warn(warning)

    def extend(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.append(warning)

    def __iadd__(self, warnings: Iterable[str]) -> Self:  # type: ignore[override,misc]
        self.extend(warnings)
        return self


class Sources:
    def __init__(self, folder: Path, tables: Tables, warn: Callable[[str], None] = lambda warning: None) -> None:
        self.folder = folder
        self.options = TableOptions(**dict(tables))
        #: by key; equal numbers give an equal digest, whichever way they were stored
        self.digests: dict[str, str] = {}
        #: by key, what else a resumed run must find unchanged
        self.objects: dict[str, object] = {}
        self.steps = Steps()
        self.warnings: list[str] = _Warnings(warn, self.steps)
        #: the values that have been taken as paths
        self.paths: set[str] = set()
        #: files of single steps, which are read more than once, as far as there is room
        self.kept: dict[tuple[str, str], Loaded] = {}
        self._room = _ROOM
        self._shapes: dict[str, tuple[int, ...]] = {}

    def name(self, key: str, value: object) -> str:
        """How a message refers to the value."""
        if self._varies(value):
            return (
                f"{key} (for k = {self.steps.current})" if callable(value) else self.name(key, self.steps.file(value))
            )
        return f"{key} ({self.path(value)})" if is_path(value) else key

    def path(self, value: Any) -> Path:
        self.paths.add(os.fspath(value))
        path = self.folder / Path(value).expanduser()
        tidied = self.folder / Path(os.fspath(value).strip().replace("\\", "/")).expanduser()  # as typed on Windows
        return tidied if tidied != path and not os.path.lexists(path) else path

    def roster(self, items: str, size: int = OPEN) -> Roster:
        return Roster(items, size, self.warnings)

    def load(self, key: str, value: object) -> Array | Sparse | Sheet:
        """The numbers as they were stored, not yet checked for NaN."""
        loaded = self.load_labelled(key, value)
        return loaded.values if isinstance(loaded, Labelled) else loaded

    def load_labelled(self, key: str, value: object, places: bool = False) -> Loaded:
        """With `places`, a netCDF file or an xarray object gives the coordinates that it describes."""
        name = self.name(key, value)
        if self._varies(value):
            return self._load_step(key, value)
        if not is_path(value):
            loaded = read_object(name, value, _names_for(key), places)
        else:
            try:
                path, wanted = self.located(key, value)
                loaded = read_numbers(path, self.options, wanted, places)
            except InputError as error:
                hint = " Write a number without quotes." * is_number(str(value))
                raise InputError(f"{key}: {error}{hint}") from None
        if isinstance(loaded, Labelled):
            return replace(loaded, values=as_array(name, loaded.values))
        return as_array(name, loaded) if is_path(value) and not isinstance(loaded, Sheet) else loaded

    def located(self, key: str, value: object) -> tuple[Path, list[str]]:
        """FILE:NAME picks an array; without a name, the key's own serves, or the file's only one."""
        path = self.path(value)
        file, colon, name = str(path).rpartition(":")
        if colon and not path.exists() and Path(file).is_file():
            return Path(file), [name]
        return path, _names_for(key)

    def stamp(self, key: str, digest: str) -> None:
        """For a key that changes, the digest of its numbers at the current step."""
        self.steps.note({key: digest})
        self.digests.setdefault(key, "for each step")

    def _varies(self, value: object) -> bool:
        """A file may have braces in its own name."""
        return self.steps.varies(value) and (callable(value) or not os.path.lexists(self.path(value)))

    def _load_step(self, key: str, value: Any) -> Loaded:
        if callable(value):
            return read_object(self.name(key, value), self.steps.called(key, value), _names_for(key))
        file = self.steps.file(value)
        if (loaded := self.kept.get((key, file))) is None:
            loaded = self.load_labelled(key, file)
            if sp.issparse(loaded) and (size := 2 * loaded.data.nbytes) < self._room:  # type: ignore[union-attr]
                self.kept[key, file] = loaded
                self._room -= size
        return loaded

    def _require_first_shape(self, key: str, value: object, shape: tuple[int, ...]) -> None:
        if self._varies(value) and shape != (first := self._shapes.setdefault(key, shape)):
            found, wanted = (" × ".join(map(str, each)) for each in (shape, first))
            raise InputError(f"{self.name(key, value)}: it is {found}, but that of step 0 is {wanted}. Keep one shape.")

    def _remember(self, key: str, value: object, digest: str) -> None:
        if self._varies(value):
            self.stamp(key, digest)
        elif not self.steps.current:  # or it comes from a key that has its stamp
            self.digests[key] = digest

    def matrix(self, key: str, value: object, rows: Roster, columns: Roster, defines: bool = False) -> Sparse:
        """In the rosters' orders; the caller checks the shape. With `defines`, its rows may name the items."""
        given = self.load_labelled(key, value)
        name = self.name(key, value)
        given = matrix_table(given) if isinstance(given, Sheet) else given
        given = given if isinstance(given, Labelled) else Labelled(given)
        self._require_first_shape(key, value, given.values.shape)
        sides = sides_of(name, given, rows, columns)
        labels = given.along(*sides.rows), given.along(*sides.columns)
        values = given.values
        if sides != ((0,), (1,)):
            values = np.transpose(dense(values), sides.rows + sides.columns).reshape(labels[0].size, -1)
        matrix = arranged(name, sp.csr_array(values.astype(float)), labels, (rows, columns), defines)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if (bad := first_true(~np.isfinite(matrix.data))) is not None:
            place = f"row {entry_rows(matrix)[bad]}, column {matrix.indices[bad]}"
            raise InputError(f"{name}: {matrix.data[bad]} at {place}. Every entry must be finite.")
        self._remember(key, value, digest(np.array(matrix.shape), matrix.indptr, matrix.indices, matrix.data))
        return matrix

    def vector(self, key: str, value: object, roster: Roster) -> Floats:
        """A finite number for each item. One number stands for all, at no cost in memory."""
        name = self.name(key, value)
        given = self._load_vector(key, value, roster.size)
        require_entries(name, math.prod(given.values.shape))
        array = np.asarray(dense(given.values), float)
        if array.ndim:
            order = roster.order(name, given.along(*range(array.ndim)), spare=True) if array.size else None
            array = _in_stored_order(name, array, roster) if order is None else array.ravel()[order]
        if (bad := first_true(~np.isfinite(array))) is not None:
            raise InputError(f"{name}: {array.flat[bad]} at index {bad}. It must be finite.")
        if array.ndim or self._varies(value):
            self._remember(key, value, digest(array))
        else:
            self.objects[key] = float(array)  # the key may only name a file
        return array if array.ndim else np.broadcast_to(array, roster.size)

    def _load_vector(self, key: str, value: object, size: int) -> Labelled:
        given = self.load_labelled(key, value)
        frame = as_pandas(key, value)
        named_columns = frame is not None and frame.ndim == 2 and frame.columns.dtype.kind == "O"
        if isinstance(given, Labelled) and named_columns and min(frame.shape) > 1:  # such as x, mean and variance
            given = as_sheet(key, frame, with_index=not given.axes[0].heading)
        if isinstance(given, Sheet):
            return vector_table(given, key.rpartition(".")[2], size)
        return given if isinstance(given, Labelled) else Labelled(given)


def _names_for(key: str) -> list[str]:
    """Of the arrays in a file, those that serve a key."""
    own = key.rpartition(".")[2]
    return [own, *["C"] * (own == "H"), ""]


def _in_stored_order(name: str, array: Floats, roster: Roster) -> Floats:
    """Flat, or in the shape of the grid."""
    grid = roster.sites.geometry.lattice if roster.sites and roster.sites.are_states else None
    if array.size == roster.size == max(array.shape):
        return array.ravel()
    if grid is not None and np.squeeze(array).shape == tuple(count for count in grid.shape if count > 1):
        return array.ravel()[grid.cells(np.arange(roster.size))]
    found = " × ".join(map(str, array.shape))
    raise InputError(f"{name}: {found} values for {roster.size} {roster.items}. Give one each, or a single number.")
