"""A user's function of the states, as a step or as the sensors, and its use on several ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.models.evaluator import Callee, Evaluator, Tangent
from dkf_mpi.models.flows import Advance
from dkf_mpi.models.patterns import Pattern
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True, eq=False)
class UserFunction:
    value: Callee
    jacobian: Callee | None
    pattern: Pattern
    shape: tuple[int, ...]  # in which it gets all states, unless it is local
    local: bool
    #: of some states: how large their uncertainty typically is
    scale: Callable[[Ints], Floats] | None = None

    def on(self, rows: Ints) -> Evaluator:
        """For at least these sorted rows."""
        return Evaluator(self, rows) if self.local and len(rows) < self.pattern.shape[0] else self._whole

    @cached_property
    def _whole(self) -> Evaluator:
        return Evaluator(self, np.arange(self.pattern.shape[0]))

    def distribute(self, team: Team, layout: Layout) -> tuple[Advance, set[int]]:
        """Collective. As a flow."""
        spread = Spread(team, layout, self, layout.owned)

        def advance(block: Floats, step: int) -> Floats:
            return np.column_stack([spread.values(np.ascontiguousarray(column), step) for column in block.T])

        return advance, spread.halo.neighbors


class Spread:
    """A function of a vector that is spread over the ranks, in the rows that each wants. Collective."""

    def __init__(self, team: Team, layout: Layout, function: UserFunction, rows: Ints) -> None:
        self._team = team
        self._evaluator = function.on(distinct(rows))
        self._wanted = np.searchsorted(self._evaluator.part.rows, rows)
        self.halo = Halo(team, layout, self._evaluator.part.states)
        self._warned = False
        self._latest: tuple[Floats, int, Tangent] | None = None

    def values(self, owned: Floats, step: int) -> Floats:
        x = self.halo.gather(owned)
        with self._team.together():
            return self._evaluator.values(x, step)[self._wanted]

    def tangent(self, owned: Floats, step: int) -> Tangent:
        """The same object, when asked for again at the same point."""
        latest = self._latest
        if not self._team.any(latest is None or latest[1] != step or not np.array_equal(latest[0], owned)):
            assert latest is not None
            return latest[2]
        x = self.halo.gather(owned)
        doubts: list[str] = []
        with self._team.meter.phase("linearise"), self._team.together():
            tangent = self._evaluator.tangent(x, step, doubts.append)
        if not self._warned and self._team.any(doubts):
            self._warned = True
            self._team.warn(next(found[0] for found in self._team.allgather(doubts) if found))
        self._latest = owned.copy(), step, tangent
        return tangent


class StartingTangent:
    """The Jacobian at the initial mean, for planning. Any rank can ask for any rows, by itself."""

    def __init__(self, function: UserFunction, mean: Floats) -> None:
        self._function = function
        self._mean = mean
        self._last: tuple[Evaluator, Tangent] | None = None
        self.shape = function.pattern.shape

    def rows(self, index: Ints) -> Sparse:
        if self._last is None or not np.isin(index, self._last[0].part.rows).all():
            evaluator = self._function.on(distinct(index))
            try:
                self._last = evaluator, evaluator.tangent(np.array(self._mean[evaluator.part.states], float), 0)
            except (InputError, NumericalError) as error:
                raise type(error)(f"step 0, at the initial mean: {error}") from None
        return self._last[1].rows(index)

    def readers(self, states: Ints) -> Ints:
        return self._function.pattern.readers(states)
