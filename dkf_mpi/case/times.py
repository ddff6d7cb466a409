"""Time labels as numbers, dates or text."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.case.numbers import parse_number

_ISO_DATE = re.compile(r"\d{4}-\d\d")


@dataclass(frozen=True)
class Times:
    values: Array
    attributes: dict[str, str]

    @property
    def irregularity(self) -> str | None:
        """Where the rows do not look like equal steps forward. Calendar months pass."""
        if self.values.dtype == object or len(self.values) < 2:
            return None
        gaps = np.diff(self.values)
        for row in np.flatnonzero(gaps <= 0)[:1]:
            return f"the time goes back, or repeats, at step {row + 1}"
        for row in np.flatnonzero(np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) > 0.25)[:1]:
            return f"the time advances unevenly at step {row + 1}"
        return None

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
        if all(_ISO_DATE.match(label) for label in labels):
            with suppress(ValueError):
                dates = (datetime.fromisoformat(label + "-01" * (len(label) == len("2000-01"))) for label in labels)
                seconds = np.array([date.replace(tzinfo=date.tzinfo or UTC).timestamp() for date in dates])
                return cls(seconds, {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"})
        return cls(np.array(labels, object), {})
