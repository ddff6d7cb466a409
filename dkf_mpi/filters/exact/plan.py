"""The exact filter's memory for a problem."""

from dkf_mpi.filters.exact.strides import StridingExact
from dkf_mpi.filters.plan import Abilities, NoSettings, Plan
from dkf_mpi.filters.problem import Problem
from dkf_mpi.parallel.team import Team


class ExactPlan(Plan):
    can = Abilities(linearise=True, give_covariance=True, smooth=True, summarise=True)

    def __init__(self, team: Team, problem: Problem, settings: NoSettings | None = None) -> None:
        super().__init__(team, problem, settings)
        n = problem.system.states
        m = problem.system.sensors
        share = -(-n // team.size)
        # P, S, Q and a spare; one more at times; and the smoother's three. The rest is for pieces of rows.
        matrices = 4.8 + 3 * problem.smooths
        self.memory = 8.0 * (matrices * n * share + 2 * n * m + 2.5 * m * m + 3 * min(n * share, 2**20))
        remedy = 'Set filter.method to "tiled", or to "banded" for a line of states; or use more nodes.'
        self.require_memory(f'filter.method: "exact" is too large here: with {n} states it', remedy)

    def build(self) -> StridingExact:
        return StridingExact(self)
