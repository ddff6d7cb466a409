"""Khan and Moura's local information filters (sections III-B and VII), each with its subsystem's own model.

    predict   x ← F x + D d                       the owners of d and of the shared states send their estimates
              S ← [F D] S [F D]ᵀ + G Q Gᵀ         and their covariances (equations 37 and 71)
    fuse      Hᵀ R⁻¹ H and Hᵀ R⁻¹ (y − H x)       are summed where cut-point sets overlap (equations 38 to 42)

A rank keeps its subsystems' matrices as rows of one band, in which they overlap as in the paper's Figure 3.
With one subsystem, F and H are the global ones and D is empty: that is the centralised filter, the base class.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Floats, Ints, Sparse, as_slice, distinct, with_columns
from dkf_mpi.decomposition.subsystems import Subsystem
from dkf_mpi.filters.banded.local_results import LocalResults
from dkf_mpi.filters.banded.smoother import BandedSmoother
from dkf_mpi.filters.banded.strip import Diagonals, Ghosts, Strip
from dkf_mpi.filters.belief import Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.model import Model
from dkf_mpi.models.operators import Operator
from dkf_mpi.models.scaled import Entries
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import runs

if TYPE_CHECKING:
    from dkf_mpi.filters.banded.plan import BandedPlan


class LocalModel(NamedTuple):
    """A subsystem's dynamics at one step."""

    F: Sparse
    D: Sparse
    #: [F D] by diagonals, and the band of G Q Gᵀ, from the first row of the band that it predicts
    diagonals: Diagonals
    noise: Floats


class LocalFilter:
    """One subsystem's work on its rank's strip. It predicts the rows of the band that lie within its cut-point set."""

    def __init__(self, subsystem: Subsystem, strip: Strip, L: int, predicted: range) -> None:
        origin = strip.origin
        self._subsystem = subsystem
        self._strip = strip
        self._L = L
        self._x = as_slice(subsystem.positions - origin)
        self._d = subsystem.input_positions - origin
        self._owned = subsystem.among(subsystem.run.start, subsystem.run.stop)
        self._predicted = strip.part(predicted.start - origin, predicted.stop - origin)
        self._band = subsystem.among(predicted.start, min(predicted.stop + L, subsystem.band.stop))
        self._noise = Entries(self._band_of_noise)

    def model(self, model: Model) -> LocalModel:
        subsystem = self._subsystem
        both = subsystem.local_dynamics(model.F)
        size = len(subsystem.positions)
        diagonals = Diagonals.of(both[self._band], subsystem.known_positions.take, self._predicted, self._L)
        return LocalModel(both[:, :size], both[:, size:], diagonals, self._noise(model.Q))

    def predict_mean(self, local: LocalModel, x: Floats) -> Floats:
        """Equation 37, for the states that it owns."""
        predicted = local.F @ x[self._x]
        if len(self._d):
            predicted += local.D @ x[self._d]
        return predicted[self._owned]

    def predict_covariance(self, local: LocalModel, S: Floats, P: Floats) -> None:
        """Equation 71, within the band."""
        local.diagonals.sandwich(S, local.noise, P)

    def readout(self, H: Operator) -> Sparse:
        """Its own H, with the columns where its states stand on the strip."""
        local = self._subsystem.local_readout(H)
        return with_columns(local, self._subsystem.positions[local.indices] - self._strip.origin, self._strip.rows)

    def _band_of_noise(self, Q: Covariance) -> Floats:
        noise = self._subsystem.local_noise(Q)
        return noise.covariance.band(noise.places[self._band], self._L)


class LocalFilters(BandedSmoother):
    """Those of one rank."""

    def __init__(self, plan: "BandedPlan") -> None:
        decomposition = plan.decomposition
        #: subsystem l predicts the rows from predicts[l] up to predicts[l + 1], whose L + 1 states end in its run
        self._predicts = np.append(np.maximum(decomposition.bounds[:-1] - plan.widths.L, 0), decomposition.bounds[-1])
        super().__init__(plan)
        strip = self._strip
        known = [subsystem.known_positions - strip.origin for subsystem in decomposition.local]
        self._inputs = _ghosts_among(strip, known)
        self._around = _ghosts_among(strip, [self._around.rows, self._fuse.shared.rows])

        limits = self._predicts[decomposition.firsts]
        start, stop = limits[self.team.rank : self.team.rank + 2] - strip.origin
        self._predicted_here = slice(start, stop) if decomposition.local else slice(0, 0)
        self._predicted_elsewhere = np.arange(max(stop, strip.first), strip.last)
        self._handover = Halo(self.team, runs(self.team, limits), self._predicted_elsewhere + strip.origin)
        self._results = (
            LocalResults(self.team, decomposition, plan.widths.W) if plan.settings.stores_subsystems else None
        )

    def update(self, belief: Gaussian, model: Model, values: Floats) -> tuple[Gaussian, Evidence]:
        belief, evidence = super().update(belief, model, values)
        return self._shared(belief), evidence

    def restore(self, read: Callable[[Packed], None]) -> Gaussian:
        return self._shared(super().restore(read))

    def extras(self) -> dict[str, Extra]:
        return {} if self._results is None else self._results.extras()

    def extra_values(self, belief: Gaussian, name: str) -> Iterator[tuple[int, Array]]:
        assert self._results is not None
        return self._results.values(name)

    @cached_property
    def _filters(self) -> list[LocalFilter]:
        return [
            LocalFilter(each, self._strip, self._widths.L, range(*self._predicts[each.number : each.number + 2]))
            for each in self._decomposition.local
        ]

    def _load_dynamics(self, model: Model) -> list[LocalModel]:
        return [each.model(model) for each in self._filters]

    def _predict_mean(self, mean: Floats, model: Model, inputs: Floats | None) -> Floats:
        self._x[self._strip.own] = mean
        self._inputs.fill(self._x)
        pairs = zip(self._filters, self._dynamics(model), strict=True)
        predicted = np.concatenate([np.zeros(0), *(each.predict_mean(local, self._x) for each, local in pairs)])
        return self.propagators(model).completed(predicted, inputs)

    def _predict_covariance(self, model: Model) -> None:
        self._inputs.fill(self._S)
        for each, local in zip(self._filters, self._dynamics(model), strict=True):
            each.predict_covariance(local, self._S, self._P)
        self._P[self._predicted_elsewhere] = self._handover.gather(self._P[self._predicted_here])

    def _rows_on_strip(self, H: Operator) -> Sparse:
        rows = [each.readout(H) for each in self._filters] or [sp.csr_array((0, self._strip.rows))]
        if len(rows) == 1:
            return rows[0]
        return sp.vstack(rows, format="csr")[np.argsort(self._decomposition.by_subsystem)]

    def _rows_of_F(self) -> Ints:
        sets = [subsystem.cut_point_set for subsystem in self._decomposition.local]
        return distinct(np.concatenate([super()._rows_of_F(), *sets]))

    def _shared(self, belief: Gaussian) -> Gaussian:
        if self._results is not None:
            with self.team.meter.phase("output"):
                self._results.take(belief)
        return belief


def _ghosts_among(strip: Strip, lists: list[Ints]) -> Ghosts:
    """Collective. Of the rows in any of these lists that other ranks own."""
    outside = [rows[(rows < strip.first) | (rows >= strip.last)] for rows in lists]
    return Ghosts(strip, distinct(np.concatenate([np.zeros(0, np.int64), *outside])))
