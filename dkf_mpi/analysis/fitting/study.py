"""From a case and its free keys to their estimates."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dkf_mpi.analysis.fitting.likelihood import Likelihood
from dkf_mpi.analysis.fitting.maximum import maximise
from dkf_mpi.analysis.fitting.parameters import free_parameters
from dkf_mpi.arrays import Floats
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import Case, with_parameters
from dkf_mpi.errors import InputError
from dkf_mpi.loop.feeds import with_drawn_values
from dkf_mpi.parallel.team import Team

_ROUNDS = 3  # of fitting, between which the widths and the gate's verdicts are renewed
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
    if case.system.model.flow is not None:
        raise InputError('model.kind: fit needs a linear model, for "exact", "banded" or "tiled".')
    steps = min(case.steps, steps or case.steps)

    def valid(document: Document) -> bool:
        try:
            with_parameters(case, document)
        except InputError:
            return False
        return True

    with team.together():
        parameters = free_parameters(case.document, keys, bounds, valid)
    case = with_drawn_values(team, case, steps)
    best: tuple[float, Floats] = -math.inf, np.zeros(len(parameters))

    def values(at: Floats) -> dict[str, float]:
        return {parameter.key: parameter.value(position) for parameter, position in zip(parameters, at, strict=True)}

    def note(evaluations: int, value: float, at: Floats) -> None:
        nonlocal best
        best = (value, at.copy()) if value > best[0] else best
        watch(evaluations, best[0], values(best[1]))

    likelihood = Likelihood(team, case, parameters, steps, note)
    at = best[1]
    low, high = np.transpose([(p.position(p.low), p.position(p.high)) for p in parameters])
    likelihood.settle(at, gating=False)  # at a poor start the gate would reject sound values
    initial = likelihood(at)
    if initial == 0:
        raise InputError(f"observations.values: the first {steps} rows hold no value to fit to. Take more rows.")
    for done in range(1, _ROUNDS + 1):
        best = likelihood(at), at
        maximum = maximise(likelihood, at, low, high, budget - likelihood.evaluations)
        at = maximum.at
        with team.quiet():
            if done == _ROUNDS or likelihood.evaluations >= budget or not likelihood.settle(at, gating=True):
                break
    errors = [p.slope(x) * math.sqrt(v) for p, x, v in zip(parameters, at, maximum.covariance.diagonal(), strict=True)]
    names = np.array([parameter.key for parameter in parameters])
    known = np.isfinite(errors)
    facts = {
        "parameters": values(at),
        "standard_errors": {str(key): e if math.isfinite(e) else None for key, e in zip(names, errors, strict=True)},
        "loglikelihood": maximum.value,
        "initial_loglikelihood": initial,
        "converged": maximum.converged,
        "at_bounds": names[maximum.at_bound].tolist(),
        "undetermined": names[~known & ~maximum.at_bound].tolist() if maximum.converged else [],
        "evaluations": likelihood.evaluations,
        "method": likelihood.method,
        "steps": steps,
    }
    _warn(team, facts)
    return facts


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
    if facts["undetermined"]:
        team.warn(f"the data do not determine {' and '.join(facts['undetermined'])}. Fix one, or give more data.")
