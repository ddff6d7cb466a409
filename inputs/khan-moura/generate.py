"""Draws the two 100-state systems of Khan and Moura's section VIII-B, and writes them beside this file.

The paper gives the bandwidths, ‖F‖₂ = 1 and ten overlapping sensors with normal entries, but no values.
"""

import itertools
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

STATES, SENSORS = 100, 10
LAG = np.abs(np.subtract.outer(np.arange(STATES), np.arange(STATES)))


def sparse_normal(rng: np.random.Generator, density: float) -> np.ndarray:
    return rng.normal(size=LAG.shape) * ((rng.random(LAG.shape) < density) | (LAG == 0))


def reordered_to_bandwidth(bandwidth: int) -> np.ndarray:
    for seed in itertools.count():
        F = sparse_normal(np.random.default_rng(seed), 0.02)
        order = reverse_cuthill_mckee(sp.csr_array(np.abs(F) + np.abs(F.T)), symmetric_mode=True)
        F = F[np.ix_(order, order)]
        if LAG[F != 0].max() == bandwidth:
            break
    return F


if __name__ == "__main__":
    rng, folder = np.random.default_rng(1), Path(__file__).parent
    for bandwidth, F in {20: sparse_normal(rng, 0.3) * (LAG <= 20), 36: reordered_to_bandwidth(36)}.items():
        scipy.io.mmwrite(folder / f"F-{bandwidth}.mtx", sp.coo_array(F / np.linalg.norm(F, 2)), precision=8)
    reads = np.abs(np.arange(STATES) - (10 * np.arange(SENSORS)[:, None] + 4.5)) < 7
    scipy.io.mmwrite(folder / "H.mtx", sp.coo_array(rng.normal(size=reads.shape) * reads), precision=8)
