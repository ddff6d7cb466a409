"""What the backward pass needs of each step, kept on the disk until it is done.

The file is a row of records of one size, so it can grow. Like a checkpoint, it suits any number of ranks.
An array that repeats the last step's, as a steady covariance does, is left as a hole.
"""

import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.filters.belief import Packed
from dkf_mpi.kernels import hashing
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.slabs import Damaged, checksum, read_at, write_at, writing

BELIEFS = "stored-beliefs"
_PAGE = 4096  # bytes; a shorter hole would take room all the same


class _Slot(NamedTuple):
    header: int  # in bytes, within a record
    offset: int  # in bytes, of this rank's part within a record
    start: int  # in items, of this rank's part within the array
    size: int  # in bytes, of this rank's part
    whole: int  # in bytes, of the array within a record


class BeliefFile:
    """Everything here is collective. Without a folder, each rank has a temporary file of its own."""

    def __init__(self, team: Team, folder: Path | None, run: str, template: Packed) -> None:
        self._team = team
        self._private = folder is None
        self.path = Path(tempfile.gettempdir(), BELIEFS) if folder is None else _path(folder, run)
        self._slots: dict[str, _Slot] = {}
        #: each array's latest header: its checksum, and the step whose record holds it
        self._latest: dict[str, Array] = {}
        #: in bytes; it begins with the headers
        self.record = 16 * (len(template.own) + len(template.shared))
        for number, (name, array) in enumerate((template.own | template.shared).items()):
            shared = name in template.shared
            start = 0 if shared else team.exclusive_scan(array.size)
            offset = self.record + start * array.itemsize
            self._slots[name] = _Slot(16 * number, offset, start, array.nbytes, self.record)
            self.record += array.nbytes if shared else team.integer_sum(array.nbytes)

    def open(self, cleanup: ExitStack) -> None:
        team = self._team
        with team.together(), writing(self.path):
            if self._private:
                self._descriptor = cleanup.enter_context(tempfile.TemporaryFile()).fileno()  # noqa: SIM115
            elif team.leads:
                self.path.parent.mkdir(exist_ok=True)
                self.path.touch()
        if not self._private:
            with team.together(), writing(self.path):
                self._descriptor = os.open(self.path, os.O_RDWR)
                cleanup.callback(os.close, self._descriptor)

    def write(self, step: int, packed: Packed) -> None:
        """Some of a step's arrays. They are not synced: what a power cut loses fails its checksum."""
        writes_shared = self._private or self._team.leads
        sums = self._checksums(packed)
        with self._team.together(), writing(self.path):
            for (name, array), total in zip((packed.own | packed.shared).items(), sums, strict=True):
                slot = self._slots[name]
                assert array.nbytes == slot.size, "a method's packed priors must not change in size"
                if name not in self._latest or self._latest[name][0] != total:
                    self._latest[name] = np.array([total, np.uint64(step)])
                    if writes_shared or name in packed.own:
                        self._write(step, slot.offset, array)
                if writes_shared:
                    self._write(step, slot.header, self._latest[name])

    def read(self, step: int, packed: Packed) -> None:
        """Fills some of the arrays that were written."""
        arrays = packed.own | packed.shared
        headers = np.zeros((len(arrays), 2), np.uint64)
        whole = True
        for (name, array), header in zip(arrays.items(), headers, strict=True):
            slot = self._slots[name]
            whole &= self._read(step, slot.header, header) and self._read(min(int(header[1]), step), slot.offset, array)
        sound = np.array_equal(self._checksums(packed), headers[:, 0])
        self._require(whole and sound)

    def write_rows(self, first: int, arrays: dict[str, Array]) -> None:
        """All arrays of some steps, whole on every rank, with a row for each step."""
        count = len(next(iter(arrays.values())))
        records = np.zeros((count, self.record // 8), np.uint64)
        steps = np.arange(first, first + count, dtype=np.uint64)
        spans = [np.tile([0, 16 * len(self._slots)], (count, 1))]
        for name, slot in self._slots.items():
            words = np.ascontiguousarray(arrays[name]).reshape(count, -1).view(np.uint64)
            sums = hashing.checksums(words, 0)
            before, holder = self._latest.get(name, (~sums[0], steps[0]))
            fresh = sums != np.append(before, sums[:-1])
            headers = np.column_stack([sums, np.maximum.accumulate(np.where(fresh, steps, holder))])
            self._latest[name] = headers[-1].copy()
            records[:, slot.header // 8 :][:, :2] = headers
            rows = slice(None) if fresh.all() else fresh
            records[rows, slot.whole // 8 : slot.whole // 8 + words.shape[1]] = words[rows]
            spans.append(np.where(fresh[:, None], [slot.whole, slot.whole + 8 * words.shape[1]], 0))
        data = records.reshape(-1).view(np.uint8)
        with self._team.together(), writing(self.path):
            for start, stop in _joined(np.stack(spans, 1), self.record) if self._private or self._team.leads else ():
                write_at(self._descriptor, data[start:stop], first * self.record + start)

    def read_rows(self, first: int, count: int, template: Packed) -> Packed:
        """This rank's part of the arrays of some steps, with a row for each."""
        records = np.zeros((count, self.record // 8), np.uint64)
        self._read(first, 0, records)  # the file may end in a hole
        found = {}
        sums = []
        expected = []
        for name, array in (template.own | template.shared).items():
            slot = self._slots[name]
            total, holders = records[:, slot.header // 8 :][:, :2].T
            holders, held_by = np.unique(np.minimum(holders, first + count - 1).astype(np.int64), return_inverse=True)
            words = records[np.maximum(holders - first, 0), slot.offset // 8 : (slot.offset + slot.size) // 8]
            for row in np.flatnonzero(holders < first):
                self._read(int(holders[row]), slot.offset, words[row])
            counts = name in template.own or self._team.leads
            sums.append(hashing.checksums(words, slot.start)[held_by] * np.uint64(counts))
            expected.append(total)
            found[name] = (
                (words if len(words) == count else words[held_by]).view(array.dtype).reshape(count, *array.shape)
            )
        self._require(np.array_equal(self._team.allreduce(np.array(sums)), expected))
        return Packed({name: found[name] for name in template.own}, {name: found[name] for name in template.shared})

    def _require(self, sound: bool) -> None:
        if self._team.any(not sound):
            raise Damaged(f"{self.path} is damaged. Delete it and go on with --resume, which filters again.")

    def _write(self, step: int, offset: int, array: Array) -> None:
        write_at(self._descriptor, np.ascontiguousarray(array).reshape(-1).view(np.uint8), step * self.record + offset)

    def _read(self, step: int, offset: int, array: Array) -> bool:
        assert array.flags.c_contiguous
        return read_at(self._descriptor, array.reshape(-1).view(np.uint8), step * self.record + offset)

    def _checksums(self, packed: Packed) -> Array:
        own = [checksum(array, self._slots[name].start) for name, array in packed.own.items()]
        shared = [checksum(array, 0) * self._team.leads for array in packed.shared.values()]
        return self._team.allreduce(np.array(own + shared, np.uint64))


def _joined(spans: Array, record: int) -> list[list[int]]:
    """The runs of bytes that cover these: steps × arrays × (start, stop), each within its record."""
    starts, stops = (spans + record * np.arange(len(spans))[:, None, None])[spans[..., 1] > 0].T
    apart = starts[1:] - stops[:-1] >= _PAGE
    return np.column_stack([starts[np.append(True, apart)], stops[np.append(apart, True)]]).tolist()


def holds_beliefs(folder: Path, run: str) -> bool:
    return _path(folder, run).exists()


def bytes_of_beliefs(folder: Path) -> int:
    return sum(512 * path.stat().st_blocks for path in (folder / BELIEFS).glob("*.bin"))


def discard_beliefs(team: Team, folder: Path) -> None:
    """Collective. The backward pass's checkpoints go with them."""
    team.on_leader(lambda: shutil.rmtree(folder / BELIEFS, ignore_errors=True))


def _path(folder: Path, run: str) -> Path:
    return folder / BELIEFS / f"{run}.bin"
