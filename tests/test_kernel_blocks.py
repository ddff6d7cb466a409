"""A kernel's blocks on a grid, where shifted copies are remembered."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.covariance.kernel import Kernel
from dkf_mpi.models.grid import Grid


@given(st.integers(0, 99), st.sampled_from([(1.0, 1.0), (0.3, 2.0)]), st.booleans(), st.booleans())
def test_every_shifted_block_follows_the_formula(seed, spacing, masked, uneven):
    rng = np.random.default_rng(seed)
    mask = rng.random(63) < 0.9 if masked else None
    grid = Grid((7, 9), spacing, mask=mask, origin=(0.1, -5.3))
    variance = rng.choice([1.0, 4.0], grid.size, p=[0.9, 0.1]) if uneven else np.ones(grid.size)
    kernel = Kernel(variance, Correlation("exponential", 3.0), grid, nugget=0.1)
    points = grid.points(np.arange(grid.size))
    correlation = 0.9 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 3) + 0.1 * np.eye(grid.size)
    whole = correlation * np.sqrt(np.outer(variance, variance))
    shape = rng.permutation(20)[:5]
    for shift in range(grid.size - 20):
        block = kernel.block(shape + shift, shape + shift)
        np.testing.assert_allclose(block, whole[np.ix_(shape + shift, shape + shift)], rtol=1e-12)
        block[:] = np.nan  # the caller may do as it likes with it
