"""The ensemble filter's analysis and memory for a problem."""

from dataclasses import asdict, dataclass, replace

from dkf_mpi.arrays import distinct
from dkf_mpi.errors import InputError
from dkf_mpi.filters.ensemble.analysis import Analysis, GlobalAnalysis
from dkf_mpi.filters.ensemble.joint import JointAnalysis, scattered
from dkf_mpi.filters.ensemble.local import LocalAnalysis, Places
from dkf_mpi.filters.ensemble.smoother import EnsembleSmoother
from dkf_mpi.filters.plan import Abilities, Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.models.propagator import Propagator
from dkf_mpi.models.sensors import SensorGroups, invertible_noise, sensor_layout
from dkf_mpi.parallel.team import Team

#: With more, under a nonlinear model, a few members come to carry the spread, and stray until they blow up.
_FEW_MEMBERS = 40


@dataclass(frozen=True)
class EnsembleSettings:
    members: int
    inflation: float
    localization: float | None
    rotate: bool | None
    seed: int
    lag: int  # of the smoother, from [output]; 0 without it


class EnsemblePlan(Plan):
    can = Abilities(take_nonlinear_models=True, fit=False, give_members=True, smooth=True, lagged=True, summarise=True)
    settings_type = EnsembleSettings
    implied_by = ("members", "localization", "inflation")
    remedy_for_overconfidence = "filter.inflation or filter.members, or localize"

    def __init__(self, team: Team, problem: Problem, settings: EnsembleSettings) -> None:
        super().__init__(team, problem, settings)
        structure = self.system.structure
        if settings.rotate is None:
            settings = replace(settings, rotate=not structure.linear and settings.members > _FEW_MEMBERS)
        self.settings = settings
        self.keys = {key: value for key, value in asdict(settings).items() if value is not None and key != "lag"}
        radius = settings.localization
        copies = 4.6 + (settings.lag + 3) * bool(settings.lag)  # of the members
        a_state = copies * settings.members + (35 if radius else 20)
        sensors = structure.sensors / (team.size if radius else 1)
        self.memory = 8.0 * (a_state * structure.states / team.size + 4 * (settings.members + 4) * sensors)
        remedy = "Lower it, or output.lag." if settings.lag else "Lower it."
        self.require_memory(f"filter.members: an ensemble of {settings.members}", remedy)

        readers = sensor_layout(self.layout, structure.readout)
        self.update: Analysis
        self.joint: JointAnalysis | None = None
        if radius is None:
            self.update = GlobalAnalysis(team, readers)
        elif not structure.geometry.placed:
            raise InputError("filter.localization: it needs distances. Give model.coordinates, or leave it out.")
        elif structure.sensors_move:
            raise InputError('filter.localization: it needs sensors that stay. Leave it out, or use method "tiled".')
        else:
            places = Places.of(self.layout, structure, radius)
            self.update = LocalAnalysis(team, places, readers)
            labels = structure.sensor_groups
            if labels is not None and len(apart := scattered(labels, places)):
                self.joint = JointAnalysis(team, places, apart, labels[apart], self.update.sensors)
        groups = SensorGroups.around(structure, distinct(self.update.sensors))
        self.sensors = groups.sensors
        self.noise = invertible_noise(team, self.system.model, groups, "ensemble")

    def describe(self) -> Share:
        stepping = Propagator(self.team, self.layout, self.system.structure, self.system.model).neighbors
        others = set() if self.joint is None else set(range(self.team.size)) - {self.team.rank}
        return Share(len(self.update.sensors), sorted(self.update.neighbors | stepping | others))

    def build(self) -> EnsembleSmoother:
        return EnsembleSmoother(self)
