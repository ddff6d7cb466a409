"""The windows of the backward pass, in which every tile's front holds what its family's forecast reads."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, pattern, restricted
from dkf_mpi.filters.tiled.families import Families
from dkf_mpi.filters.tiled.hindsight import Later, LaterTerms, Pull, lost_in_tiles
from dkf_mpi.filters.tiled.windows.symbolic import Patch, plan_patches
from dkf_mpi.kernels.windows import Engine, SingularWindow
from dkf_mpi.parallel.resources import blas_threads, has_memory

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.windows.plan import WindowsPlan


class BackwardWindows:
    """Making one is collective. Nothing else is."""

    def __init__(self, plan: "WindowsPlan", families: Families) -> None:
        subsystem = self._subsystem = plan.subsystem
        structure = plan.system.structure
        reads = pattern(restricted(structure.F.rows(subsystem.states), subsystem.states))
        loads = reads if subsystem.load_pattern is None else subsystem.load_pattern
        widest_row = int(np.diff(loads.indptr).max(initial=1))
        self._patches = plan_patches(subsystem, plan.window_sensors, reads)
        windows = [patch.window for patch in self._patches]
        self.engine = Engine(windows, subsystem, families.starts, widest_row)
        self._terms = LaterTerms(subsystem, families.starts, len(subsystem.local_nodes))
        self._shared_panels = np.empty(max((window.panel_size for window in windows), default=0))
        # The grams have about as many entries as the pulls.
        needed = 8 * sum(window.panel_size + window.gram_size for window in windows)
        self._can_keep = has_memory(plan.team, 2 * plan.memory + needed)
        self._kept: list[tuple[Floats, list[Pull]]] = []
        self._has_later = False

    def use_later(self, F: Sparse, later: Later | None) -> None:
        """F has the local states' rows, with global columns."""
        self._has_later = later is not None
        if later is not None:
            members = self._subsystem.family_members
            local = restricted(F, self._subsystem.states)
            whole = np.diff(local.indptr) == np.diff(F.indptr)
            self._terms.use(np.where(whole[members], members, -1), local, later)

    def look_back(self, shifts: Floats, steady: bool) -> Floats:
        """Writes the smoothed families, and returns (Zˢ)⁻¹ Fᵀ η on the owned states, from the local states' shifts."""
        if not steady:
            self._kept = []
        again = bool(self._kept)
        result = np.empty((len(self._subsystem.owned), shifts.shape[1]))
        x = np.empty(shifts.shape)
        for patch, panels, pulls in self._factored(keep=steady and self._can_keep):
            if not again:
                self.engine.emit(patch.window)
            x[patch.states] = 0
            for pull in pulls:
                x[pull.slots] += pull.force(shifts[pull.members])
            result[patch.owned] = _solved(self.engine, patch, panels, x)[self._subsystem.owned[patch.owned]]
        return result

    def factors(self) -> Iterator[tuple[Patch, Floats]]:
        """Those of the latest step."""
        return ((patch, panels) for patch, panels, _ in self._factored(keep=False))

    def _factored(self, keep: bool) -> Iterator[tuple[Patch, Floats, list[Pull]]]:
        if self._kept:
            yield from ((patch, *kept) for patch, kept in zip(self._patches, self._kept, strict=True))
            return
        for patch in self._patches:
            panels = np.empty(patch.window.panel_size) if keep else self._shared_panels
            pulls = self._factor(patch, panels)
            if keep:
                self._kept.append((panels, [pull.compact() for pull in pulls]))
            yield patch, panels, pulls

    def _factor(self, patch: Patch, panels: Floats) -> list[Pull]:
        """The pulls' slots are local states."""
        pulls: list[Pull] = []

        def add(tiles: Ints, states: Ints, front: Floats) -> None:
            found = self._terms.add(tiles, states, front)
            pulls.extend(pull._replace(slots=np.take(states, pull.slots)) for pull in found)

        try:
            self.engine.factorise(patch.window, panels, add if self._has_later else None)
        except SingularWindow as failure:
            raise lost_in_tiles(self._subsystem.states[failure.args[0]]) from None
        if self._has_later and (tile := self._terms.spoilt) is not None:
            raise lost_in_tiles(self._subsystem.family(tile)[-1])
        return pulls


def solve_in_windows(
    engine: Engine, factors: Iterable[tuple[Patch, Floats]], load: Callable[[Patch], Floats], owned: Ints, columns: int
) -> Floats:
    """Each patch's part of its window's solution. `load` gives the right side, in an array over the local states."""
    result = np.empty((len(owned), columns))
    with blas_threads(1):
        for patch, panels in factors:
            result[patch.owned] = _solved(engine, patch, panels, load(patch))[owned[patch.owned]]
    return result


def _solved(engine: Engine, patch: Patch, panels: Floats, x: Floats) -> Floats:
    engine.substitute(patch.window, panels, x, True)
    engine.substitute(patch.window, panels, x, False)
    return x
