"""The model E x[k+1] = F x[k] + B u[k] + f + w[k], y[k] = H x[k] + v[k]. A flow may take the place of F."""

from collections.abc import Callable
from dataclasses import dataclass

from dkf_mpi.arrays import Floats, Ints, Sparse, pattern
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.fem.operators import Space
from dkf_mpi.models.flows import Flow
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.operators import Operator, Readout


@dataclass(frozen=True)
class Dynamics:
    F: Operator
    geometry: Geometry | None
    E: Operator | None = None  # None in an explicit model
    forcing: Callable[[Ints], Floats] | None = None  # f, by index
    flow: Flow | None = None


@dataclass(frozen=True, kw_only=True)
class System(Dynamics):
    B: Operator | None
    Q: Covariance
    H: Readout
    R: Covariance
    initial_mean: Floats
    initial_covariance: Covariance
    solver_options: str  # for PETSc

    @property
    def states(self) -> int:
        return self.F.shape[0]

    @property
    def sensors(self) -> int:
        return self.H.shape[0]

    def couplings(self, states: Ints) -> Sparse:
        """The pattern of F and E together, in these rows."""
        if isinstance(self.geometry, Space):  # known without assembling
            return self.geometry.adjacency[states]
        return pattern(self.F.rows(states)) + (0 if self.E is None else pattern(self.E.rows(states)))
