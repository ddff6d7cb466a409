"""Arrays and matrices that work out or fetch their rows when they are indexed. Nothing here is collective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from dkf_mpi.arrays import Array, Flags, Ints, Sparse, distinct, with_columns

#: bytes up to which every rank simply reads and holds the whole of a file or an array
SMALL = 2**20


def is_small(size: float) -> bool:
    return size <= SMALL


class Indexed(NDArrayOperatorsMixin, ABC):
    """Stands in for an array. An index on the first axis costs only those rows; any other use takes the whole."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def once(self, rows: Ints) -> Array:
        """Rows that will not be asked for again, as those of a slice are taken to be."""

    def _often(self, rows: Ints) -> Array:
        return self.once(rows)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> Array:
        first, *rest = index if isinstance(index, tuple) else (index,)
        rows = _as_rows(first, len(self))
        found = (self.once if isinstance(first, slice) else self._often)(rows.ravel())
        return found.reshape(rows.shape + self.shape[1:])[(*[slice(None)] * rows.ndim, *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return getattr(function, method)(*(x[:] if isinstance(x, Indexed) else x for x in inputs), **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[:], name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)


def _as_rows(index: Any, count: int) -> Ints:
    if isinstance(index, slice):
        return np.arange(*index.indices(count))
    rows = np.asarray(index)
    if rows.dtype == bool:
        return np.flatnonzero(rows)
    rows = rows.astype(np.int64, copy=False)
    return rows + count * (rows < 0) if rows.min(initial=0) < 0 else rows


def once(array: Array, rows: Ints) -> Array:
    """Some rows of any array, without keeping a copy."""
    return array.once(rows) if isinstance(array, Indexed) else array[rows]


class _Computed(Indexed):
    def __init__(self, count: int, compute: Callable[[Ints], Array]) -> None:
        none = compute(np.zeros(0, np.int64))
        self.shape = (count, *none.shape[1:])
        self.dtype = none.dtype
        self._compute = compute

    def once(self, rows: Ints) -> Array:
        return self._compute(rows)


def computed(count: int, compute: Callable[[Ints], Array]) -> Any:
    """The array whose rows this function gives. A small one is worked out at once."""
    return compute(np.arange(count)) if is_small(8 * count) else _Computed(count, compute)


def joined(arrays: Sequence[Array]) -> Any:
    """Vectors of one length, end to end."""

    def compute(index: Ints) -> Array:
        which, rows = np.divmod(index, len(arrays[0]))
        found = np.empty(len(index), arrays[0].dtype)
        for number, array in enumerate(arrays):
            found[which == number] = array[rows[which == number]]
        return found

    return arrays[0] if len(arrays) == 1 else computed(len(arrays) * len(arrays[0]), compute)


def zero_but_at(count: int, places: Ints, values: Array) -> Any:
    """An array with these values at these sorted places."""
    padded = np.append(values, np.zeros(1, values.dtype))

    def compute(rows: Ints) -> Array:
        at, found = located(places, rows)
        return padded[np.where(found, at, -1)]

    return computed(count, compute)


def located(known: Ints, wanted: Ints) -> tuple[Ints, Flags]:
    """Where items stand in a sorted list, and whether they do."""
    at = np.searchsorted(known, wanted)
    return at, known[np.minimum(at, len(known) - 1)] == wanted if len(known) else np.zeros(len(wanted), bool)


class KeptRows:
    """A sparse matrix whose rows are made when they are first asked for. Asking for many at once is far cheaper."""

    def __init__(self, shape: tuple[int, int], make: Callable[[Ints], Sparse]) -> None:
        """`make` gets distinct rows in rising order."""
        self.shape = shape
        self._make = make
        self._known = np.zeros(0, np.int64)
        self._rows: Sparse = None

    def __getitem__(self, index: Ints | slice) -> Sparse:
        if isinstance(index, slice):
            return self._make(_as_rows(index, self.shape[0]))
        at, found = located(self._known, index)
        if self._rows is None or not found.all():
            self._add(distinct(index[~found]))
            at = np.searchsorted(self._known, index)
        return self._rows[at]

    def _add(self, index: Ints) -> None:
        rows = self._make(index)
        self._known = np.concatenate([self._known, index])
        if self._rows is not None:
            order = np.argsort(self._known, kind="stable")
            self._known = self._known[order]
            rows = sp.vstack([self._rows, rows], format="csr")[order]
        self._rows = with_columns(rows, rows.indices, self.shape[1])
