"""What a kind of model supplies of a step, before its noises and sensors are known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.flows import Flow
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.layers import Stacked
from dkf_mpi.models.operators import Operator, StoredMatrix


@dataclass(frozen=True)
class Dynamics:
    """The letters are those of `Model`."""

    F: Operator
    geometry: Geometry
    E: Operator | None = None
    forcing: Callable[[Ints], Floats] | None = None
    flow: Flow | None = None


def stacked(parts: Sequence[Dynamics]) -> Dynamics:
    """Those of fields that do not act on each other. The geometry stays that of one field."""
    geometry = parts[0].geometry
    E = None
    if any(part.E is not None for part in parts):
        E = Stacked([part.E or StoredMatrix(sp.eye_array(geometry.size)) for part in parts])
    return Dynamics(Stacked([part.F for part in parts]), geometry, E)
