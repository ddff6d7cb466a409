"""The model of one step.

    E x[k+1] = F x[k] + B u[k] + f + w[k]      Cov w = Q
        y[k] = H x[k] + v[k]                   Cov v = R

The model of step k reads x[k] and leads from it to x[k+1]. A flow may take the place of F.
Where a function comes with a pattern, F or H is its Jacobian at the initial mean, until a filter linearises it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple, TypeVar

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.flows import Flow
from dkf_mpi.models.functions import UserFunction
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
    #: the flow, if it can be linearised
    stepping: UserFunction | None = None
    #: takes the place of H
    sensing: UserFunction | None = None
    offset: Callable[[Ints], Floats] | None = None  # what the sensors read beside H x, by index
    step: int = 0  # that a function is told
    revision: Revision = field(default_factory=Revision)

    @property
    def input_count(self) -> int:
        return 0 if self.B is None else self.B.shape[1]


class _Same:
    """Compares by identity."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.item is self.item

    def __hash__(self) -> int:
        return id(self.item)


class Derived(Generic[T]):
    """What has been worked out from some parts of a model, kept until one of them changes.

    A part is an entry of the revision, or one operator, which stays the same object for as long as it stays.
    """

    def __init__(self, derive: Callable[[Model], T], *parts: Literal["dynamics", "sensors", "E", "Q"]) -> None:
        self._derive = derive
        self._parts = parts
        self._kept: tuple[Hashable, T] | None = None

    def __call__(self, model: Model) -> T:
        """Collective if deriving is."""
        revision = tuple(
            getattr(model.revision, part) if part.islower() else _Same(getattr(model, part)) for part in self._parts
        )
        if self._kept is None or self._kept[0] != revision:
            self._kept = revision, self._derive(model)
        return self._kept[1]
