"""Values that differ from step to step: a file's name with {k}, a function of k, and the length of the step."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, Generic, TypeVar

from dkf_mpi.arrays import Floats
from dkf_mpi.errors import InputError
from dkf_mpi.formats.times import Times
from dkf_mpi.models.flows import described

T = TypeVar("T")
#: by key, a digest of the numbers that it gave at one step
Stamps = dict[str, str]

_SLOT = re.compile(r"\{k(:\d{0,2}d?)?\}")


def names_steps(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and bool(_SLOT.search(os.fspath(value)))


class Steps:
    """The step for which a case is being read. Only what is read through `stepwise` may change."""

    def __init__(self) -> None:
        self.current = 0
        #: of each step, if the readings tell them
        self.times: Times | None = None
        self._stretches: Floats | None = None
        #: whether a function has given a value; unlike files, those never end
        self.has_functions = False
        self._clocks_set = 0
        self._noted: Stamps | None = None

    def set_clock(self, times: Times | None, stretches: Floats | None) -> None:
        """`stretches` are the steps' lengths over model.dt, if they are uneven."""
        self.times = times
        self._stretches = stretches
        self._clocks_set += 1

    def stepwise(self, read: Callable[[], T]) -> "Stepwise[T]":
        return Stepwise(self, read)

    def varies(self, value: object) -> bool:
        return self._noted is not None and (callable(value) or names_steps(value))

    def file(self, value: Any) -> str:
        return _SLOT.sub(lambda slot: slot[0].format(k=self.current), os.fspath(value))

    def called(self, key: str, function: Callable[[int], object]) -> object:
        self.has_functions = True
        try:
            with redirect_stdout(sys.stderr):  # standard output may be spoken for by --json
                return function(self.current)
        except (Exception, SystemExit) as error:
            raise InputError(f"{key}: for k = {self.current}, the function {described(error)}. Correct it.") from None

    def stretch(self) -> float:
        """The current step's length over model.dt."""
        if self._stretches is None:
            return 1.0
        stretch = float(self._stretches[min(self.current, len(self._stretches) - 1)])
        self.note({"model.dt": f"{stretch:.12g}"})
        return stretch

    def note(self, stamps: Stamps) -> None:
        if self._noted is not None:
            self._noted |= stamps

    @contextmanager
    def noting(self) -> Iterator[Stamps]:
        outer = self._noted
        self._noted = {}
        try:
            yield self._noted
        finally:
            self._noted = outer

    def clock_of(self, stamps: Stamps) -> int:
        """What was read before the clock was set is out of date, if the clock bears on it."""
        return self._clocks_set if stamps or self._stretches is not None else 0


class Stepwise(Generic[T]):
    """Gives what is read at the current step. It stays the same object for as long as its numbers stay."""

    def __init__(self, steps: Steps, read: Callable[[], T]) -> None:
        self._steps = steps
        self._read = read
        self.stamps: Stamps = {}
        self._when: tuple[int, int] | None = None

    def __call__(self) -> T:
        if self._when != self._now():
            with self._steps.noting() as stamps:
                value = self._read()
            if self._when is None or stamps != self.stamps:
                self._value = value
            self.stamps = stamps
            self._when = self._now()
        self._steps.note(self.stamps)
        return self._value

    def _now(self) -> tuple[int, int]:
        return self._steps.clock_of(self.stamps), self._steps.current if self.stamps else 0
