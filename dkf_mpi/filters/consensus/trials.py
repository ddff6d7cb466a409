"""Monte Carlo trials, as columns beside the estimate, that set the empirical error against the predicted one."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.consensus.network import DenseModel
from dkf_mpi.models.draws import Purpose, key_for, normal
from dkf_mpi.models.fields import symmetric_root
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True, kw_only=True, eq=False)
class Truths(Belief):
    """The same on every rank. Errors are squared, summed over the states and averaged over the agents."""

    states: Floats  # a column a trial
    totals: Floats  # over the steps: each trial's error, then the predicted one
    step: int = 0
    #: at this step: the empirical error, its standard error, and the predicted error
    latest: Floats = field(default_factory=lambda: np.zeros(3))

    def figures(self) -> dict[str, float]:
        empirical, standard_error, predicted = (_summary(self.totals) / (self.step + 1)).tolist()
        count = self.states.shape[1]
        return {"trials": count, "empirical": empirical, "standard_error": standard_error, "predicted": predicted}

    def pack(self) -> Packed:
        return Packed({}, {"trials": np.concatenate([self.states.ravel(), self.totals, [self.step]])})

    def unpacked(self, packed: Packed) -> Self:
        states, totals, step = np.split(packed.shared["trials"], [self.states.size, -1])
        return replace(self, states=states.reshape(self.states.shape), totals=totals, step=int(step[0]))


class Trials:
    def __init__(self, team: Team, model: DenseModel, count: int, seed: int) -> None:
        self._team = team
        self._model = model
        self.count = count
        self._seed = seed
        self._state_root = symmetric_root(model.Q)
        self._sensor_root = symmetric_root(model.R)

    def initial(self) -> Truths:
        start = self._draw(symmetric_root(self._model.prior), Purpose.TRIAL_STATE, 0)
        return Truths(states=self._model.mean[:, None] + start, totals=np.zeros(self.count + 1))

    def advance(self, truths: Truths, inputs: Floats | None) -> Truths:
        noise = self._draw(self._state_root, Purpose.TRIAL_STATE, truths.step + 1)
        return replace(truths, states=self._model.advance(truths.states, inputs) + noise, step=truths.step + 1)

    def observe(self, truths: Truths) -> Floats:
        return self._model.H @ truths.states + self._draw(self._sensor_root, Purpose.TRIAL_SENSOR, truths.step)

    def score(self, truths: Truths, estimates: Floats, variance: Floats, agents: int) -> Truths:
        """Collective."""
        squares = ((estimates - truths.states) ** 2).sum(axis=(0, 1))
        errors = self._team.allreduce(np.append(squares, variance.sum())) / agents
        return replace(truths, totals=truths.totals + errors, latest=_summary(errors))

    def _draw(self, root: Floats, purpose: Purpose, step: int) -> Floats:
        index = np.arange(self.count * len(root)).reshape(self.count, -1)
        return root @ normal(key_for(self._seed, purpose, step), index).T


def _summary(errors: Floats) -> Floats:
    trials = errors[:-1]
    return np.array([trials.mean(), trials.std(ddof=1) / np.sqrt(len(trials)), errors[-1]])
