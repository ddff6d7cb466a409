"""What `check` says about a network: whether it can track the field, and how well."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from dkf_mpi.arrays import Floats, Sparse
from dkf_mpi.filters.consensus.design import GainDesign
from dkf_mpi.filters.consensus.network import DenseModel, LocalAgents
from dkf_mpi.parallel.resources import blas_threads

_SETTLED, _MOST_STEPS = 1e-4, 300  # for the steady figures, which are shown to three digits
_DENSE_UP_TO = 600


def undetected_growth(A: Floats, H: Floats) -> complex | None:
    """An eigenvalue of A that does not decay and whose mode H cannot see (Hautus's test), if there is one."""
    sizes = np.linalg.norm(H, axis=1, keepdims=True)
    values = np.linalg.eigvals(A)
    for value in np.unique(np.round(values[(np.abs(values) > 1 - 1e-9) & (values.imag >= 0)], 12)):
        pencil = np.vstack([A - value * np.eye(len(A)), H / np.where(sizes > 0, sizes, 1)])
        if scipy.linalg.svdvals(pencil)[-1] < 1e-9 * max(1, abs(value)):
            return complex(value)
    return None


def network_facts(model: DenseModel, agents: LocalAgents) -> dict[str, Any]:
    """Collective; it designs the gains until they settle."""
    team = agents.team
    design = GainDesign(model, agents)
    with blas_threads(1):
        ratios, settled = _settle(design)
    maps = [item for part in team.allgather(_blocks(design)) for item in part]
    alone = sum(undetected_growth(model.A, model.H[agents.sensors[agent]]) is None for agent in agents.own)
    graph = sp.csr_array(laplacian(agents.links.astype(float)))
    facts = {
        "agents": agents.count,
        "edges": agents.links.nnz // 2,
        "algebraic_connectivity": float(np.linalg.eigvalsh(graph.toarray())[1:2].sum()),
        "globally_detectable": True,  # or the plan would have been refused
        "locally_detectable_agents": team.integer_sum(alone),
        "rank_of_G": len(model.U),
        "norm_of_A": float(np.linalg.norm(model.A, 2)),
        "settled": settled,
        "gap_db": float(10 * np.log10(ratios[0])),
        "gap_db_after_update": float(10 * np.log10(ratios[1])),
    }
    return facts | team.on_leader(lambda: _stability(model, agents, maps, graph))


def _settle(design: GainDesign) -> tuple[Floats, bool]:
    """The agents' squared error over the central filter's, before and after an update; and whether it has settled."""
    model = design.model
    agents = design.agents
    prior = model.prior
    last = np.full(4, np.inf)
    for _ in range(_MOST_STEPS):
        design.update(np.ones(len(model.H), bool))
        after_update = design.variances().sum()
        design.predict()
        HP = model.H @ prior
        P = prior - HP.T @ np.linalg.solve(HP @ model.H.T + model.R, HP)
        prior = model.A @ ((P + P.T) / 2) @ model.A.T + model.Q
        own = agents.team.sum(design.variances().sum(), after_update) / agents.count
        errors = np.append(own, [np.trace(prior), np.trace(P)])
        settled = bool(np.all(np.abs(errors - last) <= _SETTLED * errors))
        last = errors
        if agents.team.broadcast(settled or errors[0] > 1e100):
            break
    return np.maximum(last[:2], 1e-300) / np.maximum(last[2:], 1e-300), settled


def _blocks(design: GainDesign) -> list[tuple[Any, Floats, Floats]]:
    return [(circle, design.error_map(n), design.gains[n].K) for n, circle in enumerate(design.agents.circles)]


def _stability(
    model: DenseModel, agents: LocalAgents, maps: list[tuple[Any, Floats, Floats]], graph: Sparse
) -> dict[str, Any]:
    A = model.A
    U = model.U
    M = len(model.A)
    blocks = np.concatenate([matrix.reshape(M, -1, M).transpose(1, 0, 2) for _, matrix, _ in maps])
    circles = [circle for circle, _, _ in maps]

    def stacked(left: Floats, right: Floats) -> Sparse:
        starts = np.cumsum([0, *map(len, circles)])
        return sp.bsr_array((left @ blocks @ right, np.concatenate(circles), starts))

    radii = {
        "coupled": _spectral_radius(stacked(A, np.eye(M))),
        "pseudo_state": _spectral_radius(stacked(U @ A @ U.T @ U, U.T)) if len(U) else 0.0,
        "state": max(float(np.abs(np.linalg.eigvals(A - A @ K @ U)).max()) for _, _, K in maps),
    }
    capacity = None
    if len(U):
        G = U @ model.H.T @ np.linalg.solve(model.R, model.H @ U.T)
        designed = stacked(G @ U, U.T @ np.linalg.inv(G))
        norm = min(np.sqrt(_extremes(designed.T @ designed)[1]), _best_uniform_norm(model, agents, G, graph))
        capacity = float(1 / np.linalg.cond(G) / norm) if norm > 1e-9 else None
    # The errors' map is linear in A, so under fixed gains its spectral radius grows with A's scale.
    tolerated = float(np.linalg.norm(A, 2)) / radii["coupled"] if radii["coupled"] > 1e-9 else None
    return {
        "spectral_radii": radii,
        "tolerated_norm_of_A": tolerated,
        "tracking_capacity": capacity,
        "tracking_capacity_is": "a lower bound",
    }


def _best_uniform_norm(model: DenseModel, agents: LocalAgents, G: Floats, graph: Sparse) -> float:
    """The norm in Theorem 3 for the best of a few gains that weigh all edges alike. Any gains give a bound."""
    seen = (scipy.linalg.orth(np.linalg.solve(G, model.U @ model.H[sensors].T)) for sensors in agents.sensors)
    projectors = sp.block_diag([basis @ basis.T for basis in seen])
    spectra = (_extremes(sp.kron(graph, sp.eye_array(len(G))) + weight * projectors) for weight in (1, 4, 16))
    return min((high - low) / (high + low) for low, high in spectra)


def _extremes(symmetric: Sparse) -> tuple[float, float]:
    """Dense, since Lanczos stalls on the clusters at these matrices' ends."""
    values = np.maximum(np.linalg.eigvalsh(symmetric.toarray()), 0)
    return float(values[0]), float(values[-1])


def _spectral_radius(matrix: Sparse) -> float:
    if matrix.shape[0] > _DENSE_UP_TO and abs(matrix).max() > 0:
        start = np.random.default_rng(0).normal(size=matrix.shape[0])
        try:
            return float(np.abs(eigs(matrix, 6, v0=start, ncv=60, tol=1e-6, maxiter=300)[0]).max())
        except ArpackNoConvergence:
            pass
    return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
