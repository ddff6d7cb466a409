"""Algorithm 2: the optimal gains, from the joint covariance of all agents' errors.

Under these gains an agent's pseudo-state estimate stays G times its state estimate, also where G is singular:
K recovers the part of x in G's range from the pseudo-state exactly, and prediction keeps the relation. So the
errors of the states alone are stacked, which halves the paper's dimension. Each rank holds its agents' block rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.consensus.network import DenseModel, LocalAgents
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.transpose import transposed

_NEGLIGIBLE = 1e-10  # of an innovation's variance, against the errors whose difference it is
_CANCELLED = 1e-12  # of its terms; a variance below this has under four digits left
_MAP_ROUNDING = 1e-14  # of the prior variance, counted among the terms since an error map is never exactly zero


@dataclass(frozen=True)
class AgentGain:
    B: Floats  # on the neighbours' differences and the own innovations (equation 58)
    K: Floats  # from the pseudo-state's correction to the state's (equation 59)

    @property
    def total(self) -> Floats:
        return self.K @ self.B


class GainDesign:
    """All methods are collective."""

    def __init__(self, model: DenseModel, agents: LocalAgents) -> None:
        self.model = model
        self.agents = agents
        self._size = len(model.A)
        #: own agents × states × (all agents · states)
        self.prior = np.empty((len(agents.own), self._size, agents.count * self._size))
        self.posterior = np.empty_like(self.prior)
        self.gains: list[AgentGain] = []
        self.start()

    def start(self) -> None:
        """All agents begin with the same error."""
        self.prior[...] = self.posterior[...] = np.tile(self.model.prior, self.agents.count)

    def predict(self) -> None:
        A = self.model.A
        M = self._size
        for before, after in zip(self.posterior, self.prior, strict=True):
            blocks = ((A @ before).reshape(-1, M) @ A.T).reshape(M, -1, M)
            np.add(blocks, self.model.Q[:, None], out=after.reshape(M, -1, M))

    def update(self, present: Flags) -> None:
        """The covariance follows the gains in Joseph's form, so it is the true one whatever they are."""
        agents = self.agents
        model = self.model
        M = self._size
        rows = agents.halo.gather(self.prior)
        self.gains = [self._optimal(number, rows, present) for number in range(len(agents.own))]
        maps = [self.error_map(number) for number in range(len(agents.own))]
        half = self._transposed(self._applied(maps, rows))
        joint = self._applied(maps, agents.halo.gather(half))
        for block, agent, gain in zip(joint, agents.own, self.gains, strict=True):
            sensors = agents.sensors[agent]
            on_noise = gain.total[:, -len(sensors) :]
            block[:, agent * M : (agent + 1) * M] += on_noise @ model.R[np.ix_(sensors, sensors)] @ on_noise.T
        np.add(joint, self._transposed(joint), out=self.posterior)
        self.posterior *= 0.5
        self._require_digits(maps, rows)

    def error_map(self, number: int) -> Floats:
        """An own agent's error after the update, in terms of its circle's errors before it."""
        innovations = self._innovation_map(number)
        return np.eye(*(self._size, innovations.shape[1])) - self.gains[number].total @ innovations

    def variances(self, covariance: Floats) -> Floats:
        """Own agents × states."""
        own = self.agents.own[:, None]
        states = np.arange(self._size)
        return np.maximum(covariance[np.arange(len(own))[:, None], states, own * self._size + states], 0)

    def entries(self) -> Iterator[tuple[Floats, Floats]]:
        deviation = np.sqrt(self.agents.team.allgatherv(self.variances(self.posterior)))
        for block, agent in zip(self.posterior, self.agents.own, strict=True):
            yield block, np.outer(deviation[agent], deviation)

    def _require_digits(self, maps: list[Floats], rows: Floats) -> None:
        agents = self.agents
        states = np.arange(self._size)
        lost = False
        for matrix, places, circle, after in zip(
            maps, agents.places, agents.circles, self.variances(self.posterior), strict=True
        ):
            before = rows[np.array(places)[:, None], states, np.array(circle)[:, None] * self._size + states]
            terms = matrix**2 @ before.ravel() + _MAP_ROUNDING * before[0]
            lost |= bool(np.any(after < _CANCELLED * terms))
        if agents.team.any(lost):
            raise NumericalError(
                'a variance is lost in the rounding of one over 1e12 times as large, which method "consensus" cannot '
                "avoid. The cause is a vague prior, a sharp sensor, or a long gap in an unstable model. Lower the "
                'variance under [initial], raise that under [observations], or set filter.method = "exact".'
            )

    def _innovation_map(self, number: int) -> Floats:
        """The new information of equation 57, less the sensors' noise, in terms of the circle's errors."""
        agents = self.agents
        U = self.model.U
        degree = len(agents.circles[number]) - 1
        H = self.model.H[agents.sensors[agents.own[number]]]
        differences = np.kron(np.column_stack([np.ones(degree), -np.eye(degree)]), U)
        return np.vstack([differences, np.pad(H, ((0, 0), (0, degree * self._size)))])

    def _optimal(self, number: int, rows: Floats, present: Flags) -> AgentGain:
        """Theorem 4, with pseudo-inverses: neighbours that know the same have nothing to tell each other."""
        agents = self.agents
        model = self.model
        M = self._size
        circle = agents.circles[number]
        sensors = agents.sensors[agents.own[number]]
        joint = np.vstack([rows[place].reshape(M, -1, M)[:, circle].reshape(M, -1) for place in agents.places[number]])
        used = np.append(np.ones((len(circle) - 1) * len(model.U), bool), present[sensors])
        N = self._innovation_map(number)[used]
        noise = np.zeros((len(used), len(used)))
        noise[-len(sensors) :, -len(sensors) :] = model.R[np.ix_(sensors, sensors)]
        noise = noise[np.ix_(used, used)]
        cross = N @ joint
        scale = np.sqrt(N**2 @ np.maximum(joint.diagonal(), 0) + noise.diagonal())
        whiten = _whitening(cross @ N.T + noise, scale)
        explained = (whiten @ cross[:, :M]).T  # the covariance of the state with the white innovations
        B = np.zeros((len(model.U), len(used)))
        seen = model.U @ explained
        B[:, used] = seen @ whiten
        if len(model.U) == M:
            return AgentGain(B, model.U.T)
        hidden = explained - model.U.T @ seen
        return AgentGain(B, model.U.T + hidden @ np.linalg.pinv(seen, _NEGLIGIBLE**0.5))

    def _applied(self, maps: list[Floats], rows: Floats) -> Floats:
        result = np.empty_like(self.prior)
        for out, matrix, places in zip(result, maps, self.agents.places, strict=True):
            np.matmul(matrix, rows[places].reshape(-1, rows.shape[2]), out=out)
        return result

    def _transposed(self, blocks: Floats) -> Floats:
        team = self.agents.team
        stacked = self.agents.count * self._size
        bounds = even_bounds(self.agents.count, team.size) * self._size
        return transposed(team, blocks.reshape(-1, stacked), bounds).reshape(blocks.shape)


def _whitening(covariance: Floats, scale: Floats) -> Floats:
    """W with W C Wᵀ = I, over the directions in which C is not negligible."""
    if not len(covariance):
        return covariance
    scale = np.where(scale > 0, scale, 1)
    scaled = (covariance + covariance.T) / (2 * np.outer(scale, scale))
    root, failed = lapack.dpotrf(scaled, lower=True)
    if not failed:
        inverse = lapack.dtrtri(root, lower=True)[0]
        if np.sum(inverse**2) * _NEGLIGIBLE < 1:  # then no eigenvalue is negligible
            return inverse / scale
    values, vectors = scipy.linalg.eigh(scaled, driver="evd")
    kept = values > _NEGLIGIBLE
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale
