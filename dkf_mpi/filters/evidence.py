"""What one row of observations says about the model."""

import math
from typing import NamedTuple, Self

import numpy as np

from dkf_mpi.arrays import Floats


class Evidence(NamedTuple):
    """Summed over all ranks."""

    values: int
    log_determinant: float  # of the innovations' covariance Σ
    chi_square: float  # eᵀ Σ⁻¹ e

    @property
    def loglikelihood(self) -> float:
        if not self.values:
            return 0.0
        return -0.5 * float(self.values * math.log(2 * math.pi) + self.log_determinant + self.chi_square)


class Evidences(NamedTuple):
    """The same for each of some steps."""

    values: Floats
    log_determinant: Floats
    chi_square: Floats

    @classmethod
    def joined(cls, parts: "list[Evidence | Evidences]") -> Self:
        return cls(*np.column_stack([np.empty((3, 0)), *parts]))

    @property
    def loglikelihood(self) -> Floats:
        terms = self.values * math.log(2 * math.pi) + self.log_determinant + self.chi_square
        return np.where(self.values > 0, -0.5 * terms, 0.0)

    @property
    def total(self) -> Evidence:
        return Evidence(int(self.values.sum()), float(self.log_determinant.sum()), float(self.chi_square.sum()))
