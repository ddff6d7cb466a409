"""Small helpers on tall blocks."""

import numpy as np

from dkf_mpi.arrays import Floats


def row_squares(block: Floats) -> Floats:
    return np.einsum("ij,ij->i", block, block)


def padded(matrix: Floats, *shape: int) -> Floats:
    return np.pad(matrix, [(0, size - present) for size, present in zip(shape, matrix.shape, strict=True)])
