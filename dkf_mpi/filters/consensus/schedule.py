"""Each step's gains: designed, frozen, or read from an earlier result."""

import numpy as np

from dkf_mpi.arrays import Array, Flags, Floats
from dkf_mpi.filters.consensus.design import GainDesign
from dkf_mpi.filters.steady import SteadyState
from dkf_mpi.store.gains import SavedGains

#: What /gains/status says of a step. A step after a gap, or after the gains froze, has no row.
DESIGNED, FROZEN = 1, 2
#: Large gains on small differences magnify rounding, so convergence is judged less finely than in the other filters.
_SLACK = 100


class GainSchedule:
    """All methods are collective. Saved gains hold while no value is missing; the design then catches up."""

    def __init__(self, design: GainDesign, saved: SavedGains | None) -> None:
        self._design = design
        self._saved = saved
        agents = design.agents
        self.steady = SteadyState(agents.team, _SLACK)
        self._starts = agents.gain_starts(design.model)[np.append(agents.own, agents.own[-1:] + 1)]
        self.gains: list[Floats] = []
        self.variance = design.variances(design.prior)
        #: this step's row of /gains/status, or 0
        self.status = 0
        self._steps = 0
        self._designed = 0
        self._unbroken = True

    @property
    def first_entry(self) -> int:
        return int(self._starts[:1].sum())

    def advance(self, present: Flags) -> None:
        """Moves on to the next step."""
        self._unbroken &= bool(present.all())
        was_frozen = self.steady.reached
        if not (self._unbroken and self._replay()):
            self._saved = None
            for _ in range(self._steps - self._designed):
                self._design_step(np.ones(len(present), bool))
            self._design_step(present)
            self.status = 0 if was_frozen or not self._unbroken else FROZEN if self.steady.reached else DESIGNED
        self._steps += 1

    def snapshot(self) -> dict[str, Array]:
        counts = np.array([self._steps, self._designed, self._unbroken], float)
        self._counts = counts[: None if self._design.agents.team.leads else 0]
        return {"joint_covariance": self._design.posterior, "agent_variance": self.variance, "counts": self._counts}

    def restored(self) -> None:
        steps, designed, unbroken = self._design.agents.team.broadcast(self._counts)
        self._steps = int(steps)
        self._designed = int(designed)
        self._unbroken = bool(unbroken)
        self._saved = None if self._designed else self._saved

    def _design_step(self, present: Flags) -> None:
        design = self._design
        if self._designed and not self.steady.reached:
            design.predict()
        self.steady.see_network(present)
        if not self.steady.reached:
            design.update(present)
            self.gains = [gain.total for gain in design.gains]
            self.variance = design.variances(design.posterior)
            if self.steady.watching:
                self.steady.see_variance(self.variance, design.entries)
        self._designed += 1

    def _replay(self) -> bool:
        if self._saved is None:
            return False
        statuses = self._saved.read("status")[: self._saved.steps]
        design = self._design
        row = min([self._steps, *np.flatnonzero(statuses == FROZEN)])
        if row >= len(statuses) or np.isnan(statuses[row]):
            return False
        self.status = int(statuses[row]) if row == self._steps else 0
        if len(own := design.agents.own) and (self.status or not self.gains):
            flat = self._saved.read("matrices", row, slice(self._starts[0], self._starts[-1]))
            self.gains = [
                part.reshape(len(design.model.A), -1) for part in np.split(flat, self._starts[1:-1] - self._starts[0])
            ]
            self.variance = self._saved.read("variance", row, slice(own[0], own[-1] + 1))
        return True
