"""What a method is planned for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Ints, distinct
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.models.system import System, typical_steps
from dkf_mpi.parallel.indexed import is_small
from dkf_mpi.parallel.team import Team

_MANY = 16_384  # nodes


class Target(NamedTuple):
    """How far an approximate method may stray from the exact filter."""

    excess: float = 0.01  # of squared error
    calibration: float = 0.03  # the relative error of the mean variance


def _all_report(sensors: Ints, rows: int) -> Flags:
    return np.ones((rows, len(sensors)), bool)


@dataclass(frozen=True)
class Problem:
    system: System
    #: Collective. For so many typical rows of the run, which of these sensors have a value.
    reporting: Callable[[Ints, int], Flags] = _all_report
    target: Target = field(default_factory=Target)
    #: whether the run has a backward pass, and summaries, for which the widths must serve too
    smooths: bool = False
    summarises: bool = False
    #: whether a large model without places is split by all ranks together; release 0.2.0 left it to rank 0
    clustered: bool = True

    @cached_property
    def seated(self) -> "Problem":
        """With a sensor for each seat, if its own sensors move."""
        system = self.system
        seats = system.structure.seats
        if seats is None:
            return self

        def reporting(wanted: Ints, count: int) -> Flags:
            sensors = distinct(seats.takers[wanted].indices)
            rows = zip(typical_steps(system.steps, count), self.reporting(sensors, count), strict=True)
            seatings = ((seats.seating(system.model_at(int(step))), row) for step, row in rows)
            return np.array([seating.arranged(row, sensors, wanted, False) for seating, row in seatings])

        return replace(self, system=system.seated, reporting=reporting)

    @cached_property
    def neighborhood(self) -> Neighborhood:
        geometry = self.system.geometry
        in_clusters = self.clustered and not geometry.placed and geometry.nodes > _MANY
        return Neighborhood(self.system.structure, in_clusters=in_clusters)

    @cached_property
    def tight_neighborhood(self) -> Neighborhood:
        """One whose hops do not depend on whether a covariance is given by its factor or written out."""
        spelled_out = any(each.correlation is None for each in self.system.structure.correlated)
        return Neighborhood(self.system.structure, tight=True) if spelled_out else self.neighborhood

    def share_out(self, team: Team) -> None:
        """Collective. Before a local method is chosen or planned for a large problem."""
        if team.size > 1 and not is_small(64 * self.system.states):
            for problem in (self, self.seated):
                problem.neighborhood.share_out(team)
                problem.tight_neighborhood.share_out(team)
            _ = self.neighborhood.extent, self.tight_neighborhood.longest_range  # sampled while all ranks are at hand
