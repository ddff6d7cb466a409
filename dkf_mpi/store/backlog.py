"""Turns many small writes of many ranks into a few large ones, as a parallel file system needs.

This is two-phase I/O: the small ones wait in memory, and then each stripe of a dataset goes to one rank to write.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.parallel.team import Team

STRIPE = 2**22  # bytes
_BOOKKEEPING = 200  # bytes that a waiting piece takes beside its numbers

#: For a dataset and the number of a stripe, the pieces in it with their starts, oldest first.
Stripes: TypeAlias = dict[tuple[str, int], list[tuple[int, Array]]]


class Backlog:
    def __init__(self, team: Team, write: Callable[[str, int, Array], None]) -> None:
        """`write` takes a dataset's name, a start in items, and a flat array."""
        self._team = team
        self._write = write
        self._waiting: Stripes = defaultdict(list)
        self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes >= STRIPE

    def add(self, name: str, start: int, values: Array) -> None:
        """Not collective. Two writes to one place must have the same values, or a `clear` between them."""
        if values.nbytes >= STRIPE // 2:
            self._write(name, start, values)
            return
        items = STRIPE // values.itemsize
        while len(values):
            piece, values = np.split(values, [items - start % items])
            self._waiting[name, start // items].append((start, piece.copy()))
            self._bytes += piece.nbytes + _BOOKKEEPING
            start += len(piece)
        if self._bytes >= 4 * STRIPE:  # the pieces of one long row, which join up without the other ranks
            self._write_joined([self._taken()])

    def clear(self) -> None:
        """Collective."""
        team = self._team
        letters: dict[int, Stripes] = defaultdict(dict)
        for (name, stripe), pieces in self._taken().items():
            letters[(zlib.crc32(name.encode()) + stripe) % team.size][name, stripe] = pieces
        own = letters.pop(team.rank, {})
        received = team.sparse_all_to_all(letters)
        with team.together():
            self._write_joined([own, *received.values()])

    def _taken(self) -> Stripes:
        waiting = self._waiting
        self._waiting = defaultdict(list)
        self._bytes = 0
        return waiting

    def _write_joined(self, shares: Iterable[Stripes]) -> None:
        stripes: Stripes = defaultdict(list)
        for share in shares:
            for key, pieces in share.items():
                stripes[key] += pieces
        for (name, _), pieces in sorted(stripes.items()):
            for start, values in _joined(pieces):
                self._write(name, start, values)


def _joined(pieces: list[tuple[int, Array]]) -> list[tuple[int, Array]]:
    """The fewest runs that hold the pieces."""
    first = min(start for start, _ in pieces)
    span = np.empty(max(start + len(piece) for start, piece in pieces) - first, pieces[0][1].dtype)
    given = np.zeros(len(span), bool)
    for start, piece in pieces:
        place = slice(start - first, start - first + len(piece))
        span[place] = piece
        given[place] = True
    edges = np.flatnonzero(np.diff(given, prepend=False, append=False)).reshape(-1, 2)
    return [(first + start, span[start:stop]) for start, stop in edges.tolist()]
