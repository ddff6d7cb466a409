"""A linear filter's prior at one time, with no dense covariance.

The backward search needs each candidate's variance, which the filter holds, and its covariance with the region and
with the sites taken so far. Those are products of the filter's covariance with a few columns.
"""

from typing import Any

import numpy as np

from dkf_mpi.analysis.targeting.adjoint import Adjoint
from dkf_mpi.analysis.targeting.prior import require_noise, whitening
from dkf_mpi.analysis.targeting.request import Request
from dkf_mpi.analysis.targeting.share import Share, Sides
from dkf_mpi.arrays import Floats, Sparse, pieces
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.method import Method
from dkf_mpi.models.operators import Identity
from dkf_mpi.models.system import System
from dkf_mpi.parallel.resources import require_memory

_ENTRIES = 2**23  # of the columns in one product


def from_products(system: System, method: Method[Any], belief: Belief, request: Request) -> Share:
    """Collective. A candidate is with the rank that owns its state. The belief must stay the method's latest."""
    team = method.team
    layout = method.layout
    own = np.flatnonzero(layout.owner(request.candidates) == team.rank)
    places = layout.find(request.candidates[own])
    count = len(request.verification)
    what = f"targeting: the covariance of {len(request.candidates)} candidates with {count} verification states"
    require_memory(team, 8.0 * count * (5 * len(own) + 8 * count), what, "Give fewer of either, or use more nodes.")
    variance = method.variance(belief)[places]
    noise = request.noise[own]
    with team.together():
        require_noise(variance, noise)

    weights, later_noise = _region_from_now(system, request)
    weights = weights[:, layout.owned]
    cross = Sides(np.empty((len(own), count)), np.empty((len(own), count)))
    region = np.empty((count, count))
    for part in pieces(count, _ENTRIES // system.states):
        product, transposed = method.covariance_both_ways(belief, weights[part].T.toarray(order="C"))
        cross.column[:, part] = product[places]
        cross.row[:, part] = transposed[places]
        region[:, part] = weights @ product
    region = team.allreduce(region) + later_noise
    for_columns, for_rows = team.on_leader(lambda: whitening(region))

    def with_site(site: int) -> Sides:
        unit = np.equal.outer(layout.owned, request.candidates[[site]]).astype(float)
        product, transposed = method.covariance_both_ways(belief, unit)
        return Sides(product[places, 0], transposed[places, 0])

    white = Sides(cross.column @ for_columns, cross.row @ for_rows)
    return Share(team, len(request.candidates), own, variance + noise, noise, white, with_site)


def _region_from_now(system: System, request: Request) -> tuple[Sparse, Floats]:
    """The region at its time is these weights on the present states, plus noise of this covariance."""
    weights = Identity(system.states).rows(request.verification)
    noise = np.zeros((len(request.verification),) * 2)
    adjoint = Adjoint(system.model)
    for _ in range(request.section.lead):
        on_noise = adjoint.on_noise(weights)
        noise += system.model.Q.of_sums(on_noise)
        weights = adjoint.on_earlier_states(on_noise)
    return weights, noise
