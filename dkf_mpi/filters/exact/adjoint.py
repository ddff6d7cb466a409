"""The exact smoother's adjoint form (Bierman, 1973), which inverts no covariance.

    λ = Hᵀ Σ⁻¹ e + (I − K H)ᵀ Φᵀ λ⁺                    x = x⁻ + P λ           Φ = E⁻¹ F
    Λ = Hᵀ Σ⁻¹ H + (I − K H)ᵀ Φᵀ Λ⁺ Φ (I − K H)        V = P − P Λ P

V is never written out, so its diagonal is the only work that grows with the cube of the states.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.linalg import splu

from dkf_mpi.arrays import Floats, Sparse, pieces
from dkf_mpi.filters.exact.products import less_product, passed_round, symmetric_part, times_transpose
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.kernels import dense
from dkf_mpi.models.model import Model
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.team import Team

_PANEL = 128  # rows of Λ


@dataclass(frozen=True, kw_only=True, eq=False)
class Shrunk(Gaussian):
    """A smoothed belief, in which `covariance` is still P."""

    adjoint: Floats  # the owned rows of Λ
    variance: Floats


@dataclass(frozen=True)
class Transition:
    """Multiplies rows from the right."""

    Ft: Sparse
    Et: dense.RowSolver | None

    @classmethod
    def of(cls, model: Model) -> Self:
        Et = None if model.E is None else dense.RowSolver(splu(whole(model.E).T.tocsc(), "MMD_AT_PLUS_A"))
        return cls(whole(model.F).T.tocsr(), Et)

    def solved(self, rows: Floats) -> Floats:
        """Times E⁻¹."""
        if self.Et is not None:
            rows = rows.copy()
            self.Et.solve(rows)
        return rows

    def after(self, rows: Floats, out: Floats | None = None) -> Floats:
        """Times Φ."""
        return times_transpose(self.solved(rows), self.Ft, out)


def take_in_sensors(team: Team, adjoint: Floats, G: Floats, W: Floats, own: slice, spare: Floats) -> None:
    """Collective. Turns Φᵀ Λ⁺ Φ into Λ. With Σ = L Lᵀ, G is L⁻¹ H and W is G P, so that K H = Wᵀ G."""
    seen = team.allgatherv(adjoint @ W.T).T
    half = seen - (np.eye(len(G)) + W @ seen.T) @ G / 2
    # Only the symmetric part counts. Taking it also removes rounding that no update would damp.
    symmetric_part(team, less_product(adjoint, 2 * G[:, own], half, out=spare), out=adjoint)


def explained_variance(team: Team, P: Floats, adjoint: Floats) -> Floats:
    """Collective. The diagonal of P Λ P, from one triangle of Λ."""
    total = np.zeros(len(P))
    for first, rows in passed_round(team, adjoint):
        for part in pieces(len(rows), _PANEL):
            start = first + part.start
            stop = first + part.stop
            weights = rows[part, :stop].copy()
            weights[:, :start] *= 2
            total += np.einsum("ij,ij->i", P[:, :stop] @ weights.T, P[:, start:stop])
    return total
