"""The ensemble filter's analysis and memory for a case."""

from typing import Any

from dkf_mpi.arrays import distinct
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError
from dkf_mpi.filters.base import Plan
from dkf_mpi.filters.ensemble.analysis import Analysis, GlobalAnalysis
from dkf_mpi.filters.ensemble.filter import EnsembleFilter
from dkf_mpi.filters.ensemble.local import LocalAnalysis
from dkf_mpi.models.propagator import Propagator
from dkf_mpi.models.sensors import SensorGroups, SensorNoise, sensor_layout
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

#: With more, under a nonlinear model, a few members come to carry the spread, and stray until they blow up.
_FEW_MEMBERS = 40


class EnsemblePlan(Plan):
    def __init__(self, team: Team, case: Case, settings: FilterSection) -> None:
        if settings.rotate is None:
            strays = case.system.model.flow is not None and settings.members > _FEW_MEMBERS
            settings = settings.model_copy(update={"rotate": strays})
        self._team = team
        self._system = case.system
        self._settings = settings
        system = case.system
        radius = settings.localization
        keys = {"members", "inflation", "localization", "seed", "rotate"}
        self.settings = settings.model_dump(include=keys, exclude_none=True)
        rows = 6 * system.states / team.size + 4 * system.sensors / (team.size if radius else 1)
        self.memory = 8.0 * (settings.members + 4) * rows
        require_memory(team, self.memory, f"filter.members: an ensemble of {settings.members}", "Lower it.")
        self.layout = even_runs(team, system.states)
        readers = sensor_layout(self.layout, system.model.H)
        self._analysis: Analysis
        if radius is None:
            self._analysis = GlobalAnalysis(team, readers)
        elif not system.geometry.placed:
            raise InputError("filter.localization: it needs distances. Give model.coordinates, or leave it out.")
        else:
            self._analysis = LocalAnalysis(team, self.layout, system.model.H, readers, system.geometry, radius)
        self._groups = SensorGroups.around(system.structure, distinct(self._analysis.sensors))
        with team.together():
            self._noise = SensorNoise(system.model.R, self._groups, "ensemble")

    def describe(self) -> dict[str, Any]:
        stepping = Propagator(self._team, self.layout, self._system.structure, self._system.model).neighbors
        return {"sensors": len(self._analysis.sensors), "neighbors": sorted(self._analysis.neighbors | stepping)}

    def build(self) -> EnsembleFilter:
        sensors = self._groups.sensors
        return EnsembleFilter(
            self._team, self._system, self.layout, sensors, self._noise, self._analysis, self._settings
        )
