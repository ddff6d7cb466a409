"""Algorithm 1. A step sends one pseudo-state along each edge."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Floats
from dkf_mpi.errors import InputError
from dkf_mpi.filters.base import DiagonalFilter, Filter
from dkf_mpi.filters.consensus.design import GainDesign
from dkf_mpi.filters.consensus.schedule import GainSchedule
from dkf_mpi.filters.consensus.trials import Trials
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.resources import blas_threads
from dkf_mpi.store.gains import SavedGains

_STORED_GAINS = 5e8  # bytes; later steps' gains are designed again on reuse
_TRIAL_SERIES = ("trials/empirical", "trials/standard_error", "trials/predicted")


class ConsensusFilter(DiagonalFilter):
    """`mean` and `variance` are the first agent's. A central filter runs beside the agents, for the likelihood."""

    def __init__(self, design: GainDesign, central: Filter, saved: SavedGains | None, trials: Trials | None) -> None:
        self._model = design.model
        self._agents = design.agents
        self._central = central
        self._trials = trials
        self.layout = central.layout
        self.sensors = central.sensors
        self.propagate = central.propagate
        self._schedule = GainSchedule(design, saved)
        #: own agents × states × (the run, then the trials)
        self._estimates = np.tile(
            self._model.mean[:, None], (len(self._agents.own), 1, 1 + (trials.count if trials else 0))
        )
        self._awaits_update = True
        self._share_first_agent()

    @property
    def mean(self) -> Floats:
        return self._first[0]

    @property
    def variance(self) -> Floats:
        if self._first[1] is None:
            raise InputError('with method "consensus", the variance is known after an update, not after predict')
        return self._first[1]

    def predict(self, inputs: Floats | None) -> None:
        if self._awaits_update:
            self.update(np.full(len(self.sensors), np.nan))
        self._central.predict(inputs)
        with self._agents.team.meter.phase("predict"):
            self._estimates = self._model.advance(self._estimates, inputs)
            if self._trials:
                self._trials.advance(inputs)
        self._awaits_update = True
        self._share_first_agent(with_variance=False)

    def update(self, values: Floats) -> Evidence:
        if not self._awaits_update:
            raise InputError('with method "consensus", agents talk once a step: call predict between two updates')
        agents = self._agents
        model = self._model
        phase = self._agents.team.meter.phase
        present = ~np.isnan(values)
        with phase("design"), blas_threads(1):  # the same rounding on any ranks, since large gains magnify it
            self._schedule.advance(present)
        with phase("consensus"), blas_threads(1):
            readings = np.column_stack([values, *([self._trials.observe()] if self._trials else [])])
            heard = agents.halo.gather(model.U @ self._estimates)
            for x, agent, places, gain in zip(
                self._estimates, agents.own, agents.places, self._schedule.gains, strict=True
            ):
                sensors = agents.sensors[agent]
                own = np.where(present[sensors, None], readings[sensors] - model.H[sensors] @ x, 0)
                x += gain @ np.vstack([*(heard[places[1:]] - heard[places[0]]), own])
            if self._trials:
                self._trials.score(self._estimates[:, :, 1:], self._schedule.variance, agents.count)
        self._awaits_update = False
        self._share_first_agent()
        return self._central.update(values)

    def predicted(self, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        return self._central.predicted(readings, insist)

    def snapshot(self) -> dict[str, Array]:
        central = {f"central_{name}": array for name, array in self._central.snapshot().items()}
        trials = {"trials": self._trials.snapshot()} if self._trials else {}
        return {"estimates": self._estimates} | self._schedule.snapshot() | central | trials

    def restored(self) -> None:
        for part in (self._central, self._schedule, self._trials):
            if part:
                part.restored()
        self._awaits_update = False
        self._share_first_agent()

    def figures(self) -> dict[str, Any]:
        return {"agents": self._agents.count} | ({"monte_carlo": self._trials.figures()} if self._trials else {})

    def extras(self) -> dict[str, Extra]:
        shape = (self._agents.count, len(self._model.A))
        entries = int(self._agents.gain_starts(self._model)[-1])
        rows = max(1, int(_STORED_GAINS / (8 * entries)))
        extras = {f"agents/{name}": Extra("stored", shape, axes=("agent", "state")) for name in ("mean", "variance")}
        for name, size in (("matrices", (entries,)), ("variance", shape), ("status", ())):
            extras[f"gains/{name}"] = Extra("each", size, most_rows=rows)
        return extras | dict.fromkeys(_TRIAL_SERIES if self._trials else (), Extra("each", ()))

    def extra_values(self, name: str) -> Iterator[tuple[int, Array]]:
        schedule = self._schedule
        leads = self._agents.team.leads
        first = int(self._agents.own[:1].sum()) * len(self._model.A)
        if name == "agents/mean":
            yield first, self._estimates[:, :, 0]
        elif name == "agents/variance" or (name == "gains/variance" and schedule.status):
            yield first, schedule.variance
        elif name == "gains/matrices" and schedule.status and schedule.gains:
            yield schedule.first_entry, np.concatenate([gain.ravel() for gain in schedule.gains])
        elif name == "gains/status" and schedule.status and leads:
            yield 0, np.array([schedule.status])
        elif name in _TRIAL_SERIES and self._trials and leads:
            yield 0, self._trials.latest[[_TRIAL_SERIES.index(name)]]

    def _share_first_agent(self, with_variance: bool = True) -> None:
        mean, variance = self._agents.team.broadcast((self._estimates[:1, :, 0], self._schedule.variance[:1]))
        self._first = mean[0, self.layout.owned], variance[0, self.layout.owned] if with_variance else None
