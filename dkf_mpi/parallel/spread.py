"""Arrays and sparse matrices of which each rank holds a run of rows, and copies of those that it has asked for.

Making one is collective. Indexing one is not, so the code that reads them need not know that they are spread.
"""

import weakref
from typing import Any

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Ints, Sparse, distinct, offsets, spans
from dkf_mpi.parallel.indexed import Indexed, KeptRows, is_small, located
from dkf_mpi.parallel.team import Team
from dkf_mpi.parallel.window import Exposed, Unsupported, Window

_MOST_FETCHES = 4000  # after which a rank that keeps coming back for a few rows takes them all


class Spread(Indexed):
    def __init__(self, team: Team, part: Array) -> None:
        self._window = Window(team, part)
        self.shape = (int(self._window.bounds[-1]), *part.shape[1:])
        self.dtype = part.dtype
        self._known = np.zeros(0, np.int64)
        self._kept = np.zeros((0, *part.shape[1:]), part.dtype)
        self._fetches = 0

    def once(self, rows: Ints) -> Array:
        if np.all(np.diff(rows) > 0):
            return self._window.read(rows)
        wanted = distinct(rows)
        return self._window.read(wanted)[np.searchsorted(wanted, rows)]

    def _often(self, rows: Ints) -> Array:
        at, found = located(self._known, rows)
        if found.all():
            return self._kept[at]
        self._fetches += 1
        new = distinct(rows[~found])
        if self._fetches == _MOST_FETCHES:
            new = np.setdiff1d(np.arange(len(self)), self._known, assume_unique=True)
        places = np.searchsorted(self._known, new)
        self._kept = np.insert(self._kept, places, self._window.read(new), axis=0)
        self._known = np.insert(self._known, places, new)
        return self._kept[np.searchsorted(self._known, rows)]


class SpreadMatrix(KeptRows):
    def __init__(self, team: Team, own: Sparse) -> None:
        starts = team.exclusive_scan(own.nnz) + own.indptr.astype(np.int64)
        extents = Spread(team, np.column_stack([starts[:-1], starts[1:]]))
        indices = Spread(team, own.indices.astype(np.int32 if own.shape[1] < 2**31 else np.int64))
        data = None if own.dtype == bool else Spread(team, own.data)
        self.nnz = len(indices)
        columns = own.shape[1]

        def fetch(rows: Ints) -> Sparse:
            first, last = extents.once(rows).T
            entries = spans(first, last)
            values = np.ones(len(entries), bool) if data is None else data.once(entries)
            return sp.csr_array((values, indices.once(entries), offsets(last - first)), shape=(len(rows), columns))

        super().__init__((len(extents), columns), fetch)


def spread(team: Team, part: Array) -> Any:
    """The ranks' parts joined in rank order. A small array is simply given to all."""
    if team.size == 1:
        return part
    made = _made(team, part.nbytes, Spread, part)
    return np.concatenate(team.allgather(part)) if made is None else made


def spread_matrix(team: Team, own: Sparse) -> Any:
    """The same for the ranks' runs of rows. A boolean matrix is a pattern, true at every stored entry."""
    if team.size == 1:
        return own
    made = _made(team, 8 * (own.nnz + own.shape[0]), SpreadMatrix, own)
    return sp.vstack(team.allgather(own), format="csr") if made is None else made


def _made(team: Team, size: int, kind: Any, own: Any) -> Any:
    exposed = Exposed.of(team)
    if exposed.refused or is_small(team.integer_sum(size)):
        return None
    try:
        made = kind(team, own)
    except Unsupported as error:
        team.warn(f"this MPI has no one-sided communication ({error}), so every rank holds the whole model")
        exposed.refused = True
        return None
    exposed.keepers.append(weakref.ref(made))
    return made


def fetch_ahead(team: Team, count: int, rows: Ints | None = None) -> None:
    """Collective. Fetches these rows, or all, of everything spread that has so many, while their owners are at hand."""
    for keeper in Exposed.of(team).keepers:
        if (each := keeper()) is not None and each.shape[0] == count:
            each[np.arange(count) if rows is None else rows]
    team.any(False)
