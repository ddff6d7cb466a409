"""Array types, and index helpers whose cost does not depend on the global size."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array; SciPy ships no type information


def dense(array: Array | Sparse) -> Array:
    return array.toarray() if sp.issparse(array) else array  # type: ignore[union-attr]


def distinct(index: Ints) -> Ints:
    """The sorted distinct values. A stable sort is linear on nearly sorted runs; np.unique is not."""
    ordered = np.sort(index, axis=None, kind="stable").astype(np.int64, copy=False)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def with_columns(matrix: Sparse, columns: Ints, count: int) -> Sparse:
    """The same entries under new column numbers."""
    kind = np.int32 if max(count, matrix.nnz) < 2**31 else np.int64
    parts = matrix.data.copy(), columns.astype(kind), matrix.indptr.astype(kind)
    return sp.csr_array(parts, shape=(matrix.shape[0], count))


def compress_columns(matrix: Sparse) -> tuple[Sparse, Ints]:
    """The matrix without its empty columns, and the numbers of those that remain."""
    columns = distinct(matrix.indices)
    return with_columns(matrix, np.searchsorted(columns, matrix.indices), len(columns)), columns


def restricted(rows: Sparse, columns: Ints) -> Sparse:
    """The given sorted columns, renumbered, with no table as long as a global row."""
    at = np.minimum(np.searchsorted(columns, rows.indices), len(columns) - 1)
    kept = columns[at] == rows.indices if len(columns) else np.zeros(rows.nnz, bool)
    starts = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    inside = sp.csr_array((rows.data[kept], at[kept], starts), shape=(rows.shape[0], len(columns)))
    return with_columns(inside, inside.indices, len(columns))


def pattern(matrix: Sparse) -> Sparse:
    """True at every stored entry, explicit zeros included."""
    parts = np.ones(matrix.nnz, bool), matrix.indices.copy(), matrix.indptr.copy()
    return sp.csr_array(parts, shape=matrix.shape)


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def members(labels: Ints, count: int) -> Sparse:
    """A pattern with a row for each label, holding the positions that carry it."""
    positions = np.arange(len(labels))
    return sp.csr_array((np.ones(len(labels), bool), (labels, positions)), shape=(count, len(labels)))


def row_indices(matrix: Sparse, row: int) -> Ints:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


def offsets(sizes: Array) -> Ints:
    """Where each of several consecutive pieces starts, then where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def spans(starts: Ints, ends: Ints) -> Ints:
    """The ranges between these limits, one after another."""
    sizes = ends - starts
    return np.arange(sizes.sum()) + np.repeat(starts - offsets(sizes)[:-1], sizes)


def pairs_in_rows(matrix: Sparse, entries: Ints) -> tuple[Ints, Ints]:
    """Each of these stored entries beside every entry of its row, itself included."""
    rows = entry_rows(matrix)[entries]
    starts = matrix.indptr[rows]
    ends = matrix.indptr[rows + 1]
    return np.repeat(entries, ends - starts), spans(starts, ends)


def as_slice(index: Ints) -> slice | Ints:
    """A slice in place of a consecutive index, since slices copy at memory speed."""
    if len(index) and index[-1] - index[0] == len(index) - 1 and np.all(np.diff(index) == 1):
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def pieces(count: int, size: int) -> Iterator[slice]:
    """Slices of at most `size` that cover range(count), to bound temporary arrays."""
    size = max(size, 1)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def listing(numbers: Array, limit: int = 6) -> str:
    """The first few numbers, for a message."""
    shown = ", ".join(str(number) for number in numbers[:limit])
    return shown if len(numbers) <= limit else f"{shown} and {len(numbers) - limit} more"


def first_true(flags: ArrayLike) -> int | None:
    """The flat position of the first set flag, if there is one."""
    return int(np.argmax(flags)) if np.any(flags) else None
