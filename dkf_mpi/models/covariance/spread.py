"""A large covariance matrix, whose rows stay spread over the ranks."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, entry_rows
from dkf_mpi.models.covariance.explicit import ROUNDING, Explicit
from dkf_mpi.models.draws import Sampler, normal
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.routing import looked_up, own_columns
from dkf_mpi.parallel.spread import spread, spread_matrix
from dkf_mpi.parallel.team import Team


class SpreadExplicit(Explicit):
    """Drawing from one that is not diagonal takes the whole, and so do its groups."""

    def __init__(self, matrix: Sparse, variance: Floats, linked: bool) -> None:
        super().__init__(matrix)
        self._variances = variance
        self.linked = linked

    @classmethod
    def if_plainly_sound(cls, team: Team, own: Sparse, asymmetry: float) -> "SpreadExplicit | None":
        """Collective, on even runs of the rows. A dominant diagonal shows that it is positive, without a factor."""
        size = own.shape[1]
        run = even_runs(team, size).owned
        variance = _diagonal(own, run)
        if team.any(np.any(variance <= 0)):
            return None
        turned = own_columns(team, size, own)
        skew = sp.csr_array(own - turned)
        allowed = asymmetry * np.sqrt(variance[entry_rows(skew)] * looked_up(team, size, variance, skew.indices))
        own = sp.csr_array((own + turned) / 2)
        correlations = abs(own)
        correlations.data /= np.sqrt(variance[entry_rows(own)] * looked_up(team, size, variance, own.indices))
        sums = abs(own).sum(axis=1) / variance, correlations.sum(axis=1)
        dominant = team.max(*(each.max(initial=0) for each in sums)).min() <= 2 + ROUNDING / 10
        if team.any(np.any(abs(skew.data) > allowed)) or not dominant:
            return None
        return cls(spread_matrix(team, own), spread(team, variance), team.any(own.nnz > len(run)))

    def links(self) -> Sparse | None:
        return self._whole.links() if self.linked else None

    def sampler(self, index: Ints) -> Sampler:
        if self.linked:
            return self._whole.sampler(index)
        deviation = np.sqrt(self.diagonal(index))
        return lambda key: deviation * normal(key, index)

    @cached_property
    def _dense(self) -> Floats:
        return self._whole._dense

    @cached_property
    def _whole(self) -> Explicit:
        return Explicit(self.matrix[:])


def _diagonal(rows: Sparse, index: Ints) -> Floats:
    row = entry_rows(rows)
    return np.bincount(row, rows.data * (rows.indices == index[row]), len(index)).astype(float)
