"""The time labels as a result stores them."""

import re
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.case.numbers import parse_number

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")


@dataclass(frozen=True)
class Times:
    values: Array
    attributes: dict[str, str]

    @property
    def first_out_of_order(self) -> int | None:
        """The first row whose time is not later than that of the row before."""
        rows = [] if self.values.dtype == object else np.flatnonzero(np.diff(self.values) <= 0)
        return int(rows[0]) + 1 if len(rows) else None

    @classmethod
    def of(cls, labels: list[str] | None, steps: int) -> "Times":
        """Numbers stay numbers and ISO dates follow the CF convention; anything else is text."""
        if labels is None:
            return cls(np.arange(steps), {})
        numbers = np.array([parse_number(label) for label in labels], float)
        if np.isfinite(numbers).all():
            return cls(
                numbers.astype(np.int64) if np.all(numbers % 1 == 0) and abs(numbers).max() < 2**53 else numbers,
                {},
            )
        if all(_ISO_DATE.fullmatch(label) for label in labels):
            try:
                seconds = np.array(labels, "datetime64[us]").astype(np.int64) / 1e6
                return cls(seconds, {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"})
            except ValueError:
                pass
        return cls(np.array(labels, object), {})
