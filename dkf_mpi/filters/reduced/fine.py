"""The fine model's operators on tall blocks of columns, whose rows are spread over the ranks."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Floats, Sparse, listing, restricted
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import PINNED_VARIANCE, Covariance
from dkf_mpi.models.draws import uniform
from dkf_mpi.models.operators import Operator, whole
from dkf_mpi.models.propagator import Propagators
from dkf_mpi.models.system import System
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.petsc import Matrix
from dkf_mpi.parallel.team import Team

_EXHAUSTED = 1e-11  # of a state's variance, below which a factor has explained it
_CANCELLED = 1e-11  # of the variance given no readings; a variance below this has under four digits left


@dataclass(frozen=True)
class Basis:
    prolongation: Sparse  # states × coarse states
    inner_product: Operator


@dataclass(frozen=True)
class CoarseSpace:
    projector: Sparse  # coarse states × owned states: the inner products with the basis
    root: Floats  # the Cholesky factor of the basis's Gram matrix

    @classmethod
    def of(cls, team: Team, layout: Layout, basis: Basis) -> "CoarseSpace":
        """Collective."""
        projector = (basis.inner_product.rows(layout.owned) @ basis.prolongation).T.tocsr()
        gram = team.allreduce((projector @ basis.prolongation[layout.owned]).toarray())
        return cls(projector, team.on_leader(lambda: _coarse_root(gram)))


class FineModel:
    """All methods are collective. Coarse coordinates are orthonormal in the inner product."""

    def __init__(self, team: Team, layout: Layout, system: System, space: CoarseSpace) -> None:
        self.team = team
        self.layout = layout
        self.system = system
        self.propagators = Propagators(team, layout, system.structure)
        self.propagate = self.propagators(system.model)
        self._F = Matrix(team, layout, system.model.F.rows(layout.owned))
        self._H = restricted(whole(system.model.H), layout.owned)
        self._projector = space.projector
        self._root = space.root
        self.coarse = len(space.root)

    def advance(self, block: Floats) -> Floats:
        """A = E⁻¹ F times the block."""
        return self.propagate.solve(self._F @ block)

    def combine(self, block: Floats, weights: Floats) -> Floats:
        """The block times weightsᵀ, in column-major order like the blocks that PETSc takes. Not collective."""
        with self.team.meter.phase("blas"):
            return (weights @ block.T).T

    def observe(self, block: Floats) -> Floats:
        return self._summed(self._H, block)

    def project(self, block: Floats) -> Floats:
        """Π times the block."""
        return scipy.linalg.solve_triangular(self._root, self._summed(self._projector, block), lower=True)

    def in_basis(self, coarse: Floats) -> Floats:
        """From the orthonormal coordinates to the coefficients of the user's basis."""
        return scipy.linalg.solve_triangular(self._root, coarse, lower=True, trans="T")

    def _summed(self, matrix: Sparse, block: Floats) -> Floats:
        if block.ndim == 1:
            return self.team.allreduce(matrix @ block)
        # Column by column, since SciPy would first copy the block into row-major order.
        return self.team.allreduce(np.array([matrix @ column for column in block.T]).reshape(-1, matrix.shape[0])).T


def low_rank_factor(team: Team, layout: Layout, covariance: Covariance, most: int) -> tuple[Floats, float]:
    """Collective. W with W Wᵀ ≈ the covariance by pivoted Cholesky, and the share of the trace left out."""
    owned = layout.owned
    variance = covariance.diagonal(owned)
    variance = np.where(variance > PINNED_VARIANCE, variance, 0)
    left = variance.copy()
    W = np.empty((len(owned), min(most, 16)), order="F")
    rank = 0
    # Symmetric models have tied pivots; rounding, which varies with the ranks, must not choose among them.
    preference = 1 + 1e-4 * uniform(0, owned)
    while rank < most:
        score = np.where(left > _EXHAUSTED * variance, left * preference, 0)
        best, holder = max((value, rank) for rank, value in enumerate(team.allgather(score.max(initial=0))))
        if not best > 0:
            break
        at = int(score.argmax()) if team.rank == holder else 0
        state, pivot, row = team.broadcast((owned[at], left[at], W[at, :rank]) if team.rank == holder else None, holder)  # type: ignore[misc]
        if rank == W.shape[1]:
            W = np.concatenate([W, np.empty((len(owned), min(rank, most - rank)), order="F")], axis=1)
        W[:, rank] = (covariance.block(owned, np.array([state]))[:, 0] - W[:, :rank] @ row) / np.sqrt(pivot)
        left -= W[:, rank] ** 2
        rank += 1
    missed, total = team.sum(left[left > _EXHAUSTED * variance].sum(), variance.sum())
    return np.array(W[:, :rank], order="F"), missed / total if total else 0.0


def warn_of_lost_digits(team: Team, layout: Layout, prior: Floats, variance: Floats) -> bool:
    """Collective. The variances are differences from the prior ones. Returns whether it has warned."""
    lost = variance < _CANCELLED * prior
    if not team.any(lost.any()):
        return False
    team.warn(
        f"the variances of states {listing(team.allgatherv(layout.owned[lost]))} are below 1e-11 of what they would be "
        'without readings, and method "reduced" loses their digits. Lower the variance under [initial], raise that '
        'under [observations], or set filter.method = "exact".'
    )
    return True


def _coarse_root(gram: Floats) -> Floats:
    """The Cholesky factor of the basis's Gram matrix."""
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    scaled = gram / np.outer(size, size)
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=1e-12, lower=True)
    if rank < len(gram):
        raise InputError(
            f"filter.basis: its {len(gram)} columns have rank {rank} in this inner product; column {order[rank] - 1} "
            "depends on the others. Remove such columns, and check that filter.inner_product is positive definite."
        )
    return np.linalg.cholesky(gram)
