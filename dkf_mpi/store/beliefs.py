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
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.slabs import Damaged, checksum, read_at, write_at, writing

BELIEFS = "stored-beliefs"


class _Slot(NamedTuple):
    header: int  # in bytes, within a record
    offset: int  # in bytes, of this rank's part within a record
    start: int  # in items, of this rank's part within the array
    size: int  # in bytes, of this rank's part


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
            self._slots[name] = _Slot(16 * number, self.record + start * array.itemsize, start, array.nbytes)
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
        if self._team.any(not (whole and sound)):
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


def holds_beliefs(folder: Path, run: str) -> bool:
    return _path(folder, run).exists()


def bytes_of_beliefs(folder: Path) -> int:
    return sum(512 * path.stat().st_blocks for path in (folder / BELIEFS).glob("*.bin"))


def discard_beliefs(team: Team, folder: Path) -> None:
    """Collective. The backward pass's checkpoints go with them."""
    team.on_leader(lambda: shutil.rmtree(folder / BELIEFS, ignore_errors=True))


def _path(folder: Path, run: str) -> Path:
    return folder / BELIEFS / f"{run}.bin"
