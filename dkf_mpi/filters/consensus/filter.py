"""The Consensus+Innovations Kalman filter (Das and Moura, 2017, Algorithm 1).

Agent n has an estimate xₙ of the whole state, and sends its pseudo-state G xₙ along each of its edges:

    update    xₙ ← xₙ + Kₙ Bₙ [G xₗ − G xₙ for each neighbour l;  yₙ − Hₙ xₙ]
    predict   xₙ ← A xₙ + B u + f

The gains Bₙ and Kₙ are designed in design.py.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.errors import InputError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.consensus.design import GainDesign
from dkf_mpi.filters.consensus.schedule import Errors, GainSchedule
from dkf_mpi.filters.consensus.trials import Trials, Truths
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.model import Model
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.resources import blas_threads

if TYPE_CHECKING:
    from dkf_mpi.filters.consensus.plan import ConsensusPlan

_STORED_GAINS = 5e8  # bytes; later steps' gains are designed again on reuse
_TRIAL_SERIES = ("trials/empirical", "trials/standard_error", "trials/predicted")


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimates(Belief):
    estimates: Floats  # own agents × states × (the run, then the trials)
    errors: Errors
    central: Gaussian  # of a filter that runs beside the agents, for the likelihood
    truths: Truths | None
    #: the first agent's, on the owned states
    first_mean: Floats
    first_variance: Floats

    def pack(self) -> Packed:
        errors = self.errors.pack()
        central = _of_central(self.central.pack()).own
        trials = {} if self.truths is None else self.truths.pack().shared
        return Packed({"estimates": self.estimates} | errors.own | central, errors.shared | trials)


class ConsensusFilter(Method[Estimates]):
    """`mean` and `variance` are the first agent's."""

    def __init__(self, plan: "ConsensusPlan") -> None:
        super().__init__(plan)
        self._model = plan.dense_model
        self._agents = plan.agents
        self._central = plan.central.build()
        self.propagators = self._central.propagators
        self._schedule = GainSchedule(GainDesign(self._model, self._agents), plan.saved_gains)
        count = plan.settings.trials
        self._trials = Trials(self.team, self._model, count, plan.settings.trial_seed) if count else None

    def initial(self) -> Estimates:
        columns = 1 + (self._trials.count if self._trials else 0)
        estimates = np.tile(self._model.mean[:, None], (len(self._agents.own), 1, columns))
        truths = self._trials.initial() if self._trials else None
        return self._belief(estimates, self._schedule.initial(), self._central.initial(), truths)

    def restore(self, read: Callable[[Packed], None]) -> Estimates:
        blank = self.initial()
        trials = Packed({}, {}) if blank.truths is None else blank.truths.pack()
        read(Packed({"estimates": blank.estimates}, trials.shared))
        central = self._central.restore(lambda part: read(_of_central(part)))
        truths = None if blank.truths is None else blank.truths.unpacked(trials)
        return self._belief(blank.estimates, self._schedule.restore(read), central, truths)

    def mean(self, belief: Estimates) -> Floats:
        return belief.first_mean

    def variance(self, belief: Estimates) -> Floats:
        if belief.errors.steps and not belief.updated:
            raise InputError('with method "consensus", the variance is known after an update, not after predict')
        return belief.first_variance

    def predict(self, belief: Estimates, model: Model, inputs: Floats | None) -> Estimates:
        self.require_planned(model)
        if not belief.updated:
            belief, _ = self.update(belief, model, self.no_values())
        central = self._central.predict(belief.central, model, inputs)
        with self.team.meter.phase("predict"):
            estimates = self._model.advance(belief.estimates, inputs)
            truths = self._trials.advance(belief.truths, inputs) if self._trials and belief.truths else None
        return self._belief(estimates, belief.errors, central, truths)

    def update(self, belief: Estimates, model: Model, values: Floats) -> tuple[Estimates, Evidence]:
        self.require_planned(model)
        if belief.updated:
            raise InputError('with method "consensus", agents talk once a step: call predict between two updates')
        phase = self.team.meter.phase
        truths = belief.truths
        with phase("design"), blas_threads(1):  # the same rounding on any ranks, since large gains magnify it
            errors = self._schedule.advance(belief.errors, ~np.isnan(values))
        with phase("consensus"), blas_threads(1):
            if self._trials and truths:
                self._talk(belief.estimates, np.column_stack([values, self._trials.observe(truths)]))
                truths = self._trials.score(truths, belief.estimates[:, :, 1:], errors.variance, self._agents.count)
            else:
                self._talk(belief.estimates, values[:, None])
        central, evidence = self._central.update(belief.central, model, values)
        return self._belief(belief.estimates, errors, central, truths), evidence

    def predicted(self, belief: Estimates, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        return self._central.predicted(belief.central, readings, insist)

    def covariance_with_noise(self, belief: Estimates, model: Model, states: Ints, sensors: Ints) -> Floats:
        """The other agents' readings reach the first only at the next step."""

        def of_first_agent() -> Floats:
            own = self._agents.sensors[0]
            return self._schedule.gains[0][states, -len(own) :] @ self._model.R[np.ix_(own, sensors)]

        return self.team.on_leader(of_first_agent)

    def figures(self, belief: Estimates) -> dict[str, object]:
        trials = {} if belief.truths is None else {"monte_carlo": belief.truths.figures()}
        return {"agents": self._agents.count, **trials}

    def extras(self) -> dict[str, Extra]:
        shape = self._agents.count, len(self._model.A)
        entries = int(self._agents.gain_starts(self._model)[-1])
        rows = max(1, int(_STORED_GAINS / (8 * entries)))
        extras = {f"agents/{name}": Extra("stored", shape, axes=("agent", "state")) for name in ("mean", "variance")}
        for name, size in (("matrices", (entries,)), ("variance", shape), ("status", ())):
            extras[f"gains/{name}"] = Extra("each", size, most_rows=rows)
        return extras | dict.fromkeys(_TRIAL_SERIES if self._trials else (), Extra("each", ()))

    def extra_values(self, belief: Estimates, name: str) -> Iterator[tuple[int, Array]]:
        schedule = self._schedule
        first = int(self._agents.own[:1].sum()) * len(self._model.A)
        if name == "agents/mean":
            yield first, belief.estimates[:, :, 0]
        elif name == "agents/variance" or (name == "gains/variance" and schedule.status):
            yield first, belief.errors.variance
        elif name == "gains/matrices" and schedule.status and schedule.gains:
            yield schedule.first_entry, np.concatenate([gain.ravel() for gain in schedule.gains])
        elif name == "gains/status" and schedule.status and self.team.leads:
            yield 0, np.array([schedule.status])
        elif name in _TRIAL_SERIES and belief.truths and self.team.leads:
            yield 0, belief.truths.latest[[_TRIAL_SERIES.index(name)]]

    def _talk(self, estimates: Floats, readings: Floats) -> None:
        """The update of the own agents, in place. `readings` has a column for the run and for each trial."""
        agents = self._agents
        present = ~np.isnan(readings[:, 0])
        heard = agents.halo.gather(self._model.U @ estimates)
        for x, agent, places, gain in zip(estimates, agents.own, agents.places, self._schedule.gains, strict=True):
            sensors = agents.sensors[agent]
            differences = heard[places[1:]] - heard[places[0]]
            innovations = np.where(present[sensors, None], readings[sensors] - self._model.H[sensors] @ x, 0)
            x += gain @ np.vstack([*differences, innovations])

    def _belief(self, estimates: Floats, errors: Errors, central: Gaussian, truths: Truths | None) -> Estimates:
        mean, variance = self.team.broadcast((estimates[:1, :, 0], errors.variance[:1]))
        return Estimates(
            estimates=estimates,
            errors=errors,
            central=central,
            truths=truths,
            first_mean=mean[0, self.layout.owned],
            first_variance=variance[0, self.layout.owned],
            updated=central.updated,
        )


def _of_central(packed: Packed) -> Packed:
    own = {f"central_{name}": array for name, array in packed.own.items()}
    return Packed(own, {}, tuple(f"central_{name}" for name in packed.optional))
