"""The linear model x[k+1] = F x[k] + B u[k] + w[k], y[k] = H x[k] + v[k]."""

from dataclasses import dataclass

from dkf_mpi.arrays import Floats
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.operators import Operator, Readout


@dataclass(frozen=True)
class System:
    F: Operator
    B: Operator | None
    Q: Covariance
    H: Readout
    R: Covariance
    initial_mean: Floats
    initial_covariance: Covariance
    geometry: Geometry | None

    @property
    def states(self) -> int:
        return self.F.shape[0]

    @property
    def sensors(self) -> int:
        return self.H.shape[0]
