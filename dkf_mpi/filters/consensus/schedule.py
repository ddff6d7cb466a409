"""Each step's gains: designed, frozen, or read from an earlier result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.consensus.design import GainDesign
from dkf_mpi.filters.consensus.roots import root_of
from dkf_mpi.filters.gains import Gains
from dkf_mpi.filters.steady import SteadyState

#: What /gains/status says of a step. A step after a gap, or after the gains froze, has no row.
DESIGNED = 1
FROZEN = 2
#: Large gains on small differences magnify rounding, so convergence is judged less finely than in the other filters.
_SLACK = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class Errors(Belief):
    """What is known of the own agents' errors after so many steps."""

    root: Floats  # of the joint covariance, after the last step that was designed
    most_columns: int  # to which it is padded when packed
    variance: Floats
    steps: int = 0
    designed: int = 0  # of those steps; the others took saved gains
    unbroken: bool = True  # whether no value has been missing

    def pack(self) -> Packed:
        counts = np.array([self.steps, self.designed, self.unbroken], float)
        root = np.full((*self.root.shape[:2], self.most_columns), np.nan)
        root[:, :, : self.root.shape[2]] = self.root
        return Packed({"joint_root": root, "agent_variance": self.variance}, {"counts": counts})


class GainSchedule:
    """All methods are collective. Saved gains hold while no value is missing; the design then catches up."""

    def __init__(self, design: GainDesign, saved: Gains | None) -> None:
        self._design = design
        self._saved = saved
        agents = design.agents
        self._steady = SteadyState(agents.team, _SLACK)
        self._starts = agents.gain_starts(design.model)[np.append(agents.own, agents.own[-1:] + 1)]
        self._latest: Errors | None = None
        #: the own agents', at the latest step
        self.gains: list[Floats] = []
        #: the latest step's row of /gains/status, or 0
        self.status = 0

    @property
    def first_entry(self) -> int:
        return int(self._starts[:1].sum())

    def initial(self) -> Errors:
        design = self._design
        design.start()
        return Errors(root=design.root, most_columns=design.most_columns, variance=design.variances())

    def restore(self, read: Callable[[Packed], None]) -> Errors:
        """Release 0.2.0 stored the joint covariance in place of its root."""
        agents = self._design.agents
        size = len(self._design.model.A)
        blank = self.initial()
        own, shared, _ = blank.pack()
        root = own["joint_root"]
        root[...] = np.nan
        read(Packed(own, shared, ("joint_root",)))
        columns = int(agents.team.max(np.sum(~np.isnan(root[:1, 0])))[0])
        if columns:
            root = root[:, :, :columns].copy()
        else:
            rows = np.zeros((len(agents.own), size, agents.count * size))
            read(Packed({"joint_covariance": rows}, {}, ("joint_covariance",)))
            whole = root_of(agents.team.allgatherv(rows).reshape(agents.count * size, -1))
            root = whole.reshape(agents.count, size, whole.shape[1])[agents.own]
        steps, designed, unbroken = shared["counts"].astype(int).tolist()
        return replace(blank, root=root, steps=steps, designed=designed, unbroken=bool(unbroken))

    def advance(self, errors: Errors, present: Flags) -> Errors:
        """Finds the gains of the next step."""
        if errors is not self._latest:
            self._design.root = errors.root
            self._steady.forget()
            self.gains = []
        errors = replace(errors, unbroken=errors.unbroken and bool(present.all()))
        replayed = self._replayed(errors) if errors.unbroken and not errors.designed else None
        self._latest = replace(replayed or self._designed(errors, present), steps=errors.steps + 1)
        return self._latest

    def _designed(self, errors: Errors, present: Flags) -> Errors:
        was_frozen = self._steady.reached
        for step in range(errors.designed, errors.steps):
            self._design_step(step, np.ones(len(present), bool))
        self._design_step(errors.steps, present)
        if was_frozen or not errors.unbroken:
            self.status = 0
        else:
            self.status = FROZEN if self._steady.reached else DESIGNED
        return replace(errors, root=self._design.root, variance=self._design.variances(), designed=errors.steps + 1)

    def _design_step(self, step: int, present: Flags) -> None:
        design = self._design
        self._steady.see_network(present)
        if self._steady.reached:
            return
        if step:
            design.predict()
        else:
            design.start()
        design.update(present)
        self.gains = [gain.total for gain in design.gains]
        if self._steady.watching:
            self._steady.see_variance(design.variances(), design.entries)

    def _replayed(self, errors: Errors) -> Errors | None:
        """None if no saved gains cover the step."""
        if self._saved is None:
            return None
        statuses = self._saved.read("status")[: self._saved.steps]
        row = min([errors.steps, *np.flatnonzero(statuses == FROZEN)])
        if row >= len(statuses) or np.isnan(statuses[row]):
            return None
        self.status = int(statuses[row]) if row == errors.steps else 0
        own = self._design.agents.own
        if not len(own) or (self.gains and not self.status):
            return errors
        flat = self._saved.read("matrices", row, slice(self._starts[0], self._starts[-1]))
        parts = np.split(flat, self._starts[1:-1] - self._starts[0])
        self.gains = [part.reshape(len(self._design.model.A), -1) for part in parts]
        return replace(errors, variance=self._saved.read("variance", row, slice(own[0], own[-1] + 1)))
