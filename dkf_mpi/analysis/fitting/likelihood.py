"""A case's log-likelihood as a function of its free keys."""

import math
from collections.abc import Callable
from typing import Any

from dkf_mpi.analysis.fitting.parameters import Parameter
from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import Case, with_parameters
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.registry import choose
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.parallel.team import Team


class Likelihood:
    """Everything here is collective. The widths and the gate's verdicts are held, so that the function is smooth."""

    def __init__(
        self,
        team: Team,
        case: Case,
        parameters: list[Parameter],
        steps: int,
        watch: Callable[[int, float, Floats], None],
    ) -> None:
        self._team, self._case, self._steps, self._watch = team, case, steps, watch
        self.parameters, self.evaluations = parameters, 0
        self._gating = False
        self._settings: dict[str, Any] = {}
        self._verdicts: dict[int, Flags] = {}
        self._known: dict[bytes, float] = {}

    @property
    def method(self) -> str:
        return self._settings["method"]

    def document(self, at: Floats) -> Document:
        document = self._case.document
        for parameter, position in zip(self.parameters, at, strict=True):
            document = document.setting(parameter.key, parameter.value(position))
        return document

    def settle(self, at: Floats, gating: bool) -> bool:
        """Measures the widths here, and applies the gate if asked. Says whether the function has changed."""
        case, before = self._case_at(at), (self._settings, self._verdicts)
        settings = choose(self._team, case).settings
        self._settings = settings | {
            key: max(value, settings[key])
            for key, value in self._settings.items()
            if key in ("bandwidth", "collar", "halo")
        }
        self._verdicts, self._known = {}, {}
        if self.method not in ("exact", "banded", "tiled"):
            raise InputError(f'filter.method: fit needs "exact", "banded" or "tiled", not "{self.method}". Set one.')
        self._gating = gating
        self._known[at.tobytes()] = self._evaluate(case)
        flipped = any(
            flags.any() if step not in before[1] else (flags != before[1][step]).any()
            for step, flags in self._verdicts.items()
        )
        return self._team.any(flipped or self._settings != before[0])

    def __call__(self, at: Floats) -> float:
        """Minus infinity where the case is invalid or the filter fails."""
        if at.tobytes() not in self._known:
            try:
                with self._team.quiet():
                    value = self._evaluate(self._case_at(at))
            except (InputError, NumericalError):
                value = -math.inf
            self._known[at.tobytes()] = value
            self._watch(self.evaluations, value, at)
        return self._known[at.tobytes()]

    def _case_at(self, at: Floats) -> Case:
        with self._team.together():
            return with_parameters(self._case, self.document(at))

    def _evaluate(self, case: Case) -> float:
        self.evaluations += 1
        stepper = Stepper(self._team, case, choose(self._team, case, self._settings), recording=False)
        stepper.screen.verdicts = self._verdicts
        if not self._gating:
            stepper.screen.gate = None
        return stepper.run(self._steps).loglikelihood
