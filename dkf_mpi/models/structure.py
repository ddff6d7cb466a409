"""What stays the same for a whole run, and so can be planned on."""

from dataclasses import dataclass, replace
from functools import cached_property

from dkf_mpi.arrays import Ints, Sparse, pattern
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.layers import BetweenNodes, ReadingNodes, correlated_fields
from dkf_mpi.models.model import Model
from dkf_mpi.models.operators import Operator, Readout
from dkf_mpi.models.seats import Seats
from dkf_mpi.parallel.spread import fetch_ahead
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True, kw_only=True)
class Structure:
    """The states, their places, and patterns that cover the model of every step. No entry's value counts here."""

    geometry: Geometry
    #: has an entry wherever a step's F has one
    F: Operator
    #: the same for E; None if the model is explicit
    E: Operator | None
    #: has an entry wherever a sensor ever reads a state
    readout: Readout
    #: a label for each sensor, shared by those whose noises are correlated; None if none are
    sensor_groups: Ints | None
    #: the covariances of the states that are not diagonal, the process noise first; their range sets the widths
    correlated: tuple[Covariance, ...]
    linear: bool
    #: whether the functions of a model that is not linear all have patterns
    differentiable: bool = False
    changes: bool = False  # from step to step
    sensors_move: bool = False
    #: where they do, and their noises are independent
    seats: Seats | None = None
    solver_options: str = ""  # for PETSc

    @classmethod
    def of(cls, geometry: Geometry, model: Model, initial: Covariance, solver_options: str = "") -> "Structure":
        """That of a run in which no model has an entry where this one has none."""
        return cls(
            geometry=geometry,
            F=model.F,
            E=model.E,
            readout=model.H,
            sensor_groups=model.R.groups,
            correlated=tuple(each for each in (model.Q, initial) if not isinstance(each, Diagonal)),
            linear=model.flow is None,
            solver_options=solver_options,
        )

    @property
    def states(self) -> int:
        return self.geometry.size

    @property
    def sensors(self) -> int:
        return self.readout.shape[0]

    @cached_property
    def of_nodes(self) -> "Structure":
        """With each node's fields taken as one state."""
        geometry = self.geometry
        if geometry.of_nodes is geometry:
            return self
        nodes = geometry.nodes
        return replace(
            self,
            geometry=geometry.of_nodes,
            F=BetweenNodes(self.F, nodes),
            E=None if self.E is None else BetweenNodes(self.E, nodes),
            readout=ReadingNodes(self.readout, geometry),
            correlated=tuple(part for each in self.correlated for part in correlated_fields(each, nodes)),
        )

    def fetch_ahead(self, team: Team, states: Ints | None = None) -> None:
        """Collective. Gets what other ranks hold of these states, or of all, in one go and not tile by tile."""
        nodes = self.geometry.nodes
        fetch_ahead(team, self.states, states)
        if nodes != self.states:
            fetch_ahead(team, nodes, None if states is None else states % nodes)

    def couplings(self, states: Ints) -> Sparse:
        """The pattern of F and E together, in these rows."""
        if (space := self.geometry.elements) is not None:  # known without assembling
            return space.adjacency(states)
        return pattern(self.F.rows(states)) + (0 if self.E is None else pattern(self.E.rows(states)))
