"""The model of one step.

    E x[k+1] = F x[k] + B u[k] + f + w[k]      Cov w = Q
        y[k] = H x[k] + v[k]                   Cov v = R

The model of step k reads x[k] and leads from it to x[k+1]. A flow may take the place of F.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.flows import Flow
from dkf_mpi.models.operators import Operator, Readout


class Revision(NamedTuple):
    """Says what has changed: where two models of one run have equal entries, they have equal numbers."""

    dynamics: Hashable = 0  # of E, F, B, f and Q
    sensors: Hashable = 0  # of H and R


@dataclass(frozen=True, kw_only=True)
class Model:
    """All operators give their rows on request, so a rank evaluates only its own."""

    F: Operator
    E: Operator | None = None  # None in an explicit model
    B: Operator | None = None
    forcing: Callable[[Ints], Floats] | None = None  # f, by index
    flow: Flow | None = None
    Q: Covariance
    H: Readout
    R: Covariance
    revision: Revision = field(default_factory=Revision)
