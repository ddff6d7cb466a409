"""How a method declares datasets of its own in the result."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple


class Extra(NamedTuple):
    #: a row for each step, a row for each stored step, or no axis of steps
    when: Literal["each", "stored", "once"]
    shape: tuple[int, ...]
    most_rows: int = 2**62  # of the first steps
    axes: tuple[str, ...] = ()  # the names by which xarray knows those of `shape`
    dtype: Any = float
    attributes: Mapping[str, Any] | None = None
