"""The paper's inversions by overrelaxation (section V), entry by entry: DICI-OR, and JOR for comparison.

An iteration talks to neighbours only. The stopping test, every few iterations, is one global maximum.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Sparse
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.banded.settings import ROUNDING, BandedSettings, reach_of_collapse
from dkf_mpi.filters.banded.strip import Strip
from dkf_mpi.kernels import band

_TEST_EVERY = 10


class Diverged(NumericalError):
    pass


class Overrelaxation(ABC):
    """All methods are collective."""

    def __init__(self, strip: Strip, W: int, M: int, settings: BandedSettings) -> None:
        self._strip = strip
        self._W = W
        self._settings = settings
        self._near = strip.ghosts(W, W)
        self._far = strip.ghosts(2 * W, reach_of_collapse(W, M))
        self._S = strip.band(max(2 * W, M), diagonal=1)
        self._regression = strip.band(W, diagonal=1)
        self._started = np.zeros(strip.last - strip.first)  # by state, as a checkpoint needs

    def invert(self, Z: Floats, S: Floats) -> Floats:
        """Fills the owned rows of S, and returns the owned pivots of its inverse."""
        strip = self._strip
        self._near.fill(Z)
        self._rows = self._owned_rows(Z)
        self._diagonal = Z[strip.own, 0]
        self._relaxation = self._settings.relaxation or 1 / self._eigenvalue_bound(Z)
        if strip.team.any(self._started.any()):
            try:
                self._repeat(lambda: self._iterate(Z), "covariance")
                return self._finish(S)
            except Diverged:
                # A changed network can throw the last covariance out of the positive definite cone.
                pass
        self._start_from(1 / self._diagonal)
        self._started[:] = 1
        self._repeat(lambda: self._iterate(Z), "covariance")
        return self._finish(S)

    def solve(self, Z: Floats, b: Floats, x: Floats) -> None:
        """The vector form, which needs no collapse."""
        own = self._strip.own
        x[:] = 0
        deviation = np.sqrt(self._S[own, 0])

        def iterate() -> float:
            self._near.fill(x)
            step = self._relaxation * (b[own] - self._rows @ x) / self._diagonal
            x[own] += step
            return float(np.max(np.abs(step) / (np.abs(x[own]) + deviation), initial=0))

        self._repeat(iterate, "mean")

    def memory_of_iterates(self) -> dict[str, Floats]:
        """What the next inversion starts from (equation 58)."""
        return {"iterate": self._S[self._strip.own], "started": self._started}

    @abstractmethod
    def _start_from(self, variance: Floats) -> None: ...

    @abstractmethod
    def _iterate(self, Z: Floats) -> float:
        """One iteration; returns the largest relative change on this rank."""

    def _collapse(self) -> None:
        """Completes S beyond the band, on the owned rows and W more on either side."""
        strip = self._strip
        W = self._W
        self._far.fill(self._S)
        first = strip.first - 2 * W
        last = strip.last + self._S.shape[1] - 1
        band.project(self._S, self._regression, first, last)
        band.collapse(self._regression, self._S, first, last)

    def _finish(self, S: Floats) -> Floats:
        own = self._strip.own
        self._collapse()
        if self._strip.team.any(not np.all(self._regression[own, 0] > 0)):
            raise self._diverged("covariance")
        S[own] = self._S[own, : S.shape[1]]
        return self._regression[own, 0]

    def _repeat(self, iterate: Callable[[], float], what: str) -> None:
        settings = self._settings
        previous = np.inf
        with np.errstate(all="ignore"):
            for count in range(1, (settings.iterations or settings.max_iterations) + 1):
                change = iterate()
                if settings.iterations or count % _TEST_EVERY:
                    continue
                change = float(self._strip.team.max(change)[0])
                if not np.isfinite(change):
                    raise self._diverged(what)
                # The error is the sum of all changes to come, which fall geometrically.
                rate = (change / previous) ** (1 / _TEST_EVERY) if previous < np.inf else 1.0
                if max(change, ROUNDING) <= settings.tolerance * (1 if change <= ROUNDING else 1 - rate):
                    return
                if change <= ROUNDING:
                    break
                previous = change
        if not settings.iterations:
            raise settings.not_converged(what, count)

    def _diverged(self, what: str) -> Diverged:
        return Diverged(
            f'inversion "{self._settings.inversion}" diverged in the {what} with relaxation '
            f'{self._relaxation:.3g}. Lower filter.relaxation, or set filter.inversion = "schur".'
        )

    def _owned_rows(self, Z: Floats) -> Sparse:
        lower = sp.dia_array((Z.T, -np.arange(self._W + 1)), shape=(len(Z), len(Z)))
        return sp.csr_array(lower + sp.tril(lower, -1).T)[self._strip.own]

    def _eigenvalue_bound(self, Z: Floats) -> float:
        """Gershgorin's bound on the eigenvalues of diag(Z)⁻¹ Z, through its symmetric form."""
        scale = 1 / np.sqrt(np.where(Z[:, 0] > 0, Z[:, 0], 1))
        sums = scale[self._strip.own] * (abs(self._rows) @ scale)
        return float(self._strip.team.max(sums.max(initial=1))[0])


class Dici(Overrelaxation):
    """DICI-OR, equations 54 to 58. A rank's cost does not depend on the size of the system."""

    def _start_from(self, variance: Floats) -> None:
        self._S[self._strip.own] = 0
        self._S[self._strip.own, 0] = variance

    def _iterate(self, Z: Floats) -> float:
        strip = self._strip
        self._collapse()
        change = np.zeros(strip.last - strip.first)
        band.iterate(Z, self._S, self._relaxation, change, strip.first, strip.last)
        return float(change.max(initial=0))


class Jor(Overrelaxation):
    """Equation 51. A rank holds whole rows of S, so its cost grows with the size of the system."""

    def __init__(self, strip: Strip, W: int, M: int, settings: BandedSettings) -> None:
        super().__init__(strip, W, M, settings)
        self._whole = np.zeros((strip.rows, strip.run.size))
        self._on_diagonal = np.arange(strip.last - strip.first), strip.run.owned

    def memory_of_iterates(self) -> dict[str, Floats]:
        return {"iterate": self._whole[self._strip.own], "started": self._started}

    def _start_from(self, variance: Floats) -> None:
        self._whole[:] = 0
        self._whole[self._strip.own][self._on_diagonal] = variance

    def _iterate(self, Z: Floats) -> float:
        self._near.fill(self._whole)
        rows = self._whole[self._strip.own]
        step = -(self._rows @ self._whole)
        step[self._on_diagonal] += 1
        step *= (self._relaxation / self._diagonal)[:, None]
        rows += step
        return float(np.max(np.abs(step).max(axis=1) / np.abs(rows).max(axis=1), initial=0))

    def _finish(self, S: Floats) -> Floats:
        strip = self._strip
        size = self._strip.run.size
        columns = strip.run.owned[:, None] + np.arange(self._W + 1)
        found = np.take_along_axis(self._whole[strip.own], np.minimum(columns, size - 1), axis=1)
        self._S[strip.own, : self._W + 1] = found * (columns < size)
        return super()._finish(S)
