"""A run's folder, which one run at a time may use."""

import errno
import fcntl
import itertools
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dkf_mpi.errors import DkfError, InputError
from dkf_mpi.parallel.launch import node_name
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.slabs import passing_name, writing

RESULT = "result.h5"
NOTES = "run.json"
ROWS_FILES = "unfinished-*.h5"
CHECKPOINTS = ("checkpoint.h5", "checkpoint.previous.h5")
_DYING = 0.5  # seconds for which a killed run may still hold the lock
_LAG = 5.0  # seconds for which a node may not yet see a new file
_LOCKED = (errno.EAGAIN, errno.EACCES)  # a file system without locks may give any other number


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (RESULT, *CHECKPOINTS))


def default_folder(stem: str, latest: bool, taken: Callable[[Path], bool] = holds_a_run) -> Path:
    """results/STEM, results/STEM-2, ...: the first that is free, or else the latest in use."""
    folder = Path("results", stem)
    for number in itertools.count(2):
        following = Path("results", f"{stem}-{number}")
        if not taken(following if latest else folder):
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


def require_shared(team: Team, folder: Path) -> None:
    """Collective. Refuses a claimed folder that some rank does not see."""
    if team.size == 1:
        return
    leaders_node = team.broadcast(node_name())
    with passing_name(team, folder / "probe") as probe:
        with team.together(), writing(folder):
            if team.leads:
                probe.touch()
        with team.together():
            if not _appears(probe):
                raise InputError(
                    f"{folder}: rank {team.rank} on node {node_name()} does not see this folder as rank 0 on "
                    f"{leaders_node} does. All ranks write there, so choose one on a file system that the nodes share."
                )


@contextmanager
def replacing(team: Team, folder: Path) -> Iterator[Callable[[], None]]:
    """Collective. Sets the folder's run aside, and puts it back if the new one fails before it calls the
    function that is yielded."""
    aside = folder / ".replaced"

    def move(source: Path, target: Path) -> None:
        with writing(folder):
            target.mkdir(exist_ok=True)
            rows = {path.name for each in (source, target) for path in each.glob(ROWS_FILES)}
            names = (*rows, RESULT, NOTES, *CHECKPOINTS)
            for name in names:
                (target / name).unlink(missing_ok=True)
            for name in reversed(names):  # a kill must not leave a checkpoint without its result
                if (source / name).exists():
                    (source / name).replace(target / name)

    def discard() -> None:
        if team.leads:
            shutil.rmtree(aside, ignore_errors=True)

    team.on_leader(lambda: move(folder, aside) if holds_a_run(folder) else None)
    try:
        yield discard
    except DkfError:
        if team.leads and holds_a_run(aside):
            move(aside, folder)
            discard()
        raise


def _appears(path: Path) -> bool:
    deadline = time.monotonic() + _LAG
    while not os.path.exists(path):  # noqa: PTH110  Path.exists raises where it may not look
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
        for folder in reversed(path.absolute().parents):
            with suppress(OSError):
                os.close(os.open(folder, os.O_RDONLY))  # which makes NFS ask its server again
    return True


def _lock(team: Team, folder: Path) -> int:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"{folder}: cannot be the output folder: {error.strerror}. Choose another.") from None
    deadline = time.monotonic() + _DYING
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return descriptor
        except OSError as error:
            if error.errno not in _LOCKED:
                team.warn(f"{folder}: this file system has no locks, so a second run here would go unnoticed")
                return descriptor
        if time.monotonic() > deadline:
            os.close(descriptor)
            raise InputError(f"{folder}: another run is using this folder. Wait for it, or choose another.")
        time.sleep(0.02)
