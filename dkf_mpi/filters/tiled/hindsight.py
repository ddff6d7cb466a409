"""The later readings' terms in the fronts of any tiled scheme. kernels/hindsight.pyx has the algebra."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.backward import lost_hindsight
from dkf_mpi.filters.tiled.families import Subsystem
from dkf_mpi.kernels.hindsight import Engine


class Later(NamedTuple):
    """The next step's covariances, family by family."""

    predicted: Floats
    smoothed: Floats
    noise: Floats


class Pull(NamedTuple):
    """A tile's force on some slots of its front: the product of the factors with its members' shifts."""

    slots: Ints
    members: Ints
    factors: tuple[Floats, ...]

    def compact(self) -> "Pull":
        """One that takes less memory and time, for use in many steps."""
        return self._replace(factors=(self.factors[0] @ self.factors[1],))

    def force(self, shifts: Floats) -> Floats:
        """`shifts` has a row for each of the members."""
        for factor in reversed(self.factors):
            shifts = factor @ shifts
        return shifts


class LaterTerms:
    """Nothing here is collective."""

    def __init__(self, subsystem: Subsystem, packed_starts: Ints, unknowns: int) -> None:
        self._engine = Engine(subsystem, packed_starts, unknowns)

    @property
    def spoilt(self) -> int | None:
        """A family that could not be worked out, and has been left out."""
        return self._engine.spoilt if self._engine.spoilt >= 0 else None

    def use(self, members: Ints, wanted: Sparse, later: Later) -> None:
        """`members` numbers all families' members as unknowns, or -1. `wanted` has their forecasts in its rows."""
        self._engine.use(members, wanted, *later)

    def add(self, families: Iterable[int], unknowns: Ints, front: Floats) -> list[Pull]:
        """Adds the families' information to a front. A member is left out unless it and its forecast lie in it."""
        self._engine.enter(unknowns)
        terms = (self._engine.add(family, front) for family in families)
        return [Pull(np.asarray(term[0]), np.asarray(term[1]), (term[2], term[3].T)) for term in terms if term]


def lost_in_tiles(state: int) -> NumericalError:
    return lost_hindsight(state, "Raise filter.collar and filter.halo")
