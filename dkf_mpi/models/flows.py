"""Models whose step is a function, not a matrix: Lorenz's, and the user's own."""

import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import NoReturn, Protocol, TypeAlias

import numpy as np

from dkf_mpi.arrays import Floats, Ints, distinct
from dkf_mpi.errors import InputError
from dkf_mpi.kernels import ensemble
from dkf_mpi.models.grid import Grid
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout, even_bounds
from dkf_mpi.parallel.team import Team

#: Collective. Takes the owned states × members and the step that they are at, and returns them one step on.
Advance: TypeAlias = Callable[[Floats, int], Floats]

_BEYOND_THE_EDGE = 4.0


class Flow(Protocol):
    def distribute(self, team: Team, layout: Layout) -> tuple[Advance, set[int]]:
        """Collective. Also gives the ranks that the step talks to."""


@dataclass(frozen=True)
class NoMatrix:
    """Stands for F in a model that has none, so that no linear method can take it for one."""

    shape: tuple[int, int]

    def rows(self, index: Ints) -> NoReturn:
        raise InputError("model.kind: this needs a linear model, with a matrix F.")


def member_name(column: int, columns: int) -> str:
    return "the truth" if columns == 1 else f"member {column}"


@dataclass(frozen=True)
class Lorenz:
    """Lorenz-96 along the last axis; with two axes, equation 21 of Choi, How and Hansen."""

    grid: Grid
    forcing: float
    mu: float
    dt: float
    substeps: int

    def distribute(self, team: Team, layout: Layout) -> tuple[Advance, set[int]]:
        owned = layout.owned
        axes = reversed(range(len(self.grid.shape)))
        stencil = np.column_stack([owned, *(self.grid.shifted(owned, a, by) for a in axes for by in (1, -1, -2))])
        wanted = distinct(stencil[stencil >= 0])
        halo = Halo(team, layout, wanted)
        local = np.where(stencil < 0, -1, np.searchsorted(wanted, stencil))
        dt = self.dt / self.substeps

        def runge_kutta(start: Floats) -> Floats:
            edge = np.full(start.shape[1], _BEYOND_THE_EDGE)
            total = start.copy()
            stage = start.copy()
            for share, reach in ((dt / 6, dt / 2), (dt / 3, dt / 2), (dt / 3, dt), (dt / 6, 0)):
                near = halo.gather(stage)
                ensemble.runge_kutta_stage(near, edge, local, self.forcing, self.mu, start, share, total, reach, stage)
            return total

        def advance(block: Floats, _step: int) -> Floats:
            for _ in range(self.substeps):
                block = runge_kutta(block)
            return block

        return advance, halo.neighbors


@dataclass(frozen=True)
class UserStep:
    """The function sees whole states, so each rank advances a share of the members."""

    name: str
    function: Callable[[Floats, int], object]
    shape: tuple[int, ...]

    def distribute(self, team: Team, layout: Layout) -> tuple[Advance, set[int]]:
        states = team.allgather(layout.owned)

        def advance(block: Floats, step: int) -> Floats:
            bounds = even_bounds(block.shape[1], team.size)
            own = range(bounds[team.rank], bounds[team.rank + 1])
            parts = team.all_to_all(np.split(block, bounds[1:-1], axis=1), [(len(s), len(own)) for s in states])
            whole = np.empty((len(own), layout.size))
            for index, part in zip(states, parts, strict=True):
                whole[:, index] = part.T
            with team.together():
                for member, state in zip(own, whole, strict=True):
                    state[:] = self._call(state, step, member_name(member, block.shape[1]))
            shapes = [(len(block), int(count)) for count in np.diff(bounds)]
            return np.hstack(team.all_to_all([whole[:, index].T for index in states], shapes))

        return advance, set(range(team.size)) - {team.rank}

    def _call(self, state: Floats, step: int, member: str) -> Floats:
        try:
            with redirect_stdout(sys.stderr):  # standard output may be spoken for by --json
                returned = np.asarray(self.function(state.reshape(self.shape), step))
        except (Exception, SystemExit) as error:
            raise InputError(f"model.step: on {member}, {self.name} {described(error)}. Correct it.") from None
        if returned.dtype.kind not in "iuf" or returned.shape not in (self.shape, state.shape):
            found = "None" if returned.shape == () and returned[()] is None else f"{returned.dtype} {returned.shape}"
            raise InputError(
                f"model.step: on {member}, {self.name} returned {found}. It must return real numbers of "
                f"shape {self.shape}."
            )
        return returned.ravel()


def described(error: BaseException) -> str:
    """An exception of the user's code, with the place where it arose."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "/dkf_mpi/" not in frame.filename]
    own = [frame for frame in frames if "site-packages" not in frame.filename and frame.filename[0] != "<"]
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return f"raised {type(error).__name__}{where}: {error}".replace("\n", " ")
