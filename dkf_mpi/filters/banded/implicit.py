"""The prior of an implicit step: the band belongs to u = E x, so Z⁻ = Eᵀ Zᵤ E."""

import numpy as np

from dkf_mpi.arrays import Floats, listing, with_columns
from dkf_mpi.decomposition.subsystems import Decomposition
from dkf_mpi.errors import InputError
from dkf_mpi.filters.banded.schur import Schur
from dkf_mpi.filters.banded.settings import Widths
from dkf_mpi.filters.banded.strip import Diagonals, Strip
from dkf_mpi.kernels import band
from dkf_mpi.models.operators import Operator


class ImplicitStep:
    """All methods but `times` are collective."""

    def __init__(self, strip: Strip, decomposition: Decomposition, E: Operator, widths: Widths) -> None:
        reach = widths.reach
        W = widths.W
        self._strip = strip
        self._around = strip.ghosts(reach.above, reach.below)
        ordering = decomposition.ordering
        rows = E.rows(decomposition.layout.owned)
        self._rows = with_columns(rows, ordering.positions(rows.indices) - strip.origin, strip.rows)
        self._transposed = Diagonals.of_transpose(E, ordering, reach, strip, W)
        self._inner = strip.band(widths.L)
        self._no_sensors = strip.band(0)
        self._addend = strip.band(W)

        gram = strip.band(W)
        self._inner[:, 0] = 1
        self._transposed.sandwich(self._inner, self._addend, gram)
        pivots = Schur(strip, W).invert(gram, strip.band(W))
        with strip.team.together():
            if not np.all(sound := pivots > 1e-13 * gram[strip.own, 0]):
                raise InputError(
                    f"model.E is singular to rounding at states {listing(decomposition.layout.owned[~sound])} once "
                    'squared, as method "banded" must. Shorten model.dt, or set filter.method = "exact".'
                )
        #: this rank's share of log det Eᵀ E
        self.log_determinant = np.log(pivots).sum()

    def assemble(self, U: Floats, J: Floats, Z: Floats, precision: Floats) -> None:
        """Z = Eᵀ Zᵤ E + J, where U is the factor of Zᵤ."""
        strip = self._strip
        band.assemble(U, self._no_sensors, self._inner, precision, strip.first, strip.last)
        self._around.fill(self._inner)
        self._addend[:, : J.shape[1]] = J
        self._transposed.sandwich(self._inner, self._addend[strip.first :], Z)

    def times(self, x: Floats) -> Floats:
        """E x on the owned rows; x has its ghost rows."""
        result = self._strip.vector()
        result[self._strip.own] = self._rows @ x
        return result
