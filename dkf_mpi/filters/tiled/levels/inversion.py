"""From the families' priors to their posteriors and forecasts, by one nested dissection over their levels.

The unknowns are the nodes, then a forecast of each knot, then the misfit of each wide sensor.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, pattern
from dkf_mpi.decomposition.dissection import Dissection, Front
from dkf_mpi.decomposition.hierarchy import Hierarchy
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.levels.solver import Solver, Visit, factor_entries
from dkf_mpi.filters.tiled.levels.subsystem import LevelSubsystem
from dkf_mpi.filters.tiled.recursion import singular_family, singular_information
from dkf_mpi.kernels.levels import Engine, Rows
from dkf_mpi.parallel.resources import blas_threads
from dkf_mpi.parallel.team import Team


class Stage(NamedTuple):
    """One inversion: what its prior is of, what it forecasts, and the noise that joins the forecast."""

    given: Rows
    wanted: Rows
    ties: Rows
    noise: Floats
    #: `wanted` as a matrix, and whether the knots of its forecast are the means of a few states only
    forecast: Sparse
    thinly: bool


class Unknowns(NamedTuple):
    hierarchy: Hierarchy
    misfits: int = 0

    @property
    def first_misfit(self) -> int:
        return 2 * self.hierarchy.nodes - self.hierarchy.finest_nodes

    @property
    def size(self) -> int:
        return self.first_misfit + self.misfits

    def rows(self, finest: Sparse, forecast: bool) -> Sparse:
        """Nodes × unknowns: `finest` on the finest level, and for each knot either itself or its forecast."""
        knots = self.hierarchy.nodes - self.hierarchy.finest_nodes
        coarse = sp.eye_array(knots, 2 * knots + self.misfits, k=knots * forecast)
        return sp.block_diag([finest, coarse], format="csr")

    def read_by(self, reached: Sparse) -> Sparse:
        """Nodes × unknowns: what a family needs in its front for each member. The finest ones read `reached`."""
        return pattern(self.rows(reached, forecast=False) + self.rows(reached, forecast=True))

    def stage(self, given: Sparse, wanted: Sparse, noise: Floats, thinly: bool) -> Stage:
        forecast = self.rows(wanted, forecast=True)
        ties = forecast[self.hierarchy.finest_nodes :] - self.hierarchy.from_below(thinly) @ forecast
        return Stage(Rows(self.rows(given, forecast=False)), Rows(forecast), Rows(ties), noise, forecast, thinly)


def inversion_entries(subsystem: LevelSubsystem, dissection: Dissection) -> float:
    """Of the families' four arrays, the factor, and the fronts that are open at one time."""
    families = float(np.sum(subsystem.family_sizes.astype(float) ** 2)) / 2
    return 4 * families + factor_entries(dissection) + 4.0 * dissection.largest_front**2


