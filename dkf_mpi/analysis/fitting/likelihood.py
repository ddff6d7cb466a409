"""A case's log-likelihood as a function of its free keys."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from dkf_mpi.analysis.fitting.doubts import contradictions
from dkf_mpi.analysis.fitting.parameters import Parameter
from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import Case, load_case, with_parameters
from dkf_mpi.case.readings.baseline import fit_baseline
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.evidence import Evidences
from dkf_mpi.loop.choice import choose
from dkf_mpi.loop.feeds import with_drawn_values
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.parallel.team import Team
from dkf_mpi.parallel.turns import shared_out

#: A baseline is fitted through the sensors and the states' places, which these keys can move.
_PLACING = (
    *("observations.H", "observations.stations", "observations.integrals"),
    *("model.spacing", "model.origin", "model.bounds", "model.margin", "model.coordinates", "model.mesh"),
)
_SMALL = 500  # states


class Exhausted(Exception):
    """The evaluations that were allowed are used up."""


class Likelihood:
    """Everything here is collective. The widths and the gate's verdicts are held, so that the function is smooth.

    A small case gains little from being split, so each rank holds all of it, and they share out the evaluations.
    """

    def __init__(
        self,
        team: Team,
        case: Case,
        parameters: list[Parameter],
        steps: int,
        budget: int,
        watch: Callable[[int, float, Floats], None],
    ) -> None:
        self._team = team
        self._apart = team.size > 1 and case.system.states <= _SMALL
        self._runners = Team.alone() if self._apart else team
        with team.together() if self._apart else nullcontext():
            case = load_case(case.document, self._runners) if self._apart else case
        self._case = with_drawn_values(self._runners, case, steps)
        self._steps = steps
        self._budget = budget
        self._watch = watch
        self.parameters = parameters
        self.evaluations = 0
        self.values = 0  # the number that the filter used
        self.innovation_ratio = math.nan  # where the function was last settled
        self._settings: dict[str, Any] = {}
        self._verdicts: dict[int, Flags] = {}
        self._known: dict[bytes, Floats] = {}  # each step's share

    @property
    def method(self) -> str:
        return self._settings["method"]

    @property
    def best(self) -> Floats:
        """The best point since the function last changed."""
        return np.frombuffer(max(self._known, key=lambda at: self._known[at].sum()))

    def document(self, at: Floats) -> Document:
        document = self._case.document
        for parameter, position in zip(self.parameters, at, strict=True):
            document = document.setting(parameter.key, parameter.value(position))
        return document

    def settle(self, at: Floats, gating: bool) -> bool:
        """Takes the widths and the verdicts that a run has here. Says whether the function has changed.

        Without `gating`, a case that has a gate loses only the values that no model could explain.
        """
        case = self._case_at(at)
        before = (self._settings, self._verdicts)
        choice = choose(self._runners, case)
        self._settings = choice.settings
        self._verdicts = {}
        self._known = {}
        if not choice.plan.can.fit:
            raise InputError(f'filter.method: fit needs "exact", "banded" or "tiled", not "{self.method}". Set one.')
        self.evaluations += 1
        evidence = self._team.broadcast(self._evaluate(case, gross_only=not gating))
        self._known[at.tobytes()] = evidence.loglikelihood
        self.values = evidence.total.values
        self.innovation_ratio = evidence.total.chi_square / max(self.values, 1)
        flipped = any(
            flags.any() if step not in before[1] else (flags != before[1][step]).any()
            for step, flags in self._verdicts.items()
        )
        return self._team.any(flipped or self._settings != before[0])

    def __call__(self, at: Floats) -> float:
        """Minus infinity where the case is invalid or the filter fails."""
        shares = self.shares([at])
        return -math.inf if shares is None else float(shares.sum())

    def shares(self, points: Sequence[Floats]) -> Floats | None:
        new = [at for at in points if at.tobytes() not in self._known]
        allowed = new[: max(self._budget - self.evaluations, 0)]
        found = shared_out(self._team, self._tried, allowed) if self._apart and allowed else map(self._tried, allowed)
        for at, shares in zip(allowed, found, strict=True):
            self.evaluations += 1
            self._known[at.tobytes()] = shares
            best = self.best
            self._watch(self.evaluations, self._known[best.tobytes()].sum(), best)
        if len(allowed) < len(new):
            raise Exhausted
        rows = [self._known[at.tobytes()] for at in points]
        return np.array(rows) if all(np.isfinite(row).all() for row in rows) else None

    def contradictions(self, at: Floats) -> list[str]:
        case = self._case_at(at)
        with self._runners.quiet(), np.errstate(all="ignore"):
            return contradictions(self._runners, case, choose(self._runners, case, self._settings), self._steps)

    def _tried(self, at: Floats) -> Floats:
        try:
            with self._runners.quiet(), np.errstate(all="ignore"):
                return self._evaluate(self._case_at(at)).loglikelihood
        except (InputError, NumericalError):
            return np.array([-math.inf])

    def _case_at(self, at: Floats) -> Case:
        with self._runners.together():
            case = with_parameters(self._case, self.document(at))
        section = case.settings.baseline
        if section and case.baseline and case.values and any(p.key.startswith(_PLACING) for p in self.parameters):
            gate = case.settings.observations.gate
            covariates = case.baseline.covariates
            baseline = fit_baseline(
                section, case.system, case.values, case.scattered or case.routine, gate, [], covariates
            )
            return replace(case, baseline=baseline)
        return case

    def _evaluate(self, case: Case, gross_only: bool = False) -> Evidences:
        stepper = Stepper(self._runners, case, choose(self._runners, case, self._settings), recording=False)
        screen = stepper.screen
        if gross_only and screen.gate:
            self._verdicts = screen.gross_outliers(self._steps, screen.gate)
        screen.verdicts = self._verdicts
        return stepper.evidence(self._steps)
