"""HDF5 files that all ranks write at once.

Rank 0 lays the file out with contiguous datasets, and the ranks then write slabs of them at their byte offsets, or
through parallel HDF5 if h5py has it. The file's structure never changes after that, so a kill cannot damage it.
"""

import fcntl
import glob
import math
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np

from dkf_mpi.arrays import Array, pieces
from dkf_mpi.errors import InputError, StorageError
from dkf_mpi.kernels import hashing
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.resources import in_units
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.backlog import Backlog
from dkf_mpi.store.mpio import ParallelFile, has_parallel_hdf5

FORMAT_VERSION = 1
ROWS_FILE = "rows_file"  # the attribute by which a view names the file that it shows
PIECE = 2**20  # items moved at a time


class Damaged(InputError):
    """A stored file is not as it was written."""


class Shape(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any = np.float64

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        return self.size * np.dtype(self.dtype).itemsize


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises either
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        raise _cannot_write(path, cause) from None


def _cannot_write(path: Path, cause: str) -> StorageError:
    return StorageError(
        f"{path}: cannot write: {cause}. Nothing stored earlier is lost: free some disk space "
        "and try again; a run goes on with --resume."
    )


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Through a Python file, which avoids HDF5's locks: readers and a run never turn each other away."""
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            version = file.attrs["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(f"{path}: format version {version} is from a newer dkf-mpi. Upgrade to open it.")
            if ROWS_FILE not in file.attrs:
                yield file
                return
            if not (rows := path.with_name(file.attrs[ROWS_FILE])).exists():
                raise Damaged(f"{rows} is missing, and the unfinished {path.name} needs it. Keep the two together.")
        with h5py.File(path, "r", locking=False) as file:  # HDF5 cannot follow a Python file to another
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise Damaged(f"{path} is damaged, or not from dkf-mpi ({error})") from None


class SlabFile:
    """Reads and writes count in items, and are not collective; all else is. Writes may wait until `sync`."""

    def __init__(self, team: Team, path: Path, opened: Path, writable: bool, cleanup: ExitStack) -> None:
        """`opened` is the name by which the ranks open the file that is, or will be, at `path`."""
        self.team = team
        self.path = path
        self._name = opened
        self.datasets, self._offsets = team.on_leader(lambda: _catalogue(opened if writable else path))
        with team.together(), writing(path):
            self._descriptor = os.open(opened, os.O_RDWR if writable else os.O_RDONLY)
            cleanup.callback(os.close, self._descriptor)
        self._parallel = None
        if writable and team.size > 1 and has_parallel_hdf5():
            with writing(path):
                self._parallel = cleanup.enter_context(ParallelFile.opened(team, opened))
        self._backlog = Backlog(team, self._write_now)

    @classmethod
    @contextmanager
    def opened(cls, team: Team, path: Path, writable: bool = False) -> Iterator[Self]:
        with ExitStack() as cleanup:
            with passing_name(team, path) as link:
                linked = team.size > 1 and team.on_leader(lambda: _linked(path, link))
                file = cls(team, path, link if linked else path, writable, cleanup)
            file._name = path
            yield file

    @classmethod
    @contextmanager
    def draft(
        cls, team: Team, path: Path, datasets: Mapping[str, Shape], annotate: Callable[[h5py.File], None]
    ) -> Iterator[Self]:
        """A new file beside `path`, which disappears unless the block publishes it."""
        with passing_name(team, path) as temporary, ExitStack() as cleanup:
            team.on_leader(lambda: _lay_out(temporary, path, datasets, annotate))
            yield cls(team, path, temporary, True, cleanup)

    def write(self, name: str, start: int, values: Array) -> None:
        self._offset(name, start, values.size)
        self._backlog.add(name, int(start), np.ascontiguousarray(values, self.datasets[name].dtype).reshape(-1))

    def write_if_full(self) -> None:
        if self.team.any(self._backlog.full):
            self._backlog.clear()

    def read(self, name: str, start: int, out: Array) -> Array:
        assert out.flags.c_contiguous
        if name not in self.datasets or out.dtype != self.datasets[name].dtype:
            raise Damaged(f"{self.path} is damaged: /{name} is missing or of another type")
        data = out.reshape(-1).view(np.uint8)
        offset = self._offset(name, start, out.size) if out.size else 0
        if not read_at(self._descriptor, data, offset):
            raise Damaged(f"{self.path} is damaged: it ends inside /{name}")
        return out

    def share(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        """This rank's even share of a range of items, as the starts and sizes of pieces."""
        start, stop = first + even_bounds(last - first, self.team.size)[self.team.rank :][:2]
        return ((int(start) + part.start, part.stop - part.start) for part in pieces(stop - start, PIECE))

    def fill(self, name: str, first: int, value: float) -> None:
        with self.team.together():
            for start, count in self.share(first, self.datasets[name].size):
                self.write(name, start, np.full(count, value))

    def sync(self) -> None:
        """Returns once every rank's writes are on the disk."""
        self._backlog.clear()
        with self.team.together(), writing(self.path):
            if self._parallel is not None:
                self._parallel.sync()
            os.fsync(self._descriptor)

    def set_attributes(self, values: Mapping[str, Any]) -> None:
        """Overwrites attributes that exist, in place, once all that was written is on the disk."""

        def overwrite() -> None:
            with writing(self.path), self._name.open("r+b") as stream:
                with h5py.File(stream, "r+") as file:
                    for name, value in values.items():
                        file.attrs.modify(name, value)
                stream.flush()
                os.fsync(stream.fileno())

        self.sync()
        self.team.on_leader(overwrite)

    def publish(self, path: Path, previous: Path | None = None) -> None:
        """Gives the file a name in one step. What had that name becomes `previous`, or goes. It stays open."""
        self.sync()
        self.team.on_leader(lambda: rename(self._name, path, previous))
        self._name = path

    def _write_now(self, name: str, start: int, values: Array) -> None:
        with writing(self.path):
            if self._parallel is None:
                write_at(self._descriptor, values.view(np.uint8), self._offset(name, start, values.size))
            else:
                self._parallel.write(name, start, values)

    def _offset(self, name: str, start: int, count: int) -> int:
        dataset = self.datasets[name]
        if start + count > dataset.size:
            raise Damaged(f"{self.path} is damaged: /{name} is too short")
        return self._offsets[name] + int(start) * np.dtype(dataset.dtype).itemsize


@contextmanager
def passing_name(team: Team, path: Path) -> Iterator[Path]:
    """Collective. A name beside `path` that no file has had, and that none has afterwards.

    A node may remember which file a name led to, as NFS does, and so open one that has been replaced since.
    """
    name = path.with_name(f".{path.name}.{team.broadcast(uuid.uuid4().hex)}.part")
    for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}*.part") if team.leads else ():
        with suppress(OSError):
            left_by_a_kill.unlink()
    try:
        yield name
    finally:
        if team.leads:
            with suppress(OSError):
                name.unlink()


def rename(source: Path, path: Path, previous: Path | None = None) -> None:
    with writing(path):
        if previous is not None and path.exists():
            path.replace(previous)
        source.replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        with suppress(OSError):  # not every file system syncs folders
            os.fsync(folder)
        os.close(folder)


def checksum(array: Array, start: int) -> int:
    """Of items from `start` on. The parts' sums add up to that of the whole, modulo 2⁶⁴."""
    items = np.ascontiguousarray(array).reshape(-1).view(f"u{array.itemsize}")
    parts = pieces(len(items), PIECE)
    return sum(hashing.checksum(items[p].astype(np.uint64, copy=False), start + p.start) for p in parts) % 2**64


def read_at(descriptor: int, data: Array, offset: int) -> bool:
    """Fills the bytes, unless the file ends first."""
    while len(data):
        count = os.preadv(descriptor, [data.data], offset)
        if not count:
            return False
        data = data[count:]
        offset = offset + count
    return True


def write_at(descriptor: int, data: Array, offset: int) -> None:
    """Writes bytes into a file that other ranks write too. NFS keeps such writes apart only under a lock."""
    if not len(data):
        return
    with ExitStack() as unlock:
        with suppress(OSError):  # a file system without locks may say so in any way
            fcntl.lockf(descriptor, fcntl.LOCK_EX, len(data), offset)
            unlock.callback(fcntl.lockf, descriptor, fcntl.LOCK_UN, len(data), offset)
        while len(data):
            count = os.pwrite(descriptor, data.data, offset)
            data = data[count:]
            offset = offset + count


def _linked(path: Path, link: Path) -> bool:
    with suppress(OSError):  # not every file system has hard links
        link.hardlink_to(path)
    return link.exists()


def _lay_out(path: Path, name: Path, datasets: Mapping[str, Shape], annotate: Callable[[h5py.File], None]) -> None:
    needed = 2**16 + sum(dataset.bytes for dataset in datasets.values())
    with writing(name):
        free = shutil.disk_usage(path.parent).free
        if needed > free:
            raise _cannot_write(name, f"the disk is full: it needs {in_units(needed)} and has {in_units(free)}")
        with path.open("wb") as probe:  # HDF5 does not recover cleanly from a limit on a file's size
            probe.truncate(needed)
        with h5py.File(path, "w", locking=False, track_order=False) as file:
            file.attrs["format_version"] = FORMAT_VERSION
            for key, dataset in datasets.items():
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                file.create_dataset(key, dataset.shape, dataset.dtype, dcpl=properties, fill_time="never")
            annotate(file)


def _catalogue(path: Path) -> tuple[dict[str, Shape], dict[str, int]]:
    datasets = {}
    offsets = {}

    def note(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu":
            offset = item.id.get_offset()
            if offset is not None or not item.size:
                datasets[name] = Shape(item.shape, item.dtype)
                offsets[name] = offset or 0

    with reading(path) as file:
        file.visititems(note)
    return datasets, offsets
