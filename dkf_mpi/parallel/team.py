"""The ranks of one run. Every method is collective unless it says otherwise."""

import logging
import math
import os
import pickle
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from dkf_mpi.arrays import Array, Floats, Ints, offsets, pieces
from dkf_mpi.errors import DkfError, InputError
from dkf_mpi.parallel.leaving import PATIENCE, Roll, abort
from dkf_mpi.parallel.meter import Meter

T = TypeVar("T")
Communicator: TypeAlias = MPI.Intracomm

_PLAN_TAG = 1
_DATA_TAG = 2
_SPIN, _LONGEST_NAP = 1e-4, 2e-3  # seconds
_LONGEST_MESSAGE = 2**30  # bytes; Open MPI counts in 32 bits


def _free(_comm: MPI.Comm, _key: int, private: tuple[Roll, tuple[MPI.Comm, ...]]) -> None:
    roll, copies = private
    roll.sign_off()
    for copy in copies:
        copy.Free()


_PRIVATE = MPI.Comm.Create_keyval(delete_fn=_free)


def usable_cores() -> set[int]:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _give_way(since: float) -> None:
    """Spinning would starve the rank that we wait for. A yield still spins, so a wait that lasts goes to sleep."""
    waited = time.perf_counter() - since
    if waited < _SPIN:
        os.sched_yield()
    else:
        time.sleep(min(waited / 16, _LONGEST_NAP))


