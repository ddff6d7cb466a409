"""A method fitted to a problem's structure and to a team, and what the method declares about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from dkf_mpi.arrays import Ints
from dkf_mpi.errors import InputError
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.problem import Problem
from dkf_mpi.kernels import simd
from dkf_mpi.parallel.layout import Layout, even_runs
from dkf_mpi.parallel.resources import require_memory, resident_memory
from dkf_mpi.parallel.team import Team

if TYPE_CHECKING:
    from dkf_mpi.filters.widths.search import Search


@dataclass(frozen=True)
class Abilities:
    """What a method can do. Code outside a method asks these, and never its name."""

    take_nonlinear_models: bool = False
    #: whether it takes those whose functions have patterns, as the extended filter
    linearise: bool = False
    take_changing_models: bool = True
    take_baseline: bool = True
    #: whether it has the innovations' variance that an outlier gate needs
    gate: bool = True
    #: whether its likelihood is the model's own, and smooth in the parameters
    fit: bool = True
    #: whether it has `covariance_among`
    give_covariance: bool = False
    #: whether its belief is an ensemble
    give_members: bool = False
    forecast: bool = True
    #: whether it has `smooth`
    smooth: bool = False
    #: whether `smooth` looks only output.lag steps ahead; if not, it has `gain_times` too, and gives joint samples
    lagged: bool = False
    #: whether it has `covariance_times`
    summarise: bool = False
    #: whether its extras can hold each subsystem's own estimate
    give_subsystems: bool = False
    use_coarse_space: bool = False
    #: whether a rank's work and traffic stay the same as the field and the team grow together
    scale_weakly: bool = False


@dataclass(frozen=True)
class Share:
    """One rank's subsystem, as `check` shows it."""

    sensors: int
    neighbors: list[int]
    details: Mapping[str, object] = field(default_factory=dict)
    #: where a rank may hold several: what is each one's own
    parts: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True)
class NoSettings:
    pass


class Plan(ABC):
    """It exists before the method's large arrays do. Making one is collective.

    By default each rank owns a run of the states, needs all sensors' values, and talks to all others.
    """

    can = Abilities()
    #: a dataclass whose fields are named after the keys of [filter] that the method takes
    settings_type: ClassVar[type] = NoSettings
    #: keys that choose this method when a case sets one, and leaves the method open
    implied_by: ClassVar[tuple[str, ...]] = ()
    #: keys that checkpoints of earlier releases lack, as those releases had them
    former_keys: ClassVar[dict[str, object]] = {}
    #: measures the widths that a case leaves out
    search: ClassVar["type[Search] | None"] = None
    #: what may help, beside more noise, when the error bars are too small
    remedy_for_overconfidence: ClassVar[str] = "widen the filter"
    #: what a reader of the result must know about its mean
    remark: ClassVar[str] = ""

    def __init__(self, team: Team, problem: Problem, settings: Any) -> None:
        _require_instructions(team)
        self.team = team
        self.system = problem.system
        #: the keys of [filter] that are in force, with their defaults resolved
        self.keys: dict[str, object] = {}
        #: the bytes that the plan, its method and the loop will add on this rank, at their peak
        self.memory = 0.0
        self._resident = resident_memory()

    @property
    def expected_memory(self) -> float:
        """This rank's peak, with the program and the case that it holds already."""
        return self._resident + self.memory

    def require_memory(self, what: str, remedy: str) -> None:
        """Collective. Call it once `memory` is known, and before anything large is made."""
        require_memory(self.team, self.expected_memory, what, remedy)

    @cached_property
    def layout(self) -> Layout:
        """Who owns each state."""
        return even_runs(self.team, self.system.states)

    @cached_property
    def sensors(self) -> Ints:
        """Those whose values this rank needs."""
        return np.arange(self.system.sensors)

    def describe(self) -> Share:
        """Collective."""
        busy = range(min(self.team.size, self.system.states))
        others = [rank for rank in busy if rank != self.team.rank and self.team.rank in busy]
        return Share(len(self.sensors), others)

    def analysis(self) -> dict[str, object]:
        """Collective. What the method adds to `check`."""
        return {}

    @abstractmethod
    def build(self) -> Method[Any]:
        """Collective."""


def _require_instructions(team: Team) -> None:
    with team.together():
        if simd.ASKED != simd.CHOSEN:
            raise InputError(
                f"DKF_INSTRUCTIONS={simd.ASKED}: this processor has no such set of vector instructions. "
                f"Choose one of {', '.join(simd.AVAILABLE)}, or unset it."
            )


def plain_plan(method: Callable[[Plan], Method[Any]]) -> type[Plan]:
    """The plan of a method that has no keys, and to which the default partition suits."""

    class PlainPlan(Plan):
        def build(self) -> Method[Any]:
            return method(self)

    return PlainPlan
