"""Square roots of covariances: each error is a row of weights on independent noises of unit variance.

A difference of errors keeps its digits down to 1e-16 of their size in this form, and only to 1e-8 in a covariance.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.consensus.network import LocalAgents

#: of an innovation's deviation, against the errors whose difference it is
NEGLIGIBLE = 1e-9
_ROUNDING = 1e-14  # of a correlation matrix's entries
_PANEL = 32  # columns that LAPACK eliminates at a time


def root_of(covariance: Floats) -> Floats:
    """With a column for each independent direction, whatever the units."""
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 0))
    scale = np.where(deviation > 0, deviation, 1)
    factor, order, rank, _ = lapack.dpstrf(covariance / np.outer(scale, scale), _ROUNDING, lower=True)
    return deviation[:, None] * np.tril(factor)[np.argsort(order), :rank]


def regression(errors: Floats, innovations: Floats) -> tuple[Floats, Floats]:
    """The errors' covariance with the white innovations, and the matrix that whitens these.

    Directions in which the innovations are negligible beside 1 are left out.
    """
    count = len(innovations)
    if not count:
        return np.zeros((len(errors), 0)), np.zeros((0, 0))
    triangle = np.triu(_reflected(np.vstack([innovations, errors]))[0][:count])
    own = triangle[:, :count]
    explained = triangle[:, count:].T
    if len(own) == count:
        inverse, singular = lapack.dtrtri(own)
        if not singular and np.abs(inverse).max() * count * NEGLIGIBLE < 1:  # then no direction is negligible
            return explained, inverse.T
    left, values, right = scipy.linalg.svd(own, full_matrices=False, check_finite=False)
    kept = values > NEGLIGIBLE
    return explained @ left[:, kept], right[kept] / values[kept, None]


def narrowed(agents: LocalAgents, root: Floats) -> Floats:
    """Collective. The own agents' rows of a root with as many columns as all agents have rows; `root` is used up.

    The reflections that clear one agent's rows go to all ranks, so the rounding is the same on any number of them.
    """
    size = root.shape[1]
    for agent, owner in enumerate(agents.layout.owner(np.arange(agents.count)).tolist()):
        later = root[np.searchsorted(agents.own, agent) :, :, agent * size :]
        reflections = agents.team.broadcast(_reflected(later[0]) if owner == agents.team.rank else None, owner)
        assert reflections is not None
        for rows in later:
            rows[...] = lapack.dgemqrt(*reflections, rows.T, trans="T")[0].T
    return root[:, :, : agents.count * size].copy()


def _reflected(rows: Floats) -> tuple[Floats, Floats]:
    """The QR factors of the transpose, as LAPACK packs them."""
    return lapack.dgeqrt(min(_PANEL, *rows.shape), rows.T)[:2]
