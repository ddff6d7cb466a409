"""The backward pass, and the products with columns, where the states lie in windows below the knots.

across    the knots smooth by their own backward recursion, with the step's messages as their sensors
down      each window works out p(x | z, all readings), with the terms of the next step's families of states
"""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse
from dkf_mpi.filters.backward import Hindsight, Row
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.tiled.hindsight import Later
from dkf_mpi.filters.tiled.levels.backward import Arrays, BackwardInversion
from dkf_mpi.filters.tiled.messages.filter import MessagesFilter
from dkf_mpi.filters.tiled.windows.backward import Knots
from dkf_mpi.filters.tiled.windows.smoother import WindowsSmoother
from dkf_mpi.filters.tiled.windows.symbolic import Factor
from dkf_mpi.kernels.windows import Engine
from dkf_mpi.models.model import Model
from dkf_mpi.models.propagator import Product
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.resources import blas_threads

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.messages.plan import MessagesPlan


class KnotValues:
    """Takes columns from the states to the knots, and from those to the windows. Collective."""

    def __init__(self, plan: "MessagesPlan") -> None:
        knots = plan.subsystem.knots
        self.of_owned_knots = Product(plan.team, plan.layout, plan.levels.of_knots[plan.coarse.layout.owned])
        self.to_local_knots = Halo(plan.team, plan.coarse.layout, knots - plan.system.states).gather


class MessagesSmoother(MessagesFilter, WindowsSmoother):
    def _gain_at_knots(self, white: Floats) -> list[Floats]:
        return self._coarse.solve(self._messages.about(white)[1], white.shape[1])[1]

    def _covariance_at_knots(self, engine: Engine, factors: Iterable[Factor], columns: Floats) -> list[Floats]:
        """In a window x = A z + e, so S g = C g + A S(z) Aᵀ g. A state's row of A is that of its own window."""
        x = np.empty((len(self._subsystem.local_nodes), columns.shape[1]))
        right_sides: list[Floats] = []
        with blas_threads(1):
            for patch, window, panels in factors:
                x[patch.states] = 0
                x[self._subsystem.owned[patch.owned]] = columns[patch.owned]
                engine.substitute(window, panels, x, True)
                right_sides.append(x[patch.knots])
        return self._coarse.solve(right_sides, x.shape[1])[1]

    @cached_property
    def _knot_values(self) -> KnotValues:
        return KnotValues(self._plan)

    @cached_property
    def _coarse_backward(self) -> BackwardInversion:
        return BackwardInversion(self.team, self._plan.coarse, self._coarse.inversion, self._plan.unknowns)

    def _take_hindsight(self, later: Hindsight | None, model: Model, steady: bool) -> None:
        super()._take_hindsight(later, model, steady)
        if later is not None and not steady:
            self._later_knots = later.predicted["knots"].copy(), later.smoothed["knots"].copy()

    def _load_backward(self, prior: Gaussian, model: Model, present: Flags) -> None:
        with blas_threads(1):
            self._fine_model, coarse_model = self._send_up(prior, model, present)
        self._stage = self._coarse.stage(coarse_model, model.Q)
        super()._load_backward(prior, model, present)

    def _forecast_of_members(self, model: Model) -> tuple[Sparse, Floats, Ints]:
        """A knot that has a regression is forecast by it, and the residual joins the noise."""
        rows, Q, starts = super()._forecast_of_members(model)
        noise = self._families.spelt_out(Q, starts, range(len(starts)))[: self._families.own_entries]
        fine = self._fine_model
        noise[fine.places] += fine.noise
        knots = np.flatnonzero(self._subsystem.family_states[: rows.shape[0]] >= self.system.states)
        source = np.arange(rows.shape[0])
        regressed = np.flatnonzero(np.diff(fine.B.indptr))
        source[knots[regressed]] = rows.shape[0] + regressed
        return sp.vstack([rows, fine.B], format="csr")[source], noise, self._families.starts[: len(starts)]

    def _smooth_knots(self, row: Row, steady: bool) -> Knots:
        coarse, backward, values = self._coarse, self._coarse_backward, self._knot_values
        increments = values.of_owned_knots(row.increments)
        shifts = increments
        covariances: list[Floats] = []
        if self._later_shifts is None:
            _, covariances = coarse.assimilate(self._messages, self._stage)
        else:
            later = values.of_owned_knots(self._later_shifts[self._families.owned_places])
            if steady and backward.keeps and self._backward.keeps:
                shifts = increments + backward.again(self._stage, later)
            else:
                add, keep, covariances = coarse.visits(self._messages)
                arrays = Arrays(coarse.prior, coarse.posterior, coarse.posterior)
                after = Later(*self._later_knots, self._stage.noise)
                shifts = increments + backward(self._stage, add, arrays, after, later, steady, keep)
        return Knots(values.to_local_knots(increments), values.to_local_knots(shifts), covariances)

    def _smoothed_arrays(self, of_E_x: Model | None) -> dict[str, Floats]:
        return {"covariance": self._S, "knots": self._coarse.posterior}
