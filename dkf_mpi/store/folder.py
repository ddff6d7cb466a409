"""A run's folder, which one run at a time may use."""

import fcntl
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dkf_mpi.errors import InputError
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.slabs import NO_LOCKS

RESULT = "result.h5"
CHECKPOINTS = ("checkpoint.h5", "checkpoint.previous.h5")


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (RESULT, *CHECKPOINTS))


def default_folder(stem: str, latest: bool) -> Path:
    """results/STEM, results/STEM-2, ...: the first that is free, or else the latest in use."""
    folder = Path("results", stem)
    for number in itertools.count(2):
        following = Path("results", f"{stem}-{number}")
        if not holds_a_run(following if latest else folder):
            break
        folder = following
    return folder


@contextmanager
def claimed(team: Team, folder: Path) -> Iterator[None]:
    """Collective. The system drops the lock when its holder dies, so a kill leaves nothing to clean up."""
    with team.together():
        descriptor = _lock(team, folder) if team.leads else None
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _lock(team: Team, folder: Path) -> int:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"{folder}: cannot be the output folder: {error.strerror}. Choose another.") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in NO_LOCKS:
            os.close(descriptor)
            raise InputError(f"{folder}: another run is using this folder. Wait for it, or choose another.") from None
        team.warn(f"{folder}: this file system has no locks, so a second run here would go unnoticed")
    return descriptor
