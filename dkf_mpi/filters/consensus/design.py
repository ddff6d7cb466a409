"""Algorithm 2: the optimal gains, from a square root of the joint covariance of all agents' errors.

Under these gains an agent's pseudo-state estimate stays G times its state estimate, also where G is singular:
K recovers the part of x in G's range from the pseudo-state exactly, and prediction keeps the relation. So the
errors of the states alone are stacked, which halves the paper's dimension. Each rank holds its agents' rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.consensus.network import DenseModel, LocalAgents
from dkf_mpi.filters.consensus.roots import NEGLIGIBLE, narrowed, regression, root_of

_CANCELLED = 1e-12  # of its terms; a deviation below this has under four digits left


@dataclass(frozen=True)
class AgentGain:
    B: Floats  # on the neighbours' differences and the own innovations (equation 58)
    K: Floats  # from the pseudo-state's correction to the state's (equation 59)

    @property
    def total(self) -> Floats:
        return self.K @ self.B


def most_columns(agents: int, states: int, sensors: int) -> int:
    """Of the root. Each step adds its noises, and narrowing the root only now and then saves time."""
    return agents * states * 5 // 4 + states + sensors


class GainDesign:
    """All methods but `error_map` and `variances` are collective."""

    def __init__(self, model: DenseModel, agents: LocalAgents) -> None:
        self.model = model
        self.agents = agents
        self._size = len(model.A)
        self.most_columns = most_columns(agents.count, self._size, len(model.H))
        self._process_root = root_of(model.Q)
        self._sensor_root = np.linalg.cholesky(model.R)
        self.gains: list[AgentGain] = []
        self.start()

    def start(self) -> None:
        """All agents begin with the same error."""
        #: own agents × states × noises; each step makes a new array
        self.root = np.tile(root_of(self.model.prior), (len(self.agents.own), 1, 1))

    def predict(self) -> None:
        root = self.model.A @ self.root
        if root.shape[2] + self._size + len(self.model.H) > self.most_columns:
            root = narrowed(self.agents, root)
        self.root = np.concatenate([root, np.tile(self._process_root, (len(root), 1, 1))], axis=2)

    def update(self, present: Flags) -> None:
        """The errors follow the gains, so their covariance is the true one whatever those are."""
        agents = self.agents
        heard = agents.halo.gather(self.root)
        self.root = np.empty((len(agents.own), self._size, heard.shape[2] + len(present)))
        self.gains = []
        lost = False
        for number, places in enumerate(agents.places):
            circle = np.zeros((len(places), *self.root.shape[1:]))
            circle[:, :, : heard.shape[2]] = heard[places]
            before = _squares(circle)
            innovations = self._innovations(number, circle)
            self.gains.append(self._optimal(number, circle[0], innovations, before, present))
            self.root[number] = circle[0] - self.gains[number].total @ innovations
            terms = self.error_map(number) ** 2 @ before.ravel() + before[0]
            lost |= bool(np.any(_squares(self.root[number]) < _CANCELLED**2 * terms))
        if agents.team.any(lost):
            raise NumericalError(
                'a variance is lost in the rounding of one over 1e24 times as large, which method "consensus" cannot '
                "avoid. The cause is a vague prior, a sharp sensor, or a long gap in an unstable model. Lower the "
                'variance under [initial], raise that under [observations], or set filter.method = "exact".'
            )

    def error_map(self, number: int) -> Floats:
        """An own agent's error after the update, in terms of its circle's errors before it."""
        U = self.model.U
        H = self.model.H[self._sensors(number)]
        gain = self.gains[number].total
        degree = len(self.agents.circles[number]) - 1
        of_neighbors = gain[:, : -len(H)].reshape(self._size, degree, len(U)) @ U
        of_own = np.eye(self._size) - of_neighbors.sum(axis=1) - gain[:, -len(H) :] @ H
        return np.hstack([of_own, of_neighbors.reshape(self._size, -1)])

    def variances(self) -> Floats:
        """Own agents × states."""
        return _squares(self.root)

    def entries(self) -> Iterator[tuple[Floats, Floats]]:
        """Each own agent's covariance with its circle, and the products of the deviations."""
        heard = self.agents.halo.gather(self.root)
        for places in self.agents.places:
            deviations = np.sqrt(_squares(heard[places]))
            yield heard[places] @ heard[places[0]].T, deviations[:, :, None] * deviations[0]

    def _sensors(self, number: int) -> Ints:
        return self.agents.sensors[self.agents.own[number]]

    def _innovations(self, number: int, circle: Floats) -> Floats:
        """The new information of equation 57. The last columns are for this step's sensor noise."""
        sensors = self._sensors(number)
        readings = self.model.H[sensors] @ circle[0]
        readings[:, -len(self.model.H) :] = self._sensor_root[sensors]
        return np.vstack([*(self.model.U @ (circle[0] - circle[1:])), readings])

    def _optimal(self, number: int, error: Floats, innovations: Floats, variances: Floats, present: Flags) -> AgentGain:
        """Theorem 4, with pseudo-inverses: neighbours that know the same have nothing to tell each other."""
        U = self.model.U
        sensors = self._sensors(number)
        used = np.append(np.ones(len(innovations) - len(sensors), bool), present[sensors])
        of_readings = self.model.H[sensors] ** 2 @ variances[0] + self.model.R.diagonal()[sensors]
        terms = np.append((variances[0] + variances[1:]) @ U.T**2, of_readings)
        scale = np.sqrt(np.where(terms > 0, terms, 1))[used]
        explained, whiten = regression(error, innovations[used] / scale[:, None])
        B = np.zeros((len(U), len(used)))
        seen = U @ explained
        B[:, used] = seen @ whiten / scale
        if len(U) == self._size:
            return AgentGain(B, U.T)
        hidden = explained - U.T @ seen
        return AgentGain(B, U.T + hidden @ np.linalg.pinv(seen, NEGLIGIBLE))


def _squares(root: Floats) -> Floats:
    return np.einsum("...i,...i->...", root, root)
