"""The consensus filter's agents and memory for a case."""

from typing import Any

import numpy as np

from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError
from dkf_mpi.filters.base import Plan
from dkf_mpi.filters.consensus.design import GainDesign
from dkf_mpi.filters.consensus.diagnostics import network_facts, undetected_growth
from dkf_mpi.filters.consensus.filter import ConsensusFilter
from dkf_mpi.filters.consensus.network import DenseModel, LocalAgents
from dkf_mpi.filters.consensus.trials import Trials
from dkf_mpi.filters.exact import ExactPlan
from dkf_mpi.models.sensors import SensorGroups, SensorNoise
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.gains import SavedGains


class ConsensusPlan(Plan):
    def __init__(self, team: Team, case: Case, settings: FilterSection) -> None:
        if case.agents is None:
            raise InputError(
                'filter.network is missing: method "consensus" needs the edges. Give a CSV file with the columns '
                'from,to, or a table such as { kind = "ring" }.'
            )
        system = case.system
        self._seed = case.twin.seed
        self._trials = settings.trials
        self._agents = agents = LocalAgents(team, case.agents)
        M = system.states
        widest = max(map(len, agents.circles), default=0)
        rows = 6 * len(agents.own) + 3 * agents.heard + widest
        self.memory = 8.0 * (rows * M * (agents.count * M + (settings.trials or 0)) + 10 * (widest * M) ** 2)
        what = f'filter.method: designing the "consensus" gains of {agents.count} agents and {M} states'
        require_memory(team, self.memory, what, 'For a field of this size, use method "tiled".')
        self._central = ExactPlan(team, case, settings)
        self.layout = self._central.layout
        self.settings = {"trials": self._trials} if self._trials else {}
        self._saved = None
        with team.together():
            SensorNoise(system.model.R, SensorGroups.reading(system.structure, np.arange(M)), "consensus")
            try:
                self._model = DenseModel(system)
            except np.linalg.LinAlgError:
                raise InputError("model.E is singular. Correct it.") from None
            if (value := undetected_growth(self._model.A, self._model.H)) is not None:
                raise InputError(
                    f"observations: not detectable: a mode that grows by {abs(value):.4g} a step is seen by "
                    "no sensor, so no gains can bound its error. Add a sensor that sees it, or damp it."
                )
            if settings.gains is not None:
                self._saved = SavedGains(case.document.folder / settings.gains, "consensus")
                self._saved.require_designed_for(case)

    def describe(self) -> dict[str, Any]:
        agents = self._agents
        sensors = sum(len(agents.sensors[agent]) for agent in agents.own)
        return {"agents": len(agents.own), "sensors": sensors, "neighbors": sorted(agents.halo.neighbors)}

    def analysis(self) -> dict[str, Any]:
        return {"network": network_facts(self._model, self._agents)}

    def build(self) -> ConsensusFilter:
        trials = Trials(self._agents.team, self._model, self._trials, self._seed) if self._trials else None
        return ConsensusFilter(GainDesign(self._model, self._agents), self._central.build(), self._saved, trials)
