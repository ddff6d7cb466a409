"""A dense prior from a linear filter's covariance, for several times or an exhaustive search.

Every variable is a linear function of the estimate's error and of the later noises. One sweep of the adjoint finds
those functions.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dkf_mpi.analysis.targeting.adjoint import Adjoint
from dkf_mpi.analysis.targeting.prior import CANCELLED, DensePrior
from dkf_mpi.analysis.targeting.request import Request
from dkf_mpi.arrays import Floats, Sparse, compress_columns, pieces
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.method import Method
from dkf_mpi.models.covariance import inverse_root
from dkf_mpi.models.operators import Identity
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team


def from_covariance(team: Team, case: Case, method: Method[Any], belief: Belief, request: Request) -> DensePrior:
    """Collective. The belief is that of the first targeting time."""
    system = case.system
    times = request.section.times
    routine = np.flatnonzero(case.routine)
    variables = [(time, Identity(system.states).rows(request.candidates)) for time in times]
    variables.append((request.verified_at, Identity(system.states).rows(request.verification)))
    kept = sum(rows.shape[0] for _, rows in variables)
    variables += [(time, system.model.H.rows(routine)) for time in range(times[0] + 1, times[-1] + 1)]
    count = sum(rows.shape[0] for _, rows in variables)

    def require_room(states: int) -> None:
        remedy = 'Ask for one time and a "greedy" search, or narrow the candidates or the lead.'
        what = f"targeting: the covariance of {count} variables, which depend on {states} states,"
        require_memory(team, 8.0 * (2 * count**2 + 2 * states**2 + states * count), what, remedy)

    require_room(0)
    joint = np.zeros((count, count))
    adjoint = Adjoint(system.model)
    sums = sp.csr_array((count, system.states))
    for time in range(request.verified_at, times[0] - 1, -1):
        sums = sums + sp.vstack([rows * (when == time) for when, rows in variables], format="csr")
        if system.model.E is not None and time > times[0]:
            require_room(system.states)
            sums = adjoint.on_noise(sums)
        weights, states = compress_columns(sums)
        require_room(len(states))
        if time > times[0]:
            _add_sandwich(joint, weights, system.model.Q.block(states, states))
            sums = adjoint.on_earlier_states(sums)
        else:
            _add_sandwich(joint, weights, method.covariance_among(belief, states))
    if count > kept:
        noise = scipy.linalg.block_diag(*[system.model.R.block(routine, routine)] * (times[-1] - times[0]))
        joint = _given_readings(joint, noise, request.noise)
    return DensePrior(joint, request.noise)


def _given_readings(joint: Floats, noise: Floats, candidate_noise: Floats) -> Floats:
    """The covariance of the candidates and the region, given the routine readings that follow them in `joint`."""
    kept = len(joint) - len(noise)
    readings = joint[kept:, kept:] + noise
    W = inverse_root(readings)
    explained = W @ joint[kept:, :kept]
    given = joint[:kept, :kept] - explained.T @ explained
    if noise.diagonal().all():  # a sensor without noise leaves true zeros
        left = given.diagonal() + np.pad(candidate_noise, (0, kept - len(candidate_noise)))
        lost = len(W) < len(readings) or np.any(CANCELLED * np.sum(W**2, axis=0) * readings.diagonal() > 1)
        if lost or np.any(left < CANCELLED * joint.diagonal()[:kept]):
            raise InputError(
                "targeting.times: the routine readings between them cut a variance by over 1e10, which rounding does "
                "not allow. Lower the variance under [initial], raise that under [observations], or ask for one time."
            )
    return given


def _add_sandwich(total: Floats, weights: Sparse, covariance: Floats) -> None:
    active = np.flatnonzero(np.diff(weights.indptr))
    rows = weights[active]
    rows = rows.toarray() if rows.nnz > 0.1 * rows.shape[0] * rows.shape[1] else rows
    for part in pieces(len(active), 1024):
        total[np.ix_(active[part], active)] += (rows @ (rows[part] @ covariance).T).T
