"""Draws a system as in Das and Moura's section VII-A, and writes it beside this file.

The paper asks for a lattice of degree 4 with positive weights, an unstable A, and no agent that can detect the field
alone. On a connected lattice those conflict, since the leading mode is positive and so is seen at every site. Here the
lattice is five rings, of which an agent sees two at most. Symmetric weights make each grow at the rate of its norm.
"""

import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp

SITES = AGENTS = 50
RINGS = 5


def covariance(rng: np.random.Generator, size: int, norm: float) -> np.ndarray:
    root = rng.normal(size=(size, 2 * size))
    return norm * root @ root.T / np.linalg.norm(root, 2) ** 2


def dynamics(weights: np.ndarray) -> np.ndarray:
    size = SITES // RINGS
    lattice = np.triu(nx.to_numpy_array(nx.circulant_graph(size, [1, 2])))
    halves = [lattice * weights[first : first + size, first : first + size] for first in range(0, SITES, size)]
    rings = [half + half.T for half in halves]
    return scipy.linalg.block_diag(*(1.05 * ring / np.linalg.norm(ring, 2) for ring in rings))


if __name__ == "__main__":
    rng, folder = np.random.default_rng(1), Path(__file__).parent
    A = dynamics(rng.random((SITES, SITES)))
    sites = np.concatenate([rng.choice(SITES, 2, replace=False) for _ in range(AGENTS)])
    matrices = {
        "A": sp.coo_array(A),
        "H": sp.coo_array(np.eye(SITES)[sites]),
        "R": sp.block_diag([covariance(rng, 2, 8) for _ in range(AGENTS)]),
        "V": covariance(rng, SITES, 4),
        "Sigma0": covariance(rng, SITES, 16),
        "x0": rng.normal(size=(SITES, 1)),
    }
    for name, matrix in matrices.items():
        symmetry = "symmetric" if name in ("R", "V", "Sigma0") else "general"
        scipy.io.mmwrite(folder / f"{name}.mtx", matrix, precision=7, symmetry=symmetry)
    graphs = (nx.gnm_random_graph(AGENTS, 138, seed=seed) for seed in itertools.count())
    graph = next(g for g in graphs if abs(np.sort(nx.laplacian_spectrum(g))[1] - 0.7) < 0.02)
    (folder / "edges.csv").write_text("from,to\n" + "".join(f"{a},{b}\n" for a, b in graph.edges))
    (folder / "agents.csv").write_text("sensor,agent\n" + "".join(f"{s},{s // 2}\n" for s in range(2 * AGENTS)))
