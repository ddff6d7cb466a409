"""A case's log-likelihood as a function of its free keys."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dkf_mpi.analysis.fitting.parameters import Parameter
from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import Case, with_parameters
from dkf_mpi.case.readings.baseline import fit_baseline
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.loop.choice import choose
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.parallel.team import Team

#: A baseline is fitted through the sensors and the states' places, which these keys can move.
_PLACING = (
    *("observations.H", "observations.stations", "observations.integrals"),
    *("model.spacing", "model.origin", "model.bounds", "model.margin", "model.coordinates", "model.mesh"),
)


class Exhausted(Exception):
    """The evaluations that were allowed are used up."""


class Likelihood:
    """Everything here is collective. The widths and the gate's verdicts are held, so that the function is smooth."""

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
        self._case = case
        self._steps = steps
        self._budget = budget
        self._watch = watch
        self.parameters = parameters
        self.evaluations = 0
        self.values = 0  # the number that the filter used
        self._settings: dict[str, Any] = {}
        self._verdicts: dict[int, Flags] = {}
        self._known: dict[bytes, float] = {}

    @property
    def method(self) -> str:
        return self._settings["method"]

    @property
    def best(self) -> Floats:
        """The best point since the function last changed."""
        return np.frombuffer(max(self._known, key=self._known.__getitem__))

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
        choice = choose(self._team, case)
        self._settings = choice.settings
        self._verdicts = {}
        self._known = {}
        if not choice.plan.can.fit:
            raise InputError(f'filter.method: fit needs "exact", "banded" or "tiled", not "{self.method}". Set one.')
        self.evaluations += 1
        self._known[at.tobytes()] = self._evaluate(case, gross_only=not gating)
        flipped = any(
            flags.any() if step not in before[1] else (flags != before[1][step]).any()
            for step, flags in self._verdicts.items()
        )
        return self._team.any(flipped or self._settings != before[0])

    def __call__(self, at: Floats) -> float:
        """Minus infinity where the case is invalid or the filter fails."""
        if at.tobytes() not in self._known:
            if self.evaluations >= self._budget:
                raise Exhausted
            self.evaluations += 1
            try:
                with self._team.quiet(), np.errstate(all="ignore"):
                    value = self._evaluate(self._case_at(at))
            except (InputError, NumericalError):
                value = -math.inf
            self._known[at.tobytes()] = value
            best = self.best
            self._watch(self.evaluations, self._known[best.tobytes()], best)
        return self._known[at.tobytes()]

    def _case_at(self, at: Floats) -> Case:
        with self._team.together():
            case = with_parameters(self._case, self.document(at))
        section = case.settings.baseline
        if section and case.baseline and case.values and any(p.key.startswith(_PLACING) for p in self.parameters):
            gate = case.settings.observations.gate
            covariates = case.baseline.covariates
            baseline = fit_baseline(section, case.system, case.values, case.routine, gate, [], covariates)
            return replace(case, baseline=baseline)
        return case

    def _evaluate(self, case: Case, gross_only: bool = False) -> float:
        stepper = Stepper(self._team, case, choose(self._team, case, self._settings), recording=False)
        screen = stepper.screen
        if gross_only and screen.gate and case.values:
            rows = np.array([case.values.row(step, screen.sensors) for step in range(self._steps)])
            rows = case.baseline.transform(rows) if case.baseline else rows
            self._verdicts = dict(enumerate(_gross_outliers(rows, screen.gate)))
        screen.verdicts = self._verdicts
        evidence = stepper.run(self._steps)
        self.values = evidence.values
        return evidence.loglikelihood


def _gross_outliers(rows: Floats, gate: float) -> Flags:
    """The values beyond their sensor's outer deciles by `gate` times the span between those."""
    with warnings.catch_warnings(action="ignore"):  # of sensors without values
        low, high = np.nanquantile(rows, [0.1, 0.9], axis=0, method="nearest").reshape(2, rows.shape[1])
    return (np.maximum(low - rows, rows - high) > gate * (high - low)) & (high > low)
