"""The multifrontal factor of a quasi-definite matrix over the ranks, with its solve and its selected inverse."""

from collections.abc import Callable

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.decomposition.dissection import Dissection, Front
from dkf_mpi.kernels.elimination import Factor, add_child, child_inverse

_BLOCK = 160  # pivots; enough for BLAS to run at its full speed

#: Adds a front's own terms to its array, or reads its results from it.
Visit = Callable[[Front, Floats], None]


class Solver:
    """All calls are collective. Each front does the same arithmetic on any number of ranks."""

    def __init__(self, dissection: Dissection, first_negative: int) -> None:
        """Unknowns from `first_negative` on have negative pivots."""
        self._dissection = dissection
        self._first_negative = first_negative
        self._factors: dict[int, Factor] = {}
        #: an unknown whose pivot was lost in the latest factorisation on this rank
        self.lost: int | None = None

    def factor(self, assemble: Visit) -> float:
        """Returns this rank's share of log |det|. After a lost pivot it goes on, so that no rank waits for ever."""
        self.lost = None

        def eliminate(front: Front, below: list[Floats]) -> Floats:
            A = np.zeros((len(front.unknowns), len(front.unknowns)))
            for child, theirs in zip(front.children, below, strict=True):
                add_child(theirs, child.pivots, child.slots, A)
            below.clear()
            assemble(front, A)
            if front.number not in self._factors:
                self._factors[front.number] = self._room_for(front)
            if (lost := self._factors[front.number].eliminate(A)) >= 0 and self.lost is None:
                self.lost = int(front.unknowns[lost])
            return A

        self._dissection.upwards(_square, eliminate)
        return sum(factor.log_determinant for factor in self._factors.values())

    def invert(self, read: Visit) -> None:
        def invert(front: Front, S: Floats) -> list[Floats]:
            self._factors[front.number].invert(S)
            read(front, S)
            return [child_inverse(S, child.pivots, child.slots) for child in front.children]

        self._dissection.downwards(_square, invert)

    def solve(self, assemble: Visit, read: Visit, columns: int | None = None) -> float:
        """Solves A x = b for a vector or for so many columns, and returns this rank's share of the first's bᵀ x."""
        halfway: dict[int, Floats] = {}
        shares = []

        def shape(size: int) -> tuple[int, ...]:
            return (size,) if columns is None else (size, columns)

        def forward(front: Front, below: list[Floats]) -> Floats:
            x = np.zeros(shape(len(front.unknowns)))
            for child, theirs in zip(front.children, below, strict=True):
                x[child.slots] += theirs[child.pivots :]
            assemble(front, x)
            shares.append(self._factors[front.number].forward(x.reshape(len(x), columns or 1)))
            halfway[front.number] = x[: front.pivots].copy()
            return x

        def backward(front: Front, x: Floats) -> list[Floats]:
            x[: front.pivots] = halfway.pop(front.number)
            self._factors[front.number].backward(x.reshape(len(x), columns or 1))
            read(front, x)
            return [np.concatenate([np.empty(shape(child.pivots)), x[child.slots]]) for child in front.children]

        self._dissection.upwards(shape, forward)
        self._dissection.downwards(shape, backward)
        return sum(shares)

    def drop_factor(self) -> None:
        self._factors.clear()

    def _room_for(self, front: Front) -> Factor:
        positive = int(np.sum(front.unknowns[: front.pivots] < self._first_negative))
        edges = [0, *_block_ends(0, positive), *_block_ends(positive, front.pivots)]
        return Factor(len(front.unknowns), edges, positive)


def factor_entries(dissection: Dissection) -> float:
    """On this rank."""
    return sum(f.pivots * (len(f.unknowns) - max(f.pivots - _BLOCK, 0) / 2) for f in dissection.fronts)


def _square(size: int) -> tuple[int, int]:
    return size, size


def _block_ends(first: int, last: int) -> list[int]:
    count = -(-(last - first) // _BLOCK)
    return [first + (last - first) * block // count for block in range(1, count + 1)]
