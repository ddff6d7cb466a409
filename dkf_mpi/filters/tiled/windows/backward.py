"""The windows of the backward pass, in which every tile's front holds what its family's forecast reads.

The mean is stitched together from the patches. A family's term weighs its shifts by S⁻¹, which under a smooth
kernel would blow up the seams from step to step. So a family takes its shifts from the one window that gave its S,
and a window solves for the whole of the smoothed mean less the predicted one:

    Zˢ δ = Hᵀ R⁻¹ e + Fᵀ (η + Ω F (x − x⁻))
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, offsets, pattern, restricted
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.hindsight import Later, LaterTerms, Pull, lost_in_tiles
from dkf_mpi.filters.tiled.windows.symbolic import Factor, FrontPlans
from dkf_mpi.kernels.windows import Engine, SingularWindow
from dkf_mpi.parallel.halo import RaggedHalo
from dkf_mpi.parallel.resources import blas_threads, has_memory

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.windows.plan import WindowsPlan


class Knots(NamedTuple):
    """Smoothed already. The columns have a row for each local knot, and there is a covariance for each patch."""

    increments: Floats
    shifts: Floats
    covariances: list[Floats]


class BackwardWindows:
    """Making one is collective, and so are `use_later` and `look_back`."""

    def __init__(self, plan: "WindowsPlan", families: Families) -> None:
        self._team = plan.team
        subsystem = self._subsystem = plan.subsystem
        structure = plan.system.structure
        reads = pattern(restricted(structure.F.rows(subsystem.states), subsystem.states))
        reads.resize((len(subsystem.local_nodes),) * 2)
        self._patches = plan.patches
        self._fronts = FrontPlans(subsystem, plan.window_sensors, reads)
        windows = [self._fronts(patch) for patch in self._patches]
        self.engine = Engine(subsystem, families.starts)
        self.engine.use_knots(sp.csr_array((int(subsystem.knot_counts.sum()), 1)))
        self._terms = LaterTerms(subsystem, families.starts, len(subsystem.local_nodes))
        self._shared_panels = np.empty(max((window.panel_size for window in windows), default=0))
        # The pulls have about twice as many entries as the grams.
        needed = 8 * sum(window.panel_size + 2 * window.gram_size for window in windows)
        self._can_keep = has_memory(plan.team, 2 * plan.memory + needed)
        self._kept: list[tuple[Factor, list[Pull]]] = []
        self._has_later = False
        self._no_noise = np.zeros(families.own_entries)
        self._exchange = RaggedHalo(plan.team, subsystem.tile_halo, subsystem.family_starts, subsystem.own_tiles)
        #: of what the prior is of, for each member of each owned family
        self.family_shifts = np.zeros((0, 0))

    @property
    def keeps(self) -> bool:
        """Whether a steady step needs no factorisation."""
        return bool(self._kept) or not self._patches

    def use_model(self, given: Sparse, E: Sparse | None, H: Sparse) -> None:
        """The prior is of `given` times x. In place of a forecast, the windows write its smoothed covariance."""
        self.engine.use_model(given, self._no_noise, H)
        self.engine.use_load(E)
        subsystem = self._subsystem
        bounds = [subsystem.family_starts[[patch.first_tile, patch.last_tile]] for patch in self._patches]
        self._members = [(slice(*ends), given[subsystem.family_members[slice(*ends)]]) for ends in bounds]

    def use_later(self, forecasts: Sparse, later: Later | None) -> None:
        """`forecasts` has a row for each member of each owned family, over the local nodes."""
        self._has_later = later is not None
        if later is not None:
            rows = self._with_ghosts(forecasts)
            local = restricted(rows, self._subsystem.local_nodes)
            whole = np.diff(local.indptr) == np.diff(rows.indptr)
            self._terms.use(np.where(whole, self._subsystem.family_members, -1), local, later)

    def look_back(
        self, innovations: Floats, increments: Floats, later: Floats | None, steady: bool, knots: Knots | None
    ) -> Floats:
        """Writes the smoothed families, and returns the owned states' shifts.

        The innovations are whitened, the increments on the local states, and `later` the next step's `family_shifts`.
        """
        subsystem = self._subsystem
        shifts = np.empty((subsystem.family_starts[-1], increments.shape[1]))
        if later is not None:
            shifts[: len(later)] = later
            self._exchange.start(shifts).finish()
        if not steady:
            self._kept = []
        again = bool(self._kept)
        self.family_shifts = np.empty_like(shifts[: subsystem.family_starts[subsystem.own_tiles]])
        result = np.empty((len(subsystem.owned), increments.shape[1]))
        if knots is not None:
            increments = np.vstack([increments, knots.increments])
        x = np.empty(increments.shape)
        with self._team.together():
            for number, (factor, pulls) in enumerate(self._factored(keep=steady and self._can_keep)):
                patch = factor.patch
                if not again:
                    self.engine.emit(factor.window, None if knots is None else knots.covariances[number])
                self.engine.load_readings(factor.window, innovations, x)
                for pull in pulls:
                    x[pull.slots] += pull.force(shifts, increments[pull.slots])
                of_knots = None if knots is None else knots.shifts[patch.knots - len(subsystem.states)]
                result[patch.owned] = solved(self.engine, factor, x, of_knots)[subsystem.owned[patch.owned]]
                places, given = self._members[number]
                self.family_shifts[places] = given @ x
        return result

    def factors(self) -> Iterator[Factor]:
        """Those of the latest step."""
        return (factor for factor, _ in self._factored(keep=False))

    def _with_ghosts(self, owned: Sparse) -> Sparse:
        """The rows of all local families' members, over all nodes."""
        subsystem = self._subsystem
        counts = np.resize(np.diff(owned.indptr).astype(np.int64), subsystem.family_starts[-1])
        self._exchange.start(counts).finish()
        starts = offsets(counts)
        entries = np.empty((starts[-1], 2))
        entries[: owned.nnz] = np.column_stack([owned.data, subsystem.local_nodes[owned.indices]])
        exchange = RaggedHalo(self._team, subsystem.tile_halo, starts[subsystem.family_starts], subsystem.own_tiles)
        exchange.start(entries).finish()
        return sp.csr_array(
            (entries[:, 0], entries[:, 1].astype(np.int64), starts), shape=(len(counts), subsystem.nodes)
        )

    def _factored(self, keep: bool) -> Iterator[tuple[Factor, list[Pull]]]:
        if self._kept:
            yield from self._kept
            return
        for patch in self._patches:
            window = self._fronts(patch)
            factor = Factor(patch, window, np.empty(window.panel_size) if keep else self._shared_panels)
            pulls = self._factor(factor)
            if keep:
                self._kept.append((factor, pulls))
            yield factor, pulls

    def _factor(self, factor: Factor) -> list[Pull]:
        """The pulls' slots are local states."""
        pulls: list[Pull] = []

        def add(tiles: Ints, states: Ints, front: Floats) -> None:
            found = self._terms.add(tiles, states, front)
            pulls.extend(pull._replace(slots=np.take(states, pull.slots)) for pull in found)

        try:
            self.engine.factorise(factor.window, factor.panels, add if self._has_later else None)
        except SingularWindow as failure:
            raise lost_in_tiles(self._subsystem.local_nodes[failure.args[0]]) from None
        if self._has_later and (tile := self._terms.spoilt) is not None:
            raise lost_in_tiles(self._subsystem.family(tile)[-1])
        return pulls


def solve_in_windows(
    engine: Engine,
    factors: Iterable[Factor],
    load: Callable[[Factor], Floats],
    owned: Ints,
    columns: int,
    knots: list[Floats] | None = None,
) -> Floats:
    """Each patch's part of its window's solution. `load` gives the right side, in an array over the local states.

    `knots` has the solution at each window's knots.
    """
    result = np.empty((len(owned), columns))
    with blas_threads(1):
        for number, factor in enumerate(factors):
            x = solved(engine, factor, load(factor), None if knots is None else knots[number])
            result[factor.patch.owned] = x[owned[factor.patch.owned]]
    return result


def solved(engine: Engine, factor: Factor, x: Floats, knots: Floats | None) -> Floats:
    engine.substitute(factor.window, factor.panels, x, True)
    if knots is not None:
        x[factor.patch.knots] = knots
    engine.substitute(factor.window, factor.panels, x, False)
    return x
