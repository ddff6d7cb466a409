"""The rows of a stride, read or drawn before it is known how many of them it will take."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.method import Method
from dkf_mpi.models.twin import Twin

_MOST_DRAWN = 512  # steps, which take a fraction of a second
_LARGEST_TRUTH = 1e100


class Ahead(NamedTuple):
    """A row for each step."""

    values: Floats  # of this rank's own sensors
    inputs: Floats | None
    truths: Floats | None  # of a twin, on all states


def read_ahead(case: Case, method: Method[Any], feed: object, sensors: Ints, first: int, count: int) -> Ahead:
    """Collective. There may be fewer rows. A twin stays where it was."""
    inputs = _inputs_into(case, first, count)
    if case.values is not None:
        return Ahead(case.values.block(slice(first, first + count), sensors), inputs, None)
    assert isinstance(feed, Twin)
    values, own = _drawn(feed, len(sensors), first, min(count, _MOST_DRAWN), inputs)
    truths = method.gathered(np.arange(case.system.states), lambda at: own.T[at]).T
    sound = np.logical_and.accumulate(np.all(np.abs(truths) < _LARGEST_TRUTH, axis=1)).sum()
    return Ahead(values[:sound], None if inputs is None else inputs[:sound], truths[:sound])


def _inputs_into(case: Case, first: int, count: int) -> Floats | None:
    """Zeros lead into step 0."""
    if (series := case.inputs) is None:
        return None
    rows = series.block(slice(max(first - 1, 0), first - 1 + count), np.arange(series.width))
    return rows if first else np.vstack([np.zeros(series.width), rows])


def _drawn(twin: Twin, sensors: int, first: int, count: int, inputs: Floats | None) -> tuple[Floats, Floats]:
    """The values and the owned truths, up to a step that fails. Taken by itself, that one will say why."""
    start = twin.truth
    values = np.empty((count, sensors))
    truths = np.full((count, len(start)), np.nan)
    with suppress(InputError, NumericalError):
        for row in range(count):
            values[row] = twin.observe(first + row, None if inputs is None else inputs[row])
            truths[row] = twin.truth
    twin.truth = start
    return values, truths
