"""Draws the two 100-state systems of Khan and Moura's section VIII-B, and writes them beside this file.

The paper gives the bandwidths and ten overlapping sensors with normal entries, but no values. Its text sets F's largest
eigenvalue to 1, as here. The caption of its Figure 7 says ‖F‖₂ = 1, which would damp every mode by a third or more.
"""

import itertools
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

STATES, SENSORS = 100, 10
LAG = np.abs(np.subtract.outer(np.arange(STATES), np.arange(STATES)))


def sparse_normal(rng: np.random.Generator, density: float) -> np.ndarray:
    return rng.normal(size=LAG.shape) * ((rng.random(LAG.shape) < density) | (LAG == 0))


def reordered_to_bandwidth(bandwidth: int) -> np.ndarray:
    """The first draw that is irreducible, as section II-A-2 assumes, and has this bandwidth once it is reordered."""
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        edges = np.triu(rng.random(LAG.shape) < 0.04, 1)
        coupled = edges | edges.T | (LAG == 0)
        graph = sp.csr_array(coupled)
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        F = (rng.normal(size=LAG.shape) * coupled)[np.ix_(order, order)]
        if connected_components(graph)[0] == 1 and LAG[F != 0].max() == bandwidth:
            break
    return F


if __name__ == "__main__":
    rng, folder = np.random.default_rng(1), Path(__file__).parent
    for bandwidth, F in {20: sparse_normal(rng, 0.3) * (LAG <= 20), 36: reordered_to_bandwidth(36)}.items():
        radius = np.abs(np.linalg.eigvals(F)).max()
        scipy.io.mmwrite(folder / f"F-{bandwidth}.mtx", sp.coo_array(F / radius), precision=8)
    reads = np.abs(np.arange(STATES) - (10 * np.arange(SENSORS)[:, None] + 4.5)) < 7
    scipy.io.mmwrite(folder / "H.mtx", sp.coo_array(rng.normal(size=reads.shape) * reads), precision=8)
