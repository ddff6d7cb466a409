"""What a kind of model supplies of a step, before its noises and sensors are known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.flows import Flow
from dkf_mpi.models.functions import UserFunction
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
    #: the flow, if it has a pattern
    function: UserFunction | None = None
    #: of F and E, if it is known beforehand that they cover every step
    patterns: tuple[Operator, Operator | None] | None = None


def stacked(parts: Sequence[Dynamics]) -> Dynamics:
    """Those of fields that do not act on each other. The geometry stays that of one field."""
    geometry = parts[0].geometry

    def both(pairs: Sequence[tuple[Operator, Operator | None]]) -> tuple[Operator, Operator | None]:
        F = Stacked([F for F, _ in pairs])
        if all(E is None for _, E in pairs):
            return F, None
        return F, Stacked([E or StoredMatrix(sp.eye_array(geometry.size)) for _, E in pairs])

    F, E = both([(part.F, part.E) for part in parts])
    patterns = [part.patterns for part in parts if part.patterns]
    return Dynamics(F, geometry, E, patterns=both(patterns) if len(patterns) == len(parts) else None)
