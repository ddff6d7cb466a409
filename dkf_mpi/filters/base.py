"""What the time loop, the result writer and the checkpoints ask of every method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.propagator import Propagator
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.layout import Layout


class Filter(ABC):
    """One rank's part of a filter. predict, update and restore are collective."""

    layout: Layout
    sensors: Ints  # whose values this rank needs
    #: the model's step, if the filter has one that a twin can share
    propagate: Propagator | None = None

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """Of the owned states."""

    @property
    @abstractmethod
    def variance(self) -> Floats: ...

    @abstractmethod
    def predict(self, inputs: Floats | None) -> None: ...

    @abstractmethod
    def update(self, values: Floats) -> Evidence:
        """Takes the values of `sensors`, with NaN in a gap."""

    @abstractmethod
    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        """The pairs of states whose covariance this rank holds, in pieces. No pair occurs twice on the team."""

    @abstractmethod
    def covariance_values(self) -> Iterator[Floats]:
        """The covariances after an update, in the order of covariance_places."""

    @abstractmethod
    def snapshot(self) -> dict[str, Array]:
        """The whole state after an update, as contiguous arrays that a checkpoint reads and writes in place.

        Joined in rank order, each must be the same on any number of ranks.
        """

    @abstractmethod
    def restored(self) -> None:
        """Carries on from the arrays of `snapshot`, which have been overwritten."""

    def predicted(self, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        """Collective, before an update. The mean and variance of H x at this rank's own sensors.

        The variance may be NaN where it is costly, unless the caller insists.
        """
        return readings.of(self.mean), self.reading_variance(readings)

    def reading_variance(self, readings: Readings) -> Floats:
        """Collective. The diagonal of H S Hᵀ; by default a bound, which is exact for a sensor of one state."""
        return readings.variance(self.variance)

    def covariance_count(self) -> int:
        return sum(len(piece) for piece in self.covariance_values())

    def extras(self) -> dict[str, Extra]:
        """Datasets of the method's own, by their names in the result."""
        return {}

    def extra_values(self, name: str) -> Iterator[tuple[int, Array]]:
        """This rank's pieces of an extra's current row, each with its flat offset."""
        return iter(())

    def figures(self) -> dict[str, Any]:
        """What the method adds to a run's summary."""
        return {}

    def notes(self) -> list[str]:
        """Collective. What the user should know about the steps so far."""
        return []


class DiagonalFilter(Filter):
    """A filter that holds the covariance's diagonal alone."""

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        yield self.layout.owned, self.layout.owned

    def covariance_values(self) -> Iterator[Floats]:
        yield self.variance

    def covariance_count(self) -> int:
        return len(self.layout.owned)


class Plan(ABC):
    """A method fitted to a case and a team, before its large arrays exist. Making one is collective."""

    layout: Layout
    settings: dict[str, Any]  # the [filter] keys in force, defaults resolved
    memory: float  # bytes on this rank

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Collective. This rank's subsystem: at least `sensors` and `neighbors`."""

    def analysis(self) -> dict[str, Any]:
        """Collective. What the method adds to `check`."""
        return {}

    @abstractmethod
    def build(self) -> Filter: ...
