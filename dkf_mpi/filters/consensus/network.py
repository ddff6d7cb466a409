"""The model as every agent knows it, and this rank's agents."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, members, offsets, row_indices
from dkf_mpi.models.operators import whole
from dkf_mpi.models.system import System
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class Agents:
    """They stand in the order of their first sensors."""

    names: list[str]
    of_sensor: Ints
    links: Sparse  # symmetric, with sorted rows and no loops


class DenseModel:
    """x ← A x + B u + f + w, with any E solved into it."""

    def __init__(self, system: System) -> None:
        states = np.arange(system.states)
        sensors = np.arange(system.sensors)
        inverse = np.eye(len(states)) if system.model.E is None else np.linalg.inv(whole(system.model.E).toarray())
        self.A = inverse @ whole(system.model.F)
        self.Q = inverse @ system.model.Q.block(states, states) @ inverse.T
        self.B = None if system.model.B is None else inverse @ whole(system.model.B)
        self.forcing = np.zeros(len(states)) if system.model.forcing is None else inverse @ system.model.forcing(states)
        self.H = whole(system.model.H).toarray()
        self.R = system.model.R.block(sensors, sensors)
        self.mean = np.array(system.initial.mean)
        self.prior = system.initial.covariance.block(states, states)

    @cached_property
    def U(self) -> Floats:
        """Orthonormal rows that span the range of G = Hᵀ R⁻¹ H. The pseudo-state G x travels as U x."""
        sizes = np.linalg.norm(self.H, axis=1, keepdims=True)
        basis = scipy.linalg.orth((self.H / np.where(sizes > 0, sizes, 1)).T, 1e-10).T
        return np.eye(len(basis)) if len(basis) == len(self.A) else basis

    def advance(self, x: Floats, inputs: Floats | None) -> Floats:
        """x has a state in each column."""
        return self.A @ x + (self.forcing + (0 if self.B is None else self.B @ inputs))[:, None]


class LocalAgents:
    """A run of agents for each rank. Making one is collective."""

    def __init__(self, team: Team, agents: Agents) -> None:
        self.team = team
        self.count = len(agents.names)
        self.links = agents.links
        self.layout = even_runs(team, self.count)
        self.own = self.layout.owned
        by_agent = members(agents.of_sensor, self.count)
        self.sensors: list[Ints] = [row_indices(by_agent, agent) for agent in range(self.count)]
        #: for each own agent, itself and then its neighbours
        self.circles = [np.append(agent, row_indices(agents.links, agent)) for agent in self.own]
        heard = distinct(np.concatenate([self.own, *self.circles]))
        self.halo = Halo(team, self.layout, heard)
        self.heard = len(heard)
        self.places = [np.searchsorted(heard, circle) for circle in self.circles]

    def gain_starts(self, model: DenseModel) -> Ints:
        """Where each agent's gain starts when all are stored end to end."""
        columns = np.diff(self.links.indptr) * len(model.U) + [len(sensors) for sensors in self.sensors]
        return offsets(len(model.A) * columns)
