"""Runs a reader in a process of its own.

The libraries behind the binary formats trust their files: a damaged one can crash them or send them round a loop
for ever. Apart, that costs one message. It also keeps netCDF4's copy of HDF5 away from the one that writes results.
"""

import atexit
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from dkf_mpi.errors import DkfError, InputError

T = TypeVar("T")

_IDLE = 20.0  # seconds after which the process ends, and gives back its memory
#: of processor time, so that a slow disk or a busy node does not count
SECONDS = 15.0
_SECONDS_PER_BYTE = 5e-6

_lock = threading.Lock()
_readers: dict[int, subprocess.Popen[bytes]] = {}  # by the process that started it, since a fork must not share one


def read_apart(read: Callable[..., T], path: Path, *arguments: object) -> T:
    """Calls read(path, *arguments). However that fails, the error is an InputError."""
    allowed = SECONDS + _SECONDS_PER_BYTE * path.stat().st_size
    request = pickle.dumps((Path.cwd(), allowed, pickle.dumps((read, path, arguments))))
    with _lock:
        answer = _ask(request)
        if answer == 0:  # it had ended for want of work
            answer = _ask(request)
    if isinstance(answer, int) and answer >= 0:
        raise DkfError(f"{path}: the process that was to read it, {sys.executable}, ended with status {answer}.")
    if isinstance(answer, int):
        raise damaged(path, "reading it does not end" if answer == -signal.SIGPROF else "it crashes its reader")
    result, error = answer
    if error is not None:
        raise error
    return result


def damaged(path: Path, cause: object) -> InputError:
    shown = " ".join(str(cause).split())[:200]
    return InputError(f"{path}: truncated, damaged or not numbers ({shown}). Save it again.")


def _ask(request: bytes) -> tuple[Any, Exception | None] | int:
    """A result and an error; or the exit status, if the process ends without an answer."""
    if os.getpid() not in _readers:
        _readers[os.getpid()] = _start()
    reader = _readers[os.getpid()]
    assert reader.stdin is not None and reader.stdout is not None
    try:
        reader.stdin.write(request)
        reader.stdin.flush()
        return pickle.load(reader.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        status = reader.wait()
        _stop()
        return status
    except BaseException:  # or the next request would get this one's answer
        _stop()
        raise


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-c", f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m._serve()"]
        + [str(Path(folder).absolute()) for folder in sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "HDF5_USE_FILE_LOCKING": "FALSE"},
        start_new_session=True,  # a signal that asks the job for a checkpoint is not meant for it
    )


@atexit.register
def _stop() -> None:
    if (reader := _readers.pop(os.getpid(), None)) is not None:
        with suppress(BrokenPipeError), reader:
            reader.kill()


def _serve() -> None:
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # some libraries print
    while select.select([sys.stdin], [], [], _IDLE)[0]:
        try:
            folder, allowed, call = pickle.load(sys.stdin.buffer)
        except EOFError:
            break
        os.chdir(folder)
        signal.setitimer(signal.ITIMER_PROF, allowed)  # its signal ends the process, even inside compiled code
        pickle.dump(_answer(call), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
    os._exit(0)  # a library's clean-up may trip over a file that it failed to read


def _answer(call: bytes) -> tuple[Any, Exception | None]:
    read, path, arguments = pickle.loads(call)
    try:
        return read(path, *arguments), None
    except (InputError, ImportError) as error:
        return None, error
    except BaseException as error:  # Rust's panics and meshio's exits are no Exception
        return None, damaged(path, str(error) or type(error).__name__)
