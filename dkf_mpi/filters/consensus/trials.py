"""Monte Carlo trials, as columns beside the estimate, that set the empirical error against the predicted one."""

from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Floats
from dkf_mpi.filters.consensus.network import DenseModel
from dkf_mpi.models.draws import Purpose, key_for, normal
from dkf_mpi.models.fields import symmetric_root
from dkf_mpi.parallel.team import Team


class Trials:
    """Every rank draws the same truths. Errors are squared, summed over the states and averaged over the agents."""

    def __init__(self, team: Team, model: DenseModel, count: int, seed: int) -> None:
        self._team = team
        self._model = model
        self.count = count
        self._seed = seed
        self._step = 0
        self._roots = symmetric_root(model.Q), symmetric_root(model.R)
        self._truth = model.mean[:, None] + self._draw(symmetric_root(model.prior), Purpose.TRIAL_STATE)
        self._totals = np.zeros(count + 1)  # over the steps: each trial's error, then the predicted one
        self.latest: Floats = np.zeros(3)  # empirical, its standard error, predicted

    def advance(self, inputs: Floats | None) -> None:
        self._step += 1
        self._truth = self._model.advance(self._truth, inputs) + self._draw(self._roots[0], Purpose.TRIAL_STATE)

    def observe(self) -> Floats:
        return self._model.H @ self._truth + self._draw(self._roots[1], Purpose.TRIAL_SENSOR)

    def score(self, estimates: Floats, variance: Floats, agents: int) -> None:
        """Collective."""
        errors = (
            self._team.allreduce(np.append(((estimates - self._truth) ** 2).sum(axis=(0, 1)), variance.sum())) / agents
        )
        self._totals += errors
        self.latest = self._summary(errors)

    def figures(self) -> dict[str, Any]:
        means = (self._summary(self._totals) / (self._step + 1)).tolist()
        return {"trials": self.count} | dict(zip(("empirical", "standard_error", "predicted"), means, strict=True))

    def snapshot(self) -> Array:
        self._saved = np.concatenate([self._truth.ravel(), self._totals, [self._step]])[
            : None if self._team.leads else 0
        ]
        return self._saved

    def restored(self) -> None:
        saved = self._team.broadcast(self._saved)
        size = self._truth.size
        self._truth = saved[:size].reshape(self._truth.shape)
        self._totals = saved[size:-1]
        self._step = int(saved[-1])

    def _summary(self, errors: Floats) -> Floats:
        return np.array([errors[:-1].mean(), errors[:-1].std(ddof=1) / np.sqrt(self.count), errors[-1]])

    def _draw(self, root: Floats, purpose: Purpose) -> Floats:
        index = np.arange(self.count * len(root)).reshape(self.count, -1)
        return root @ normal(key_for(self._seed, purpose, self._step), index).T
