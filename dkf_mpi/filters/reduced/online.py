"""The online stage: coarse arrays only, with neither MPI nor PETSc."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Floats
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

    def apply(self, estimate: Floats, values: Floats) -> tuple[Floats, Evidence]:
        present = ~np.isnan(values)
        white = self.whitening @ np.where(present, values - self.offset - self.prediction @ estimate, 0)
        log_determinant = -2 * np.log(self.whitening.diagonal()[present]).sum()
        return self.transition @ estimate + self.gain @ white, Evidence(
            int(present.sum()), log_determinant, float(white @ white)
        )


@dataclass
class CoarseKalman:
    """The stationary filter. Its covariance starts at the Riccati solution, and leaves it only after a gap."""

    transition: Floats
    noise: Floats
    prediction: Floats
    sensor_noise: Floats
    prior: Floats
    estimate: Floats = field(init=False)
    covariance: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.estimate = np.zeros(len(self.prior))
        self.covariance = self.prior

    def predict(self) -> None:
        self.estimate = self.transition @ self.estimate
        moved = self.transition @ self.covariance @ self.transition.T + self.noise
        self.covariance = (moved + moved.T) / 2

    def update(self, values: Floats) -> Evidence:
        present = ~np.isnan(values)
        H = self.prediction[present]
        HP = H @ self.covariance
        root = np.linalg.cholesky(HP @ H.T + self.sensor_noise[np.ix_(present, present)])
        solved = scipy.linalg.solve_triangular(
            root, np.column_stack([HP, values[present] - H @ self.estimate]), lower=True
        )
        W = solved[:, :-1]
        white = solved[:, -1]
        self.estimate = self.estimate + white @ W
        self.covariance = self.covariance - W.T @ W
        return Evidence(len(white), 2 * np.log(root.diagonal()).sum(), float(white @ white))

    def lifted_variance(self, lift: Floats) -> Floats:
        return np.einsum("ij,ij->i", lift @ self.covariance, lift)

    def state(self) -> Floats:
        return np.vstack([self.estimate, self.covariance])

    def restore(self, state: Floats) -> None:
        self.estimate = state[0]
        self.covariance = state[1:]
