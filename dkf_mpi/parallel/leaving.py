"""Ends the job when the user's script ends on some ranks while the others wait for them.

Left alone, such a rank would wait in MPI_Finalize for ever. Importing this module does not start MPI.
"""

import atexit
import importlib
import math
import os
import signal
import sys
import time
from functools import cache
from typing import TYPE_CHECKING, Any, NoReturn

from dkf_mpi.parallel.launch import launched_as

if TYPE_CHECKING:
    from mpi4py import MPI

PATIENCE = 10.0  # seconds to wait for the other ranks to fail alike
_LAST_WORDS = 2.0  # seconds for the other ranks to print, when nothing tells whether they have failed too

_exit_status = 0
_open_rolls: list["Roll"] = []
_signed_off: list["Roll"] = []


class Roll:
    """The ranks of a communicator, each of which either answers the next call or signs off."""

    def __init__(self, comm: "MPI.Intracomm") -> None:
        """`comm` must serve nothing else."""
        self.size = comm.size
        self._comm = comm
        self._anyone_stays = bytearray(1)
        if self.size > 1:
            watch_exit()
            _watch_finalize()
            _open_rolls.append(self)

    def answer(self, stays: bool = True) -> "MPI.Request":
        from mpi4py import MPI

        self._anyone_stays[0] = stays
        return self._comm.Iallreduce(MPI.IN_PLACE, [self._anyone_stays, MPI.UNSIGNED_CHAR], MPI.MAX)

    def sign_off(self) -> None:
        """Does not wait for the others."""
        if self in _open_rolls:
            _open_rolls.remove(self)
            _signed_off[:] = [roll for roll in _signed_off if not roll.all_have_left()]
            _signed_off.append(self)
            self._last_answer = self.answer(stays=False)

    def all_have_left(self) -> bool:
        """After signing off. Ends the job if some have gone on to a call that needs this rank."""
        if not self._last_answer.Test():
            return False
        if self._anyone_stays[0]:
            _abort_for("has left the script, and other ranks wait for it in a collective call")
        return True


class _NotedExit(SystemExit):
    """An exit handler is not told the status, so this notes it when the interpreter itself asks for it."""

    @property
    def code(self) -> Any:  # type: ignore[override]
        global _exit_status
        code = self.args[0] if self.args else None
        if sys._getframe().f_back is None:  # so the script has not caught it
            _exit_status = code if isinstance(code, int) else int(code is not None)
        return code


@cache
def watch_exit() -> None:
    if "mpi4py" in sys.orig_argv:  # python -m mpi4py aborts by itself, and waiting here would keep it from that
        return
    plain_exit = sys.exit

    def noted_exit(status: Any = None, /) -> NoReturn:
        try:
            plain_exit(status)
        except SystemExit as error:
            raise _NotedExit(*error.args) from None

    sys.exit = noted_exit
    atexit.register(_leave)


def watch_exit_if_launched() -> None:
    """A script may fail before its first call of the package."""
    if launched_as()[0] > 1 and not os.environ.get("DKF_INDEPENDENT_TASKS"):
        watch_exit()


def unwatch_exit() -> None:
    """For a program that sees to it that its ranks end together."""
    atexit.unregister(_leave)


def abort(message: str, status: int) -> None:
    from mpi4py import MPI

    sys.stdout.flush()
    sys.stderr.write(message)
    sys.stderr.flush()
    time.sleep(0.2)  # the launcher drops output that it has not forwarded yet
    MPI.COMM_WORLD.Abort(status)


@cache
def _watch_finalize() -> None:
    """A script may call MPI_Finalize itself, which begins by deleting the attributes of MPI_COMM_SELF."""
    from mpi4py import MPI

    if "mpi4py" not in sys.orig_argv:
        MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _leave()), None)


def _failure() -> int:
    return _exit_status or int(hasattr(sys, "last_value") and not hasattr(sys, "ps1"))


def _leave() -> None:
    if _failure() and "mpi4py.MPI" not in sys.modules:
        _join_the_job()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
        return
    hears_all = any(roll.size == mpi.COMM_WORLD.size for roll in _open_rolls)
    for roll in list(_open_rolls):
        roll.sign_off()
    if _failure() and not hears_all:
        time.sleep(_LAST_WORDS)
        _abort_for("has failed")
    deadline = time.monotonic() + PATIENCE
    while sum(not roll.all_have_left() for roll in _signed_off):
        if _failure() and time.monotonic() > deadline:
            _abort_for("has failed, and the other ranks have not")
        time.sleep(0.005)


def _join_the_job() -> None:
    """The others wait in MPI_Init, and a launcher may overlook the end of a task that never called it."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(math.ceil(PATIENCE))  # in case they never get there; no launcher overlooks a death by a signal
    importlib.import_module("mpi4py.MPI")
    signal.alarm(0)


def _abort_for(cause: str) -> None:
    from mpi4py import MPI

    abort(f"dkf-mpi: rank {MPI.COMM_WORLD.rank} {cause}, so the job ends.\n", _failure() or 1)
