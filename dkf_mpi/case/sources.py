"""Reads the values that case keys give or name, and remembers a digest of each."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Floats, Sparse, dense, entry_rows, first_true
from dkf_mpi.case.collective import CollectiveReading
from dkf_mpi.case.keys.schema import Tables
from dkf_mpi.case.labels.matrices import arranged, sides_of
from dkf_mpi.case.labels.roster import OPEN, Roster
from dkf_mpi.case.labels.tables import matrix_table, vector_table
from dkf_mpi.case.shares import file_share, handed_share, joined_digest, matrix_digest
from dkf_mpi.case.steps import Steps
from dkf_mpi.errors import InputError
from dkf_mpi.formats.detection import read_numbers
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.limits import require_entries
from dkf_mpi.formats.numbers import is_number
from dkf_mpi.formats.objects import as_array, as_pandas, as_sheet, read_object
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.operators import StoredMatrix
from dkf_mpi.parallel.handed import Handed
from dkf_mpi.parallel.indexed import is_small
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.spread import spread, spread_matrix
from dkf_mpi.parallel.team import Team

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


class OwnRows(NamedTuple):
    shape: tuple[int, int]
    rows: Sparse  # an even run


class Sources(CollectiveReading):
    def __init__(self, folder: Path, tables: Tables, warn: Callable[[str], None] = lambda warning: None) -> None:
        super().__init__()
        self.folder = folder
        self.options = TableOptions(**dict(tables))
        #: by key; equal numbers give an equal digest, whichever way they were stored
        self.digests: dict[str, str] = {}
        #: by key, what else a resumed run must find unchanged
        self.objects: dict[str, object] = {}
        self.warnings: list[str] = _Warnings(warn, self.steps)
        #: the values that have been taken as paths
        self.paths: set[str] = set()
        #: files of single steps, which are read more than once, as far as there is room
        self.kept: dict[tuple[str, str], Loaded] = {}
        self._room = _ROOM
        self._shapes: dict[str, tuple[int, ...]] = {}

    def share(self, key: str, value: object) -> Array | Sparse | None:
        """Collective. An even run of the rows of a large file or a PETSc object; None for what is read whole."""
        if not (isinstance(value, Handed) or (is_path(value) and not self._varies(value))):
            return None
        with self.collectively() as team:
            try:
                if isinstance(value, Handed):
                    return handed_share(team, value)
                return file_share(team, *self.located(key, value))
            except InputError as error:
                raise InputError(f"{key}: {error}") from None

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
        if isinstance(value, Handed):
            return self._whole(key, value)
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

    def _whole(self, key: str, value: Handed) -> Array | Sparse:
        own = self.share(key, value)
        with self.collectively() as team:
            return (sp.vstack if sp.issparse(own) else np.concatenate)(team.allgather(own))

    def _varies(self, value: object) -> bool:
        """A file may have braces in its own name."""
        return self.steps.varies(value) and (callable(value) or not os.path.lexists(self.path(value)))

    def _load_step(self, key: str, value: Any) -> Loaded:
        if callable(value):
            given = Handed.if_petsc(self.steps.called(key, value))
            if isinstance(given, Handed):
                return handed_share(Team.alone(), given)
            return read_object(self.name(key, value), given, _names_for(key))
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
        _require_finite(name, matrix, 0)
        self._remember(key, value, digest(np.array(matrix.shape), matrix.indptr, matrix.indices, matrix.data))
        return matrix

    def own_rows(self, key: str, value: object, rows: Roster, columns: Roster) -> OwnRows | None:
        """Collective. What `matrix` would give, in shares; None if it is to be read whole."""
        if (own := self.share(key, value)) is None:
            return None
        with self.collectively() as team:
            count = team.integer_sum(own.shape[0])
            if own.ndim != 2 or not count * own.shape[1]:
                return None
            own = sp.csr_array(own)
            own.sum_duplicates()
            own.eliminate_zeros()
            first = team.exclusive_scan(own.shape[0])
            with team.together():
                _require_finite(self.name(key, value), own, first)
            shape = count, own.shape[1]
            self._remember(key, value, matrix_digest(team, shape, own))
        for roster, size in zip((rows, columns), shape, strict=True):
            roster.size = size if roster.size == OPEN else roster.size
        return OwnRows(shape, own)

    def operator(self, key: str, value: object, rows: Roster, columns: Roster, defines: bool = False) -> StoredMatrix:
        """Collective. What `matrix` gives, but a large one stays spread."""
        if (own := self.own_rows(key, value, rows, columns)) is None:
            return StoredMatrix(self.matrix(key, value, rows, columns, defines))
        with self.collectively() as team:
            return StoredMatrix(spread_matrix(team, own.rows))

    def spread_vector(self, key: str, value: object, roster: Roster) -> Floats:
        """Collective. What `vector` gives, but a large one stays spread."""
        own = self.share(key, value)
        if own is not None and own.shape[1:] in ((), (1,)):
            own = np.ravel(dense(own))
            with self.collectively() as team:
                if team.integer_sum(len(own)) == roster.size and not team.any(not np.isfinite(own).all()):
                    self._remember(key, value, joined_digest(team, own))
                    return spread(team, own)
        whole = self.vector(key, value, roster)
        if not is_path(value) or not whole.strides[0] or is_small(whole.nbytes) or self._varies(value):
            return whole
        with self.collectively() as team:
            return spread(team, whole[even_runs(team, len(whole)).owned])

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


def _require_finite(name: str, rows: Sparse, first: int) -> None:
    if (bad := first_true(~np.isfinite(rows.data))) is not None:
        place = f"row {first + entry_rows(rows)[bad]}, column {rows.indices[bad]}"
        raise InputError(f"{name}: {rows.data[bad]} at {place}. Every entry must be finite.")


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
