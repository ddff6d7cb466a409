"""The variance of a withheld reading about its estimate, where it shares noise with readings that were used.

The estimate x̂ has taken in some of that noise, so it lies closer to the reading than it otherwise would:

    v = A v_used + e           Var(H x + v − H x̂) = H S Hᵀ + R − 2 H Cov(x̂, v_used) Aᵀ
"""

from typing import Any

import numpy as np

from dkf_mpi.arrays import Floats, Ints, compress_columns
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.method import Method
from dkf_mpi.models.covariance import inverse_root
from dkf_mpi.models.model import Model


class SharedNoise:
    def __init__(self, method: Method[Any], model: Model, groups: Ints, withheld: Ints) -> None:
        self._method = method
        self._model = model
        self._partners = np.setdiff1d(np.flatnonzero(np.isin(groups, groups[withheld])), withheld)
        self._withheld = np.sort(withheld[np.isin(groups[withheld], groups[self._partners])])
        self._H, self._states = compress_columns(model.H.rows(self._withheld))
        self._last: tuple[Ints, Floats, Floats] | None = None

    def correct(self, belief: Belief, sensors: Ints, used: Ints, variance: Floats) -> None:
        """Collective, after an update. Changes H S Hᵀ + R of this rank's `sensors` in place. `used` are among them."""
        if not len(self._withheld):
            return
        partners = np.sort(self._method.team.allgatherv(np.intersect1d(used, self._partners)))
        if not len(partners):
            return
        A, unshared = self._regression(partners)
        taken_in = self._H @ self._method.covariance_with_noise(belief, self._model, self._states, partners)
        _, own, at = np.intersect1d(sensors, self._withheld, return_indices=True)
        # An ensemble's sampling error must not take it below the noise that no other reading has.
        variance[own] = np.maximum(variance[own] - 2 * np.sum(taken_in * A, axis=1)[at], unshared[at])

    def _regression(self, partners: Ints) -> tuple[Floats, Floats]:
        """A and the variance of e, kept while the same sensors report."""
        if self._last is None or not np.array_equal(self._last[0], partners):
            R = self._model.R
            W = inverse_root(R.block(partners, partners))
            shared = R.block(self._withheld, partners) @ W.T
            self._last = partners, shared @ W, np.maximum(R.diagonal(self._withheld) - np.sum(shared**2, axis=1), 0)
        return self._last[1:]
