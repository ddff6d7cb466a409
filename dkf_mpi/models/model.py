"""The model of one step.

    E x[k+1] = F x[k] + B u[k] + f + w[k]      Cov w = Q
        y[k] = H x[k] + v[k]                   Cov v = R

The model of step k reads x[k] and leads from it to x[k+1]. A flow may take the place of F.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple, TypeVar

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.flows import Flow
from dkf_mpi.models.operators import Operator, Readout

T = TypeVar("T")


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

    @property
    def input_count(self) -> int:
        return 0 if self.B is None else self.B.shape[1]


class Derived(Generic[T]):
    """What has been worked out from some parts of a model, kept until one of them changes."""

    def __init__(self, derive: Callable[[Model], T], *parts: Literal["dynamics", "sensors"]) -> None:
        self._derive = derive
        self._parts = parts
        self._kept: tuple[Hashable, T] | None = None

    def __call__(self, model: Model) -> T:
        """Collective if deriving is."""
        revision = tuple(getattr(model.revision, part) for part in self._parts)
        if self._kept is None or self._kept[0] != revision:
            self._kept = revision, self._derive(model)
        return self._kept[1]
