"""The transpose of a square matrix whose rows are spread in runs, by default even ones."""

import itertools

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.kernels import dense
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team


def transposed(team: Team, rows: Floats, bounds: Ints | None = None, out: Floats | None = None) -> Floats:
    """Collective, and between all pairs of ranks."""
    bounds = even_bounds(rows.shape[1], team.size) if bounds is None else bounds
    columns = [slice(start, stop) for start, stop in itertools.pairwise(bounds)]
    shapes = [(part.stop - part.start, len(rows)) for part in columns]
    result = np.empty_like(rows) if out is None else out
    for part, block in zip(columns, team.all_to_all([rows[:, part] for part in columns], shapes), strict=True):
        dense.transpose(block, result[:, part])
    return result
