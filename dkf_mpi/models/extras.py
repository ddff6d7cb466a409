"""How a method declares datasets of its own in the result."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from dkf_mpi.arrays import Ints


class Extra(NamedTuple):
    #: a row for each step, a row for each stored step, or no axis of steps
    when: Literal["each", "stored", "once"]
    shape: tuple[int, ...]
    most_rows: int = 2**62  # of the first steps
    axes: tuple[str, ...] = ()  # the names by which xarray knows those of `shape`
    dtype: Any = float
    attributes: Mapping[str, Any] | None = None
    #: if the steps have different numbers of rows: where each one's start. Offsets then count from the first step's
    starts: Ints | None = None

    def rows_in(self, steps: int) -> int:
        """Of one that has rows for each step."""
        return min(steps, self.most_rows) if self.starts is None else int(self.starts[steps])
