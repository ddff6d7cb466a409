"""The transpose of a square matrix whose rows are spread in runs, by default even ones."""

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.kernels import dense
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team


def transposed(team: Team, rows: Floats, bounds: Ints | None = None) -> Floats:
    """Collective, and between all pairs of ranks."""
    bounds = even_bounds(rows.shape[1], team.size) if bounds is None else bounds
    columns = {rank: slice(bounds[rank], bounds[rank + 1]) for rank in range(team.size)}
    mine = columns.pop(team.rank)
    sends = {rank: np.ascontiguousarray(rows[:, part]) for rank, part in columns.items()}
    receives = {rank: np.empty((part.stop - part.start, len(rows))) for rank, part in columns.items()}
    transfer = team.transfer(sends, receives)
    result = np.empty_like(rows)
    dense.transpose(rows[:, mine], result[:, mine])
    transfer.finish()
    for rank, part in columns.items():
        dense.transpose(receives[rank], result[:, part])
    return result