class Inversion:
    """All calls are collective."""

    def __init__(
        self,
        team: Team,
        subsystem: LevelSubsystem,
        dissection: Dissection,
        unknowns: Unknowns,
        state_under: Callable[[Ints], Ints],
    ) -> None:
        """`state_under` gives a state for each unknown, to name in a message."""
        self._team = team
        self._subsystem = subsystem
        self._fronts = dissection.fronts
        self._levels = unknowns.hierarchy.levels
        self.state_under = state_under
        self.families = Families(subsystem)
        self._engine = Engine(subsystem, self.families.starts, unknowns.size, dissection.largest_front)
        self._solver = Solver(dissection, unknowns.first_misfit)

    @property
    def nugget(self) -> float:
        """The largest that this rank has used."""
        return self._engine.nugget

    def factor(
        self,
        stage: Stage,
        terms: Visit | None,
        prior: Floats,
        posterior: Floats,
        forecast: Floats,
        lost: Callable[[int], NumericalError] = singular_information,
    ) -> float:
        """Returns this rank's share of the rise in log det Z that the terms bring. `invert` fills the two arrays."""
        starts = self._subsystem.front_starts
        self._engine.use_maps(stage.given, stage.wanted, stage.ties)
        self._engine.use_noise(stage.noise)
        self._engine.use_covariances(prior, posterior, forecast)
        before = []

        def assemble(front: Front, A: Floats) -> None:
            before.append(self._engine.assemble(starts[front.number], starts[front.number + 1], front.unknowns, A))
            if terms is not None:
                terms(front, A)

        with blas_threads(1):
            after = self._solver.factor(assemble)
        self._require_sound(prior, lost)
        return after - sum(before)

    def invert(self, read: Visit | None = None) -> None:
        """`read` sees each front's part of the inverse."""
        starts = self._subsystem.front_starts

        def emit(front: Front, S: Floats) -> None:
            self._engine.emit(starts[front.number], starts[front.number + 1], front.unknowns, S)
            if read is not None:
                read(front, S)

        with blas_threads(1):
            self._solver.invert(emit)

    def invert_given(self, stage: Stage, read: Visit | None = None) -> None:
        """Like `invert`, but in place of a forecast it writes the posterior of what the prior is of."""
        self._engine.use_maps(stage.given, stage.given, stage.ties)
        self._engine.use_noise(np.zeros(len(stage.noise)))
        self.invert(read)

    def solve_columns(self, assemble: Visit, columns: int) -> Floats:
        """The owned rows of Z⁻¹ B on the finest level."""
        result = np.empty((len(self._subsystem.layout.owned), columns))

        def read(front: Front, x: Floats) -> None:
            rows, slots = self._owned_in[front.number]
            result[rows] = x[slots]

        self.solve(assemble, read, columns)
        return result

    def times(self, columns: Floats) -> Floats:
        """The same for a B that is given on those rows."""

        def assemble(front: Front, x: Floats) -> None:
            rows, slots = self._owned_in[front.number]
            x[slots] += columns[rows]

        return self.solve_columns(assemble, columns.shape[1])

    @cached_property
    def _owned_in(self) -> dict[int, tuple[Ints, Ints]]:
        """For each front, its tiles' rows among the owned on the finest level, and their slots in it."""
        layout = self._subsystem.layout
        found = {}
        for front in self._fronts:
            slots = np.flatnonzero(front.unknowns < layout.size)
            slots = slots[self._subsystem.front_of_state[front.unknowns[slots]] == front.number]
            found[front.number] = layout.find(front.unknowns[slots]), slots
        return found

    def solve(self, assemble: Visit, read: Visit, columns: int | None = None) -> float:
        """Solves Z x = b, and returns this rank's share of bᵀ x."""
        with blas_threads(1):
            return self._solver.solve(assemble, read, columns)

    def drop_factor(self) -> None:
        """With the stage's noise. Nothing but `factor` may follow."""
        self._solver.drop_factor()
        self._engine.use_noise(np.zeros(0))

    def triangle(self, covariance: Floats) -> tuple[Ints, Sparse]:
        """All ranks' W, with the order of the nodes in which it is triangular: the coarsest level comes first."""
        nodes = self._team.allgatherv(self._subsystem.conditioned)
        W = sp.vstack(self._team.allgather(self.families.conditionals(covariance)), format="csr")
        level = np.searchsorted([level.first_node for level in self._levels], nodes, side="right")
        order = np.argsort(-level, kind="stable")
        return nodes[order], W[order]

    def _require_sound(self, prior: Floats, lost: Callable[[int], NumericalError]) -> None:
        """A singular family is the cause where there is one, since it spoils the pivots above it."""
        with self._team.together():
            if (tile := self._engine.singular) >= 0:
                family = self._subsystem.family(tile)
                tile_and_collar = slice(self._subsystem.knot_counts[tile], None)
                variances = self.families.variances_of(prior, tile)
                raise singular_family(self.state_under(family[tile_and_collar]), variances[tile_and_collar])
        with self._team.together():
            if self._solver.lost is not None:
                raise lost(self.state_under(np.array([self._solver.lost]))[0])
