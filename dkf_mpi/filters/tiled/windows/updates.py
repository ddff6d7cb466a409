"""An update in each of a rank's windows: by a sweep where that is cheap and keeps its digits, otherwise by fronts."""

import gc
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.filters.tiled.windows.symbolic import Factor, Patch
from dkf_mpi.kernels.sweeps import Sweep
from dkf_mpi.kernels.windows import Engine, Window
from dkf_mpi.parallel.heap import return_freed_memory
from dkf_mpi.parallel.resources import has_memory
from dkf_mpi.parallel.team import Transfer

if TYPE_CHECKING:
    from dkf_mpi.filters.tiled.windows.plan import WindowsPlan

_WORTH_TIDYING = 50_000  # states on a rank


class GivenKnots(NamedTuple):
    """The posterior of each window's knots. A step that does not factor needs no covariances."""

    increments: list[Floats]
    covariances: list[Floats]


class Corrections(NamedTuple):
    #: of the owned states' mean
    increment: Floats
    #: e − H δ at the owned sensors, and the rise in log det Z that they bring; neither holds under knots
    misfit: Floats
    rise: float


class Windows:
    """Only `must_factor` is collective."""

    def __init__(self, plan: "WindowsPlan", packed_starts: Ints) -> None:
        self._plan = plan
        self._starts = packed_starts
        self.engine = Engine(plan.subsystem, packed_starts)
        self._sweep = Sweep(plan.subsystem, packed_starts)
        self._shared_panels = np.empty(0)
        self.is_large = len(plan.subsystem.states) > _WORTH_TIDYING
        self._must_tidy = self.is_large
        self._kept: dict[int, Factor] | None = None

    def use_model(self, F: Sparse, E: Sparse | None, Q: Floats, H: Sparse, Q_starts: Ints) -> None:
        for engine in (self.engine, self._sweep):
            engine.use_model(F, Q, H, Q_starts)
        self.engine.use_load(E)
        self._is_chain = E is None

    def use_knots(self, rows: Sparse) -> None:
        for engine in (self.engine, self._sweep):
            engine.use_knots(rows)

    def use_covariances(self, prior: Floats, posterior: Floats, forecast: Floats) -> None:
        """The forecast may be the prior's own array."""
        self._prior = prior
        self._posterior = posterior
        self._forecast = forecast
        self._write_to(forecast, 0)

    def must_factor(self, steady: bool) -> bool:
        """The first steady step still does, and keeps the factors for those that follow."""
        if steady and self._kept is not None:
            return False
        self._kept = {} if steady and self._can_keep else None
        return True

    @property
    def will_reuse(self) -> bool:
        """Whether a steady step or a product with columns may need what this update has factored."""
        return self._plan.keeps_prior or self._kept is not None

    def forget(self) -> None:
        self._kept = None

    def update(
        self,
        innovation: Floats,
        factor: bool,
        invert: bool,
        ghosts: Transfer | None = None,
        knots: GivenKnots | None = None,
    ) -> Corrections:
        """If it is to `factor` and `invert`, it writes the posterior and the forecast."""
        self._tidy_once()
        patches = self._plan.patches
        owned = self._plan.subsystem.owned
        increment = np.empty(len(owned))
        misfit = np.zeros(len(innovation))
        rise = 0.0
        # Those that need nothing from other ranks go first, while the ghosts are on their way.
        order = sorted(range(len(patches)), key=lambda number: ghosts is not None and not patches[number].interior)
        for number in self._writing_forecasts(order) if factor and invert else order:
            patch = patches[number]
            if ghosts is not None:
                (ghosts.advance if patch.interior else ghosts.finish)()
            at_knots = None if knots is None else knots.increments[number]
            covariance = knots.covariances[number] if knots is not None and factor else None
            if factor and self._kept is None and self._is_chain and self._sweep.takes(patch, at_knots, covariance):
                everywhere = self._sweep.solve(innovation, misfit)
                if invert:
                    rise += self._sweep.rise() if knots is None else 0
                    self._sweep.emit()
            else:
                _, window, panels = self._room_for(patch)
                if factor:
                    rise += self._by_fronts(window, panels, invert, covariance)
                everywhere = self.engine.solve(window, panels, innovation, misfit, at_knots)
            increment[patch.owned] = everywhere[owned[patch.owned]]
        return Corrections(increment, misfit, rise)

    def factors(self, wanted: Callable[[Patch], bool] = lambda patch: True) -> Iterator[Factor]:
        """Those of the latest update, made again unless they were kept."""
        if not self._plan.keeps_prior:
            raise RuntimeError("the prior is gone: plan for a problem that smooths or summarises")
        for patch in filter(wanted, self._plan.patches):
            factor = self._room_for(patch)
            if self._kept is None:
                self.engine.factorise(factor.window, factor.panels)
            yield factor

    @cached_property
    def _can_keep(self) -> bool:
        plan = self._plan
        return has_memory(plan.team, plan.memory + 8 * sum(plan.fronts(patch).panel_size for patch in plan.patches))

    def _tidy_once(self) -> None:
        """Before the posterior's pages are first written."""
        if self._must_tidy:
            gc.collect()  # the samples of a search for widths lie in cycles
            return_freed_memory()
            self._must_tidy = False

    def _by_fronts(self, window: Window, panels: Floats, invert: bool, knot_covariance: Floats | None) -> float:
        """Returns the window's share of the rise, where that holds."""
        if invert and knot_covariance is None:
            return self.engine.assimilate(window, panels)
        self.engine.factorise(window, panels)
        if invert:
            self.engine.emit(window, knot_covariance)
        return 0.0

    def _room_for(self, patch: Patch) -> Factor:
        window = self._plan.fronts(patch)
        if self._kept is not None:
            if patch.number not in self._kept:
                self._kept[patch.number] = Factor(patch, window, np.empty(window.panel_size))
            return self._kept[patch.number]
        if len(self._shared_panels) < window.panel_size:
            self._shared_panels = np.empty(window.panel_size)
        return Factor(patch, window, self._shared_panels)

    def _writing_forecasts(self, order: list[int]) -> Iterator[int]:
        """Holds each patch's forecast aside until no window to come reads its prior."""
        patches = [self._plan.patches[number] for number in order]
        last_reader = np.zeros(len(self._starts) - 1, np.int64)
        for turn, patch in enumerate(patches):
            last_reader[patch.tiles] = turn
        waiting: dict[int, list[tuple[int, Floats]]] = {}
        for turn, (number, patch) in enumerate(zip(order, patches, strict=True)):
            first, last = self._starts[[patch.first_tile, patch.last_tile]]
            aside = np.empty(last - first)
            waiting.setdefault(last_reader[patch.first_tile : patch.last_tile].max(), []).append((first, aside))
            self._write_to(aside, first)
            yield number
            for start, entries in waiting.pop(turn, []):
                self._forecast[start : start + len(entries)] = entries

    def _write_to(self, forecast: Floats, first: int) -> None:
        for engine in (self.engine, self._sweep):
            engine.use_covariances(self._prior, self._posterior, forecast, first)
