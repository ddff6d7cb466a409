"""What a kind of model supplies of a step, before its noises and sensors are known."""

from collections.abc import Callable
from dataclasses import dataclass

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.flows import Flow
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.operators import Operator


@dataclass(frozen=True)
class Dynamics:
    """The letters are those of `Model`."""

    F: Operator
    geometry: Geometry
    E: Operator | None = None
    forcing: Callable[[Ints], Floats] | None = None
    flow: Flow | None = None
