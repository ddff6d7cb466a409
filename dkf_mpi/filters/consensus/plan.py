"""The consensus filter's agents and memory for a problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkf_mpi.errors import InputError
from dkf_mpi.filters.consensus.design import most_columns
from dkf_mpi.filters.consensus.diagnostics import network_facts, undetected_growth
from dkf_mpi.filters.consensus.filter import ConsensusFilter
from dkf_mpi.filters.consensus.network import Agents, DenseModel, LocalAgents
from dkf_mpi.filters.exact.plan import ExactPlan
from dkf_mpi.filters.gains import Gains
from dkf_mpi.filters.plan import Abilities, Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.models.sensors import SensorGroups, invertible_noise
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class ConsensusSettings:
    agents: Agents | None
    trials: int | None
    trial_seed: int
    gains: Callable[[], Gains] | None  # opens those of an earlier run


class ConsensusPlan(Plan):
    can = Abilities(take_changing_models=False, take_baseline=False, fit=False)
    settings_type = ConsensusSettings
    implied_by = ("network",)
    remark = "This is the first agent's estimate. "

    def __init__(self, team: Team, problem: Problem, settings: ConsensusSettings) -> None:
        super().__init__(team, problem, settings)
        if settings.agents is None:
            raise InputError(
                'filter.network is missing: method "consensus" needs the edges. Give a CSV file with the columns '
                'from,to, or a table such as { kind = "ring" }.'
            )
        self.settings = settings
        self.keys = {"trials": settings.trials} if settings.trials else {}
        agents = self.agents = LocalAgents(team, settings.agents)
        M = self.system.states
        widest = max(map(len, agents.circles), default=0)
        rows = 4 * len(agents.own) + 2 * agents.heard + 6 * widest
        columns = most_columns(agents.count, M, self.system.sensors) + (settings.trials or 0)
        self.memory = 8.0 * (rows * M * columns + 10 * (widest * M) ** 2)
        what = f'filter.method: designing the "consensus" gains of {agents.count} agents and {M} states'
        require_memory(team, self.memory, what, 'For a field of this size, use method "tiled".')
        self.central = ExactPlan(team, problem)
        invertible_noise(
            team, self.system.model, SensorGroups.reading(self.system.structure, np.arange(M)), "consensus"
        )
        with team.together():
            try:
                self.dense_model = DenseModel(self.system)
            except np.linalg.LinAlgError:
                raise InputError("model.E is singular. Correct it.") from None
            if (value := undetected_growth(self.dense_model.A, self.dense_model.H)) is not None:
                raise InputError(
                    f"observations: not detectable: a mode that grows by {abs(value):.4g} a step is seen by "
                    "no sensor, so no gains can bound its error. Add a sensor that sees it, or damp it."
                )
            self.saved_gains = None if settings.gains is None else settings.gains()

    def describe(self) -> Share:
        agents = self.agents
        sensors = sum(len(agents.sensors[agent]) for agent in agents.own)
        return Share(sensors, sorted(agents.halo.neighbors), {"agents": len(agents.own)})

    def analysis(self) -> dict[str, object]:
        return {"network": network_facts(self.dense_model, self.agents)}

    def build(self) -> ConsensusFilter:
        return ConsensusFilter(self)
