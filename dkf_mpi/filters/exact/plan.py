"""The exact filter's memory for a problem."""

from dkf_mpi.filters.exact.smoother import ExactSmoother
from dkf_mpi.filters.plan import Abilities, NoSettings, Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team


class ExactPlan(Plan):
    can = Abilities(linearise=True, give_covariance=True, smooth=True, summarise=True)

    def __init__(self, team: Team, problem: Problem, settings: NoSettings | None = None) -> None:
        super().__init__(team, problem, settings)
        n = problem.system.states
        m = problem.system.sensors
        share = -(-n // team.size)
        self.memory = 8.0 * (6 * n * share + 3 * n * m + 4 * m * m)
        remedy = 'Set filter.method to "tiled", or to "banded" for a line of states; or use more nodes.'
        require_memory(team, self.memory, f'filter.method: "exact" is too large here: with {n} states it', remedy)

    def build(self) -> ExactSmoother:
        return ExactSmoother(self)
