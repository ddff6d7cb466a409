"""A filtering problem: its structure, its model, and what is known at the start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Floats, Ints, distinct
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.model import Model
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.team import Team


def typical_steps(steps: int, count: int) -> Ints:
    """So many, spread over a run; those of a short one are repeated."""
    return np.resize(distinct(np.linspace(0, steps - 1, count).astype(np.int64)), count)


@dataclass(frozen=True)
class Initial:
    """The distribution of x[0], before the first row of readings."""

    mean: Floats
    covariance: Covariance


@dataclass(frozen=True)
class System:
    """Methods are planned on the structure, start from `initial`, and are handed a model at each step."""

    structure: Structure
    model: Model  # of step 0
    initial: Initial
    #: of each step, if the model changes
    models: Callable[[int], Model] | None = None
    steps: int = 1  # over which it does
    #: the system that this one is the `seated` form of
    unseated: "System | None" = None

    @classmethod
    def constant(cls, geometry: Geometry, model: Model, initial: Initial, solver_options: str = "") -> "System":
        """A system whose model never changes."""
        return cls(Structure.of(geometry, model, initial.covariance, solver_options), model, initial)

    def model_at(self, step: int) -> Model:
        """The model that reads this step and leads to the next."""
        if self.models is not None:
            return self.models(step)
        return self.model if self.structure.linear else replace(self.model, step=step)

    def agreed_model(self, team: Team, step: int) -> Model:
        """Collective. The same, where reading it may fail on some ranks only."""
        if self.models is None:
            return self.model_at(step)
        with team.together():
            return self.models(step)

    @cached_property
    def seated(self) -> "System":
        """With a sensor for each seat, if its own sensors move."""
        seats = self.structure.seats
        if seats is None:
            return self

        def model_at(step: int) -> Model:
            model = self.model_at(step)
            return seats.seating(model).applied(model)

        structure = replace(self.structure, readout=seats.readout, seats=None)
        return System(structure, model_at(0), self.initial, model_at, self.steps, self)

    @property
    def states(self) -> int:
        return self.structure.states

    @property
    def sensors(self) -> int:
        return self.structure.sensors

    @property
    def geometry(self) -> Geometry:
        return self.structure.geometry
