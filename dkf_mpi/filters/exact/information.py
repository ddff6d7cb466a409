"""The backward filter in square-root information form (Bierman, 1977), on one rank.

All that later rows say about a state x is a set of readings z = A x + v, with Cov v = I, of which no more are needed
than there are states. They do not depend on the filter's covariances, so these may be singular, or as vague as any.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.filters.exact.reflections import lengths
from dkf_mpi.filters.exact.root import Root, matrix_root

_EXACT = 1e-20  # of an innovation's deviation: the noise that stands in for none
_UNSEEN = 1e-15  # of the prior's information


class Information(NamedTuple):
    A: Floats
    z: Floats  # a column for each of several runs

    @classmethod
    def of_sensors(cls, H: Floats, R: Floats, deviations: Floats, values: Floats) -> Self:
        """No sensor may repeat what is known exactly. `deviations` are those of their innovations."""
        noise = matrix_root(R)
        if len(noise) < len(R):
            own = np.sqrt(R.diagonal())
            noise = np.vstack([noise, np.diag(_EXACT * np.where(own > 0, np.minimum(own, deviations), deviations))])
        return cls(H, values).whitened(noise)

    @classmethod
    def of_adjoint(cls, P: Floats, matrix: Floats, vectors: Floats) -> Self:
        """About the departure from a prior mean, which they would correct by P `vectors`, to P − P `matrix` P."""
        deviation = np.sqrt(np.maximum(P.diagonal(), 0))
        values, axes = scipy.linalg.eigh(matrix * np.outer(deviation, deviation))
        size = np.sqrt(np.maximum(values, _UNSEEN))[:, None]
        A = size * axes.T / np.where(deviation > 0, deviation, np.inf)
        z = axes.T @ (deviation[:, None] * vectors) / size
        noise = matrix_root(np.eye(len(A)) - A @ P @ A.T)
        return cls(A, z).whitened(np.vstack([noise, np.sqrt(_UNSEEN) * np.eye(len(A))]))

    def whitened(self, noise: Floats) -> Self:
        """With unit noise, if these have the noise of so many sources."""
        if not len(self.A):
            return self
        T = scipy.linalg.qr(noise, mode="r", check_finite=False)[0][: len(self.A)]
        return type(self)(*(scipy.linalg.solve_triangular(T, part, "T", check_finite=False) for part in self))

    def joined(self, other: Self) -> Self:
        """With no more readings than states."""
        A = np.vstack([self.A, other.A])
        z = np.vstack([self.z, other.z])
        if len(A) <= A.shape[1]:
            return type(self)(A, z)
        T, order, z = _triangular(A, z)
        return type(self)(T[:, np.argsort(order)], z)

    def applied(self, root: Root) -> tuple[Floats, Floats]:
        """The root's U given these readings, and the means less its offset. Its weights hold for the first run."""
        count = len(root.U)
        if not count:
            return root.U, np.zeros((root.U.shape[1], self.z.shape[1]))
        weights = np.zeros((count, self.z.shape[1]))
        weights[:, 0] = root.weights
        T, order, z = _triangular(np.vstack([self.A @ root.U.T, np.eye(count)]), np.vstack([self.z, weights]))
        U = scipy.linalg.solve_triangular(T, root.U[order], "T", check_finite=False)
        return U, U.T @ z


def _triangular(A: Floats, z: Floats) -> tuple[Floats, Ints, Floats]:
    """T, the order of its columns, and z, of a tall least-squares problem.

    With the largest rows first and the columns pivoted, each row keeps its own digits (Cox and Higham, 1998).
    """
    rows = np.argsort(-lengths(A.T), kind="stable")
    (reflectors, scales), T, order = scipy.linalg.qr(A[rows], mode="raw", pivoting=True, check_finite=False)
    z = lapack.dormqr("L", "T", reflectors, scales, z[rows], 64 * (z.shape[1] + 65))[0]
    return T, order, z[: len(T)]
