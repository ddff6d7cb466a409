"""What the three forms of the reduced filter share."""

from collections.abc import Iterator

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.filters.base import Filter


class CoarseFilter(Filter):
    """Of the fine covariance, these filters hold the diagonal alone."""

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        yield self.layout.owned, self.layout.owned

    def covariance_values(self) -> Iterator[Floats]:
        yield self.variance

    def covariance_count(self) -> int:
        return len(self.layout.owned)


def row_squares(block: Floats) -> Floats:
    return np.einsum("ij,ij->i", block, block)


def padded(matrix: Floats, *shape: int) -> Floats:
    return np.pad(matrix, [(0, size - present) for size, present in zip(shape, matrix.shape, strict=True)])
