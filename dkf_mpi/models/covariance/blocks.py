"""The small dense blocks of a covariance."""

from collections.abc import Iterator

import numpy as np

from dkf_mpi.arrays import (
    Floats,
    Ints,
    Sparse,
    distinct,
    members,
)


def inverse_root(covariance: Floats) -> Floats:
    """W with W C Wᵀ = I and a row for each independent direction, whatever the units.

    A product with the inverse itself would lose twice as many digits.
    """
    deviation = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviation, deviation))
    kept = values > 1e-14 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T / deviation


def equal_sized(labels: Ints) -> Iterator[Ints]:
    """For each size of group, an array with a row of positions for each group of that size."""
    groups = members(labels, int(labels.max(initial=-1)) + 1)
    sizes = np.diff(groups.indptr)
    for size in distinct(sizes[sizes > 0]):
        yield groups.indices[groups.indptr[:-1][sizes == size, None] + np.arange(size)].astype(np.int64)


def stacked_blocks(matrix: Sparse, index: Ints) -> Floats:
    """The dense diagonal block of a block-diagonal matrix for each row of the index."""
    count, size = index.shape
    entries = matrix[index.ravel()][:, index.ravel()].tocoo()
    blocks = np.zeros((count * size, size))
    blocks[entries.row, entries.col % size] = entries.data
    return blocks.reshape(count, size, size)
