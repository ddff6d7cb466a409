"""The online stage: coarse arrays only, with neither MPI nor PETSc."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.evidence import Evidence


@dataclass(frozen=True)
class Gain:
    """One step of Algorithm 2.3 on the whitened coarse estimate ξ."""

    transition: Floats
    gain: Floats  # on the whitened innovations
    prediction: Floats  # of the sensors from the last ξ
    offset: Floats  # the sensors' prior mean
    whitening: Floats  # lower triangular; zero for a sensor without a value
    coefficients: Floats  # from ξ to the coefficients of the basis

    @staticmethod
    def shapes(c: int, m: int) -> dict[str, tuple[int, ...]]:
        square = dict.fromkeys(("transition", "coefficients"), (c, c))
        return square | {"gain": (c, m), "prediction": (m, c), "offset": (m,), "whitening": (m, m)}

    def response(self, changes: Floats) -> Floats:
        """Of ξ, to columns of changes in the values."""
        return self.gain @ (self.whitening @ changes)

    def apply(self, estimate: Floats, values: Floats) -> tuple[Floats, Evidence]:
        present = ~np.isnan(values)
        white = self.whitening @ np.where(present, values - self.offset - self.prediction @ estimate, 0)
        log_determinant = -2 * np.log(self.whitening.diagonal()[present]).sum()
        return self.transition @ estimate + self.gain @ white, Evidence(
            int(present.sum()), log_determinant, float(white @ white)
        )


class CoarseKalman(NamedTuple):
    """The stationary filter. Its covariance starts at the Riccati solution, and leaves it only after a gap.

    It works on one array: the estimate, with the rows of its covariance below.
    """

    transition: Floats
    noise: Floats
    prediction: Floats
    sensor_noise: Floats
    prior: Floats

    def initial(self) -> Floats:
        return np.vstack([np.zeros(len(self.prior)), self.prior])

    def predict(self, coarse: Floats) -> Floats:
        A = self.transition
        P = A @ coarse[1:] @ A.T + self.noise
        return np.vstack([A @ coarse[0], (P + P.T) / 2])

    def update(self, coarse: Floats, values: Floats) -> tuple[Floats, Evidence]:
        present = ~np.isnan(values)
        x = coarse[0]
        P = coarse[1:]
        H = self.prediction[present]
        HP = H @ P
        root = _innovation_root(HP @ H.T + self.sensor_noise[np.ix_(present, present)])
        solved = scipy.linalg.solve_triangular(root, np.column_stack([HP, values[present] - H @ x]), lower=True)
        W = solved[:, :-1]
        white = solved[:, -1]
        evidence = Evidence(len(white), 2 * np.log(root.diagonal()).sum(), float(white @ white))
        return np.vstack([x + white @ W, P - W.T @ W]), evidence

    def covariance_with_noise(self, coarse: Floats, sensors: Ints) -> Floats:
        """Of the estimate, with the noise of sensors that it has just used."""
        return coarse[1:] @ self.prediction[sensors].T

    @staticmethod
    def lifted_variance(coarse: Floats, lift: Floats) -> Floats:
        return np.einsum("ij,ij->i", lift @ coarse[1:], lift)


def _innovation_root(covariance: Floats) -> Floats:
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(covariance)
        if not np.any(root.diagonal() ** 2 <= 1e-14 * covariance.diagonal()):  # rounding can leave a zero positive
            return root
    raise NumericalError(
        "the innovations' covariance is singular to rounding. Give each sensor some noise of its own; "
        "under a kernel, set observations.nugget."
    )
