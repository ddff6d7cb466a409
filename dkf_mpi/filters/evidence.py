"""What one row of observations says about the model."""

import math
from typing import NamedTuple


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
