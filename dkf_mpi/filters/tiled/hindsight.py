"""The later readings' terms in the fronts of any tiled scheme. kernels/hindsight.pyx has the algebra."""

from collections.abc import Iterable
from typing import NamedTuple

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
    #: where each family starts in the noise, if not as in the others
    noise_starts: Ints | None = None


class Pull(NamedTuple):
    """A tile's term in factors: U has a row for some slots of its front, and Y for some places among the members."""

    slots: Ints
    places: Ints
    U: Floats
    Y: Floats

    def force(self, shifts: Floats, increments: Floats | None = None) -> Floats:
        """Fᵀ η on the slots, from the shifts of all families' members, end to end.

        It acts at the filter's estimate. Given the filter's increments on the slots, it acts at the prediction.
        """
        inner = self.Y.T @ shifts[self.places]
        if increments is not None:
            moved = self.U.T @ increments
            moved[len(moved) // 2 :] *= -1
            inner += moved
        return self.U @ inner


class LaterTerms:
    """Nothing here is collective."""

    def __init__(self, subsystem: Subsystem, packed_starts: Ints, unknowns: int) -> None:
        self._engine = Engine(subsystem, packed_starts, unknowns)

    @property
    def spoilt(self) -> int | None:
        """A family that could not be worked out, and has been left out."""
        return self._engine.spoilt if self._engine.spoilt >= 0 else None

    def use(self, members: Ints, wanted: Sparse, later: Later) -> None:
        """For all families' members, end to end: their numbers as unknowns, or -1, and rows with their forecasts."""
        self._engine.use(members, wanted, *later)

    def add(self, families: Iterable[int], unknowns: Ints, front: Floats) -> list[Pull]:
        """Adds the families' information to a front. A family is cut where a member or its forecast is not in it."""
        self._engine.enter(unknowns)
        terms = (self._engine.add(family, front) for family in families)
        return [Pull(*term) for term in terms if term]


def lost_in_tiles(state: int) -> NumericalError:
    return lost_hindsight(state, "Give filter.levels = 2 or more without filter.ring, raise filter.collar")
