"""Which steps are stored."""

import numpy as np

from dkf_mpi.arrays import Ints


def stored_steps(every: int, steps: int) -> Ints:
    """Every Nth step from 0, and the last; with N = 0, the last only."""
    return np.append(np.arange(0, steps - 1 if every else 0, every or 1), steps - 1)


def row_of(stored: Ints, step: int) -> int | None:
    row = int(np.searchsorted(stored, step))
    return row if row < len(stored) and stored[row] == step else None
