"""The knots as a filter of their own, with the tiles' messages as its sensors."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.decomposition.dissection import Front
from dkf_mpi.filters.tiled.families import Block
from dkf_mpi.filters.tiled.levels.inversion import Inversion, Stage
from dkf_mpi.filters.tiled.levels.solver import Visit
from dkf_mpi.filters.tiled.messages.knots import Regressed
from dkf_mpi.filters.tiled.messages.readings import Messages
from dkf_mpi.kernels.levels import KNOT_NOISE
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.scaled import Entries

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.messages.plan import MessagesPlan


class CoarseLevels:
    """Its lists have an item for each of the plan's patches, about that window's knots. All calls are collective."""

    def __init__(self, plan: "MessagesPlan") -> None:
        self._plan = plan
        self.inversion = Inversion(plan.team, plan.coarse, plan.dissection, plan.unknowns, self._state_under)
        self.families = self.inversion.families
        self.prior = np.zeros(self.families.own_entries)
        self.posterior = np.zeros(self.families.own_entries)
        self.forecast = np.zeros(self.families.own_entries)
        self._Q = Entries(self._evaluate_noise)
        self._Q(plan.system.model.Q)
        fronts = {front.number: front for front in plan.dissection.fronts}
        #: for each leaf, its patch's number, and where that patch's knots stand in it
        self._leaves: dict[int, tuple[int, Ints]] = {}
        for number, (patch, leaf) in enumerate(zip(plan.patches, plan.leaves.tolist(), strict=True)):
            unknowns = fronts[leaf].unknowns
            knots = plan.subsystem.local_nodes[patch.knots] - plan.system.states
            sorter = np.argsort(unknowns)
            self._leaves[leaf] = number, sorter[np.searchsorted(unknowns, knots, sorter=sorter)]

    def start(self, initial: Covariance) -> None:
        self.families.fill(self._block(initial), self.prior)
        self.prior[self.families.variances_of_knots()] *= 1 + KNOT_NOISE

    def predict(self) -> None:
        self.prior, self.forecast = self.forecast, self.prior

    def stage(self, model: Regressed, Q: Covariance) -> Stage:
        """Not collective."""
        values = self._Q(Q)
        noise = self.families.spelt_out(values, self._Q_starts, range(len(self._Q_starts)))
        noise[model.places] += model.noise
        return self._plan.unknowns.stage(sp.eye_array(model.B.shape[0], format="csr"), model.B, noise, thinly=True)

    def assimilate(self, messages: Messages, stage: Stage) -> tuple[float, list[Floats]]:
        """Returns this rank's share of the rise in log det Z that the messages bring, and the posterior covariances."""
        add_information, keep, covariances = self.visits(messages)
        rise = self.inversion.factor(stage, add_information, self.prior, self.posterior, self.forecast)
        self.inversion.invert(keep)
        return rise, covariances

    def visits(self, messages: Messages) -> tuple[Visit, Visit, list[Floats]]:
        """One adds the messages to a front, and the other reads the inverse into the list. Not collective."""
        covariances: list[Floats] = [np.zeros(0)] * len(self._leaves)

        def add_information(front: Front, A: Floats) -> None:
            if front.number in self._leaves:
                patch, slots = self._leaves[front.number]
                M = messages.M[patch]
                if len(M):
                    A[np.ix_(slots, slots)] += M.T @ M

        def keep(front: Front, S: Floats) -> None:
            if front.number in self._leaves:
                patch, slots = self._leaves[front.number]
                covariances[patch] = S[np.ix_(slots, slots)]

        return add_information, keep, covariances

    def solve(self, right_sides: list[Floats], columns: int | None = None) -> tuple[float, list[Floats]]:
        """Solves Z x = b, where b is the sum of the right sides. Returns this rank's share of bᵀ x, and x."""
        solutions = list(right_sides)

        def add(front: Front, x: Floats) -> None:
            if front.number in self._leaves:
                patch, slots = self._leaves[front.number]
                x[slots] += right_sides[patch]

        def keep(front: Front, x: Floats) -> None:
            if front.number in self._leaves:
                patch, slots = self._leaves[front.number]
                solutions[patch] = x[slots]

        return self.inversion.solve(add, keep, columns), solutions

    def _block(self, covariance: Covariance) -> Block:
        """From that of the states, the covariance of a family of knots."""
        knots = self._plan.levels.weights[self._plan.system.states :]
        return lambda family: covariance.of_sums(knots[family])

    def _evaluate_noise(self, Q: Covariance) -> Floats:
        values, self._Q_starts = self.families.distinct(self._block(Q))
        return values

    def _state_under(self, unknowns: Ints) -> Ints:
        under = self._plan.levels.whole.states_under()[self._plan.system.states :]
        return np.concatenate([under, under[self._plan.unknowns.hierarchy.finest_nodes :]])[unknowns]
