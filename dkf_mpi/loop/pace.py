"""When to checkpoint and when to stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_SHORTEST_INTERVAL = 60.0  # seconds
_SHARE = 0.02  # of the time that checkpoints may take


class StopRequest:
    """Turns the stop signals into a flag, which the ranks compare after each step."""

    def __init__(self) -> None:
        self.signal = 0

    @contextmanager
    def listening(self, until_exit: bool) -> Iterator["StopRequest"]:
        """With `until_exit`, a late signal cannot spoil the exit status of a run that has ended."""
        allowed = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._note) for number in allowed}
        try:
            yield self
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_IGN if until_exit else handler or signal.SIG_DFL)

    def _note(self, number: int, _frame: object) -> None:
        self.signal = number


class CheckpointClock:
    """By steps if `every` is given (0: only on stopping); otherwise by the time that the last one took."""

    def __init__(self, every: int | None) -> None:
        self._every = every
        self._next = time.monotonic() + _SHORTEST_INTERVAL

    def due(self, done: int) -> bool:
        if self._every is None:
            return time.monotonic() >= self._next
        return self._every > 0 and done % self._every == 0

    @contextmanager
    def timing(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        end = time.monotonic()
        self._next = end + max(_SHORTEST_INTERVAL, (end - start) / _SHARE)
