"""A block of a stored covariance, read in pieces."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dkf_mpi.arrays import Floats, Ints, pieces
from dkf_mpi.errors import InputError
from dkf_mpi.store.slabs import PIECE


def state_numbers(name: str, given: ArrayLike, states: int) -> Ints:
    numbers = np.atleast_1d(given)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError(f"{name}: expected a list of whole numbers, such as [0, 5] or range(10)")
    if outside := numbers[(numbers < 0) | (numbers >= states)].tolist():
        raise InputError(f"{name}: there is no state {outside[0]}; they count from 0 to {states - 1}")
    return numbers.astype(np.int64)


def held_block(datasets: Mapping[str, Any], at: int, rows: Ints, columns: Ints) -> Floats:
    """From row `at` of the covariance's values. The datasets are arrays, or those of an open file."""
    down, row_places = np.unique(rows, return_inverse=True)
    across, column_places = np.unique(columns, return_inverse=True)
    block = np.full((len(down), len(across)), np.nan)
    for part in pieces(len(datasets["covariance/row"]), PIECE):
        pair = datasets["covariance/row"][part], datasets["covariance/col"][part]
        for first, second in (pair, pair[::-1]):  # one triangle is stored
            found = np.flatnonzero(np.isin(first, down) & np.isin(second, across))
            if len(found):
                values = datasets["covariance/value"][at, part.start + found[0] : part.start + found[-1] + 1]
                places = np.searchsorted(down, first[found]), np.searchsorted(across, second[found])
                block[places] = values[found - found[0]]
    return block[np.ix_(row_places, column_places)]
