"""Memory that the other ranks may read while its owner does something else: MPI's one-sided windows."""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from dkf_mpi.arrays import Array, Ints, offsets
from dkf_mpi.parallel.team import Team, Transfer

_MOST_BYTES = 2**28  # of one request
_MOST_ATTACHED = 24  # to one window; Open MPI has a limit


class Unsupported(Exception):
    """This MPI cannot read another rank's memory. Raised on all ranks."""


class _Attachment(NamedTuple):
    user: weakref.ref[Any]
    handle: MPI.Win
    memory: Array


class Exposed:
    """All that a team's ranks can read of each other. The windows are dynamic ones, which may stay open at exit."""

    def __init__(self) -> None:
        self._handles: list[MPI.Win] = []
        self._attached: list[_Attachment] = []
        #: whatever keeps copies of the rows that it has fetched
        self.keepers: list[weakref.ref[Any]] = []
        self.refused = False

    @staticmethod
    def of(team: Team) -> "Exposed":
        if team.communicator.Get_attr(_EXPOSED) is None:
            team.communicator.Set_attr(_EXPOSED, Exposed())
        return team.communicator.Get_attr(_EXPOSED)  # type: ignore[return-value]

    def attach(self, team: Team, user: object, memory: Array) -> MPI.Win:
        """Collective. It stays until no rank has its user any more."""
        self._detach_unused(team)
        with_room = (h for h in self._handles if sum(each.handle is h for each in self._attached) < _MOST_ATTACHED)
        handle = next(with_room, None) or self._open(team)
        handle.Attach(memory)
        self._attached.append(_Attachment(weakref.ref(user), handle, memory))
        return handle

    def close(self) -> None:
        for handle in self._handles:
            handle.Unlock_all()
            handle.Free()

    def _open(self, team: Team) -> MPI.Win:
        try:
            handle = MPI.Win.Create_dynamic(comm=team.communicator)
        except MPI.Exception as error:
            raise Unsupported(str(error)) from None
        handle.Lock_all(MPI.MODE_NOCHECK)
        self._handles.append(handle)
        return handle

    def _detach_unused(self, team: Team) -> None:
        used = team.max(0, *(each.user() is not None for each in self._attached))[1:]
        for each, wanted in zip(self._attached, used, strict=True):
            if not wanted:
                each.handle.Detach(each.memory)
        self._attached = [each for each, wanted in zip(self._attached, used, strict=True) if wanted]
        self.keepers = [keeper for keeper in self.keepers if keeper() is not None]


_EXPOSED = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, exposed: exposed.close())


class Window:
    """The ranks' parts, as one array in rank order. Making one is collective, and reading from it is not.

    A read may have to wait until the owner's next call to MPI.
    """

    def __init__(self, team: Team, part: Array) -> None:
        self._team = team
        self._part = np.array(part, order="C")
        self._row_bytes = part.itemsize * math.prod(part.shape[1:])
        memory = _bytes(self._part) if part.size else np.zeros(8, np.uint8)
        self._handle = Exposed.of(team).attach(team, self, memory)
        lengths, self._addresses = zip(*team.allgather((len(part), MPI.Get_address(memory))), strict=True)
        self.bounds = offsets(np.array(lengths))

    def read(self, rows: Ints) -> Array:
        """These rows, which must be distinct and rising."""
        found = np.empty((len(rows), *self._part.shape[1:]), self._part.dtype)
        cuts = np.searchsorted(rows, self.bounds)
        if cuts[0] or cuts[-1] < len(rows):
            raise IndexError(f"rows {rows[0]} to {rows[-1]} of {self.bounds[-1]}")
        step = max(1, _MOST_BYTES // self._row_bytes)
        requests = []
        for rank in np.flatnonzero(np.diff(cuts)).tolist():
            for start in range(cuts[rank], cuts[rank + 1], step):
                at = slice(start, min(start + step, cuts[rank + 1]))
                if rank == self._team.rank:
                    found[at] = self._part[rows[at] - self.bounds[rank]]
                else:
                    requests.append(self._request(rank, rows[at] - self.bounds[rank], found[at]))
        if requests:
            Transfer(self._team, requests).finish()
        return found

    def _request(self, rank: int, rows: Ints, target: Array) -> MPI.Request:
        firsts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
        lengths = np.diff(firsts, append=len(rows)) * self._row_bytes
        starts = (rows[firsts] - rows[0]) * self._row_bytes
        runs = MPI.BYTE.Create_hindexed(lengths.tolist(), starts.tolist()).Commit()
        address = self._addresses[rank] + int(rows[0]) * self._row_bytes
        request = self._handle.Rget([_bytes(target), MPI.BYTE], rank, (address, 1, runs))
        runs.Free()
        return request


def _bytes(array: Array) -> Array:
    return array.reshape(-1).view(np.uint8)