def _in_messages(array: Array) -> list[Array]:
    """Views of a contiguous array, each short enough to be sent."""
    if array.nbytes <= _LONGEST_MESSAGE:
        return [array]
    flat = array.reshape(-1, order="A")
    return [flat[part] for part in pieces(len(flat), _LONGEST_MESSAGE // flat.itemsize)]


class Transfer:
    """Messages under way between neighbours."""

    def __init__(self, team: "Team", requests: list[MPI.Request], buffers: object = None) -> None:
        self._team = team
        self._requests = requests
        self._buffers = buffers

    def advance(self) -> None:
        """Lets MPI move data, which most libraries do only inside a call."""
        MPI.Request.Testall(self._requests)

    def finish(self) -> None:
        with self._team.meter.wait():
            since = time.perf_counter()
            while self._team.crowded and not MPI.Request.Testall(self._requests):
                _give_way(since)
            MPI.Request.Waitall(self._requests)


class Team:
    def __init__(self, comm: Communicator | None = None, quiet: bool = False) -> None:
        self._quiet = quiet
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise InputError("comm: expected an mpi4py communicator that this rank belongs to")
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.leads = self.rank == 0
        self.meter = Meter()
        with self._aborting_on_surprises():
            # Private copies keep our messages apart from the caller's, and are freed with the original.
            if comm.Get_attr(_PRIVATE) is None:
                copies = comm.Dup(), comm.Dup(), comm.Split_type(MPI.COMM_TYPE_SHARED), comm.Dup()
                comm.Set_attr(_PRIVATE, (Roll(copies[-1]), copies))
            self._roll, (self._comm, self._failures, self._node, _) = comm.Get_attr(_PRIVATE)  # type: ignore[misc]
            self._objects = pkl5.Intracomm(self._comm)  # it sends pickles of any size
            self._roll.answer().Wait()
            cores = self.allgather_on_node(usable_cores())
            #: whether some node has more ranks than cores
            self.crowded: bool = self._comm.allreduce(len(cores) > len(set().union(*cores)), MPI.LOR)

    @classmethod
    def alone(cls) -> "Team":
        """This rank by itself, for side computations whose warnings are not the user's concern."""
        return cls(MPI.COMM_SELF, quiet=True)

    @property
    def communicator(self) -> Communicator:
        """For PETSc and HDF5, which make their own copies."""
        return self._comm

    def roll_call(self) -> None:
        """For when the user's script has had control, in which some rank may have left it."""
        if self.size > 1:
            Transfer(self, [self._roll.answer()]).finish()

    def idle_barrier(self) -> None:
        """A barrier that leaves the cores to others while it waits."""
        barrier = self._comm.Ibarrier()
        while not barrier.Test():
            time.sleep(0.1)

    def sum(self, *values: Any) -> Floats:
        return self._reduce(values, MPI.SUM)

    def max(self, *values: float) -> Floats:
        """The greatest of each value; NaN counts as infinite."""
        return self._reduce(np.fmin(values, np.inf), MPI.MAX)

    def any(self, flag: object) -> bool:
        return bool(self._reduce([bool(flag)], MPI.MAX)[0])

    def integer_sum(self, count: int) -> int:
        """An exact sum of integers of any size."""
        with self._collective():
            return self._comm.allreduce(count)

    def allreduce(self, part: Array) -> Array:
        """Elementwise; unsigned integers wrap around."""
        total = part.copy()
        self.meter.collectives += 1
        if self.size > 1:
            Transfer(self, [self._comm.Iallreduce(MPI.IN_PLACE, piece) for piece in _in_messages(total)]).finish()
        return total

    def exclusive_scan(self, count: int) -> int:
        """The sum over the ranks below this one."""
        with self._collective():
            return self._comm.exscan(count) or 0

    def broadcast(self, value: T, root: int = 0) -> T:
        with self._collective():
            return self._objects.bcast(value, root)

    def allgather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        joined, starts = self._joined(np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8))
        return [pickle.loads(part.data) for part in np.split(joined, starts[1:-1])]

    def allgatherv(self, part: Array) -> Array:
        """The ranks' arrays, joined along the first axis, on every rank."""
        return self._joined(np.ascontiguousarray(part))[0]

    def allgather_on_node(self, value: T) -> list[T]:
        """The values of the ranks that share this one's memory."""
        return self._node.allgather(value)

    def on_leader(self, task: Callable[[], T]) -> T:
        """Runs the task on rank 0 and gives all ranks its result, or its error."""
        with self.together():
            result = task() if self.leads else None
        return self.broadcast(result)  # type: ignore[return-value]

    def sparse_all_to_all(self, letters: Mapping[int, T]) -> dict[int, T]:
        """Delivers a letter to each named rank, though none knows who will write to it.

        The non-blocking consensus of Hoefler, Siebert and Lumsdaine (2010): no table of all ranks is needed.
        """
        if self.size == 1 and not letters:
            return {}
        sends = [self._objects.issend(letter, rank, _PLAN_TAG) for rank, letter in letters.items()]
        received = {}
        status = MPI.Status()
        barrier = None
        since = time.perf_counter()
        while barrier is None or not barrier.Test():
            if self.crowded:
                _give_way(since)
            message = self._objects.improbe(MPI.ANY_SOURCE, _PLAN_TAG, status)
            if message is not None:
                received[status.source] = message.recv()
            if barrier is None and pkl5.Request.testall(sends)[0]:
                barrier = self._comm.Ibarrier()
        self._meet()  # or a quick rank's next letters could arrive in this round
        return dict(sorted(received.items()))

    def transfer(self, sends: Mapping[int, Array], receives: Mapping[int, Array]) -> Transfer:
        """Starts messages between the ranks named, which alone take part."""
        requests = [
            start(piece, rank, _DATA_TAG)
            for start, buffers in ((self._comm.Irecv, receives), (self._comm.Isend, sends))
            for rank, buffer in buffers.items()
            for piece in _in_messages(buffer)
        ]
        self.meter.messages += len(sends)
        self.meter.bytes += sum(buffer.nbytes for buffer in sends.values())
        return Transfer(self, requests, (sends, receives))

    def all_to_all(self, parts: Sequence[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        """Sends each rank its part, and returns theirs, which have these shapes."""
        others = [rank for rank in range(self.size) if rank != self.rank]
        received = {rank: np.empty(shapes[rank], parts[rank].dtype) for rank in others}
        self.transfer({rank: np.ascontiguousarray(parts[rank]) for rank in others}, received).finish()
        return [received.get(rank, parts[rank]) for rank in range(self.size)]

    def warn(self, *messages: str) -> None:
        """Not collective; only rank 0 speaks."""
        if self.leads and not self._quiet:
            for message in messages:
                logging.getLogger("dkf_mpi").warning(message)

    @contextmanager
    def quiet(self) -> Iterator[None]:
        """Not collective. Drops the warnings of a block that repeats earlier work."""
        before = self._quiet
        self._quiet = True
        try:
            yield
        finally:
            self._quiet = before

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raises on all ranks the DkfError of the first rank that has one. The block must not communicate."""
        failure = None
        try:
            yield
        except DkfError as error:
            failure = error
        first = self.size - int(self.max(self.size - self.rank if failure else 0)[0])
        if first < self.size:
            raise self.broadcast(failure, first) from None  # type: ignore[misc]

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """Aborts the job on any exception that the other ranks do not share, since they would wait forever."""
        with self._aborting_on_surprises():
            try:
                yield
            except DkfError as error:
                if not self._all_arrive():
                    abort(f"dkf-mpi: error: {error}\n", error.exit_status)
                raise

    @contextmanager
    def _aborting_on_surprises(self) -> Iterator[None]:
        try:
            yield
        except DkfError:
            raise
        except BaseException:
            if self.size > 1:
                abort(f"dkf-mpi: rank {self.rank} failed:\n{traceback.format_exc()}", 1)
            raise

    def _joined(self, part: Array) -> tuple[Array, Ints]:
        """With the row at which each rank's part starts, and then their number."""
        self.meter.collectives += 2
        if self.size == 1:
            return part.copy(), np.array([0, len(part)])
        lengths = np.empty(self.size, np.int64)
        own = np.array([len(part)], np.int64)
        Transfer(self, [self._comm.Iallgather(own, lengths)]).finish()
        starts = offsets(lengths)
        whole = np.empty((starts[-1], *part.shape[1:]), part.dtype)
        if whole.nbytes <= _LONGEST_MESSAGE:
            requests = [self._comm.Iallgatherv(part, (whole, (lengths * math.prod(part.shape[1:])).tolist()))]
        else:
            parts = np.split(whole, starts[1:-1])
            parts[self.rank][...] = part
            requests = [
                self._comm.Ibcast(piece, rank) for rank, each in enumerate(parts) for piece in _in_messages(each)
            ]
        Transfer(self, requests).finish()
        return whole, starts

    def _meet(self) -> None:
        Transfer(self, [self._comm.Ibarrier()]).finish()

    @contextmanager
    def _collective(self) -> Iterator[None]:
        """For a call that spins until all ranks have made it."""
        if self.crowded:
            self._meet()
        with self.meter.wait(1):
            yield

    def _all_arrive(self) -> bool:
        barrier = self._failures.Ibarrier()
        deadline = time.monotonic() + PATIENCE
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True

    def _reduce(self, values: Any, operation: MPI.Op) -> Floats:
        result = np.array(values, float)
        self.meter.collectives += 1
        if self.size > 1:  # alone, the call would cost as much as a small filter's step
            Transfer(self, [self._comm.Iallreduce(MPI.IN_PLACE, result, operation)]).finish()
        return result
