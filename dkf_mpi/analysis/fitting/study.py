"""From a case and its free keys to their estimates."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkf_mpi.analysis.fitting.likelihood import Exhausted, Likelihood
from dkf_mpi.analysis.fitting.maximum import Maximum, examined, nearest_maximum
from dkf_mpi.analysis.fitting.objective import Objective
from dkf_mpi.analysis.fitting.parameters import free_parameters, search_space
from dkf_mpi.analysis.fitting.restarts import highest_maximum
from dkf_mpi.analysis.fitting.starts import informed_start
from dkf_mpi.arrays import Floats
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import Case, with_parameters
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.parallel.team import Team

_ROUNDS = 12  # of fitting, between which the widths and the gate's verdicts are renewed
#: Takes the number of evaluations, and the best log-likelihood so far with its values.
Watcher = Callable[[int, float, dict[str, float]], None]


def fit_case(
    team: Team,
    case: Case,
    keys: Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
    steps: int | None,
    budget: int,
    watch: Watcher,
) -> dict[str, Any]:
    """Collective. A twin's values are drawn once, from the case as it stands."""
    case.require_data()
    if not (case.system.structure.linear or case.system.structure.differentiable):
        raise InputError(
            'model.kind: fit needs a linear model or one with a pattern, for "exact", "banded" or "tiled".'
        )
    steps = min(case.steps, steps or case.steps)

    def valid(document: Document) -> bool:
        try:
            with_parameters(case, document)
        except InputError:
            return False
        return True

    with team.together():
        parameters = free_parameters(case.document, keys, bounds, valid)
    start = np.array([parameter.position(parameter.start) for parameter in parameters])

    def values(at: Floats) -> dict[str, float]:
        return {parameter.key: parameter.value(position) for parameter, position in zip(parameters, at, strict=True)}

    def note(evaluations: int, best: float, at: Floats) -> None:
        watch(evaluations, best, values(at))

    likelihood = Likelihood(team, case, parameters, steps, budget, note)
    likelihood.settle(start, gating=False)  # at a poor start the gate would reject sound values
    initial = likelihood(start)
    if not likelihood.values:
        raise InputError(f"observations.values: the first {steps} rows hold no value to fit to. Take more rows.")
    with team.quiet():
        maximum = _as_written(likelihood, start, case.system.geometry)
    at = maximum.at
    at_bound = maximum.bound != 0
    errors = [p.slope(x) * error for p, x, error in zip(parameters, at, maximum.errors, strict=True)]
    names = np.array([parameter.key for parameter in parameters])
    known = np.isfinite(errors)
    facts = {
        "parameters": values(at),
        "standard_errors": {str(key): e if math.isfinite(e) else None for key, e in zip(names, errors, strict=True)},
        "loglikelihood": maximum.value,
        "initial_loglikelihood": initial,
        "converged": maximum.converged,
        "at_bounds": names[at_bound].tolist(),
        "undetermined": names[~known & ~at_bound].tolist() if maximum.converged else [],
        "contradictions": likelihood.contradictions(at) if maximum.converged else [],
        "evaluations": likelihood.evaluations,
        "method": likelihood.method,
        "steps": steps,
    }
    _warn(team, facts)
    return facts


def _as_written(likelihood: Likelihood, start: Floats, geometry: Geometry) -> Maximum:
    """A maximum under the very widths and verdicts that a run has there, so that the run gives the same likelihood."""
    space = search_space(likelihood.parameters)
    try:
        at = informed_start(likelihood, space, start, geometry)
        for done in range(_ROUNDS):
            if done < 2:
                found = highest_maximum(likelihood, space, at, likelihood.values)
            else:
                found = nearest_maximum(Objective(likelihood, space, at), likelihood.values)
            at = found.at
            if not likelihood.settle(at, gating=True):
                return replace(found, value=likelihood(at))
            if (found := examined(Objective(likelihood, space, at), at, found.steps)).converged:
                return found
    except Exhausted:
        at = likelihood.best
        likelihood.settle(at, gating=True)
    return Maximum.unchecked(at, likelihood(at))


def _warn(team: Team, facts: dict[str, Any]) -> None:
    if not facts["converged"]:
        team.warn(
            f"the fit has not converged in {facts['evaluations']} evaluations, so its values and errors are not to be "
            "trusted. Fit the written case again, raise --max-evaluations, or free fewer keys."
        )
    for key in facts["at_bounds"]:
        team.warn(
            f"{key} ends at a bound, or at the edge of what is valid ({facts['parameters'][key]:.6g}), so it has no "
            "standard error. The model may lack something that it makes up for."
        )
    team.warn(*(f"the data contradict the fitted model: {sign}" for sign in facts["contradictions"]))
    if facts["undetermined"]:
        team.warn(f"the data do not determine {' and '.join(facts['undetermined'])}. Fix one, or give more data.")
