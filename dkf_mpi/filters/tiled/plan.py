"""The tiled filter's plan: that of its windows with one level, and that of its knots with more."""

from dataclasses import replace
from typing import Any, ClassVar

from dkf_mpi.filters.method import Method
from dkf_mpi.filters.plan import Abilities, Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.tiled.levels.plan import LevelsPlan
from dkf_mpi.filters.tiled.levels.size import most_levels
from dkf_mpi.filters.tiled.messages.plan import MessagesPlan
from dkf_mpi.filters.tiled.search import TiledSearch
from dkf_mpi.filters.tiled.settings import TiledSettings
from dkf_mpi.filters.tiled.windows.plan import SensorTooWide, WindowsPlan
from dkf_mpi.parallel.team import Team


class TiledPlan(Plan):
    can = Abilities(linearise=True, give_covariance=True, smooth=True, summarise=True, scale_weakly=True)
    settings_type = TiledSettings
    implied_by = ("tile", "patch", "collar", "halo", "levels", "ring", "block")
    search = TiledSearch
    former_keys: ClassVar[dict[str, object]] = {"levels": 1, "partition": "serial"}

    def __init__(self, team: Team, problem: Problem, settings: TiledSettings) -> None:
        super().__init__(team, problem, settings)
        self._scheme = _scheme(team, problem.seated, settings)
        self.layout = self._scheme.layout
        self.sensors = self._scheme.sensors
        self.keys = self._scheme.keys
        if self.keys["levels"] == 1 and problem.neighborhood.in_clusters:
            self.keys["partition"] = "parallel"
        self.memory = self._scheme.memory

    def describe(self) -> Share:
        return self._scheme.describe()

    def build(self) -> Method[Any]:
        return self._scheme.build()


def _scheme(team: Team, problem: Problem, settings: TiledSettings) -> Plan:
    if settings.has_knots:
        problem.system.structure.fetch_ahead(team)
    if settings.has_knots and settings.ring:
        settings = replace(settings, levels=settings.levels or max(2, most_levels(problem, settings)))
        try:
            return MessagesPlan(team, problem, settings)
        except SensorTooWide:
            if settings.ring_is_given:
                raise
        # The sample that chose the ring held no such sensor.
        settings = replace(settings, tile=None, block=None, collar=None, halo=None, ring=None)
    if settings.has_knots:
        return LevelsPlan(team, problem, settings)
    try:
        return WindowsPlan(team, problem, settings)
    except SensorTooWide:
        if settings.levels or settings.halo_is_given:
            raise
    problem.system.structure.fetch_ahead(team)
    levels = max(2, most_levels(problem, settings))
    return LevelsPlan(team, problem, replace(settings, levels=levels, collar=None, halo=None))
