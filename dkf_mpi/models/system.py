"""A filtering problem: its structure, its model, and what is known at the start."""

from dataclasses import dataclass

from dkf_mpi.arrays import Floats
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.model import Model
from dkf_mpi.models.structure import Structure


@dataclass(frozen=True)
class Initial:
    """The distribution of x[0], before the first row of readings."""

    mean: Floats
    covariance: Covariance


@dataclass(frozen=True)
class System:
    """Methods are planned on the structure, start from `initial`, and are handed a model at each step."""

    structure: Structure
    model: Model  # of step 0
    initial: Initial

    @classmethod
    def constant(cls, geometry: Geometry, model: Model, initial: Initial, solver_options: str = "") -> "System":
        """A system whose model never changes."""
        return cls(Structure.of(geometry, model, initial.covariance, solver_options), model, initial)

    def model_at(self, step: int) -> Model:
        """The model that reads this step and leads to the next."""
        return self.model

    @property
    def states(self) -> int:
        return self.structure.states

    @property
    def sensors(self) -> int:
        return self.structure.sensors

    @property
    def geometry(self) -> Geometry:
        return self.structure.geometry
