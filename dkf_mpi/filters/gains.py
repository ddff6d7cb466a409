"""Gains that an earlier run designed, as a method reads them."""

from pathlib import Path
from typing import Protocol

from dkf_mpi.arrays import Floats


class Gains(Protocol):
    #: names them in messages
    path: Path
    #: how many steps they cover
    steps: int

    def shape(self, name: str) -> tuple[int, ...] | None:
        """None if there is no such array."""

    def read(self, name: str, row: int | None = None, states: slice = ...) -> Floats: ...

    def row_of(self, step: int) -> int:
        """Of the arrays that are kept at some steps only."""
