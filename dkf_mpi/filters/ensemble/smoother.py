"""The fixed-lag ensemble smoother (Evensen and van Leeuwen, 2000; Whitaker and Compo, 2002).

A step's members take in each of the next few rows as that row's own members did, by the same regression on their
readings. The hindsight is those rows, each with its members before the update.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.ensemble.filter import Ensemble, EnsembleFilter
from dkf_mpi.filters.method import Smoothed
from dkf_mpi.models.model import Model


@dataclass(frozen=True, kw_only=True, eq=False)
class LaterRows(Belief):
    """Step k has the place k modulo the lag."""

    shared = ("values",)
    members: Floats  # owned states × lag × (the perturbations, and then the mean)
    values: Floats  # lag × all sensors; NaN past the last row


class EnsembleSmoother(EnsembleFilter):
    def restore_prior(self, read: Callable[[Packed], None], led_by: Model | None) -> Ensemble:
        return replace(self.restore(read), updated=False, awaits_inflation=led_by is not None)

    def blank_hindsight(self, twins: int) -> LaterRows:
        lag = self._settings.lag
        members = np.zeros((len(self.layout.owned), lag, self._settings.members + 1))
        return LaterRows(members=members, values=np.full((lag, self.system.sensors), np.nan))

    def smooth(
        self, prior: Ensemble, model: Model, values: Floats, later: Belief | None, twins: Floats, increments: Floats
    ) -> Smoothed[Ensemble]:
        later = later or self.blank_hindsight(0)
        assert isinstance(later, LaterRows)
        members = np.column_stack([prior.perturbations, prior.mean])
        belief = self._followed(self.update(prior, model, values)[0], later)
        place = prior.step % self._settings.lag
        later.members[:, place] = members
        later.values[place, self.team.allgatherv(self._analysis.sensors)] = self.team.allgatherv(values[self._taken])
        return Smoothed(belief, later, np.zeros((len(members), 0)))

    def _followed(self, belief: Ensemble, later: LaterRows) -> Ensemble:
        """Inflation stands for an error that arises after this step, so no reading can take its share away."""
        inflation = self._settings.inflation
        beyond_reach = np.zeros(len(belief.mean))
        for step in range(belief.step + 1, belief.step + 1 + self._settings.lag):
            if self._settings.rotate:
                belief = replace(belief, perturbations=self._rotated(replace(belief, step=step - 1)))
            place = step % self._settings.lag
            if np.isnan(later.values[place]).all():
                continue
            beyond_reach += (1 - inflation**-2) * self.variance(belief)
            belief.perturbations[...] /= inflation
            members = later.members[:, place]
            then = replace(belief, perturbations=inflation * members[:, :-1], mean=members[:, -1].copy())
            model = self.system.agreed_model(self.team, step)
            self._analyse(then, model, later.values[place, self.sensors], earlier=belief)
        variance = self.variance(belief)
        belief.perturbations[...] *= np.sqrt(1 + beyond_reach / np.where(variance > 0, variance, np.inf))[:, None]
        return belief
