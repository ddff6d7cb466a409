"""One rank's windows, and the exchange of family covariances between them."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, listing, offsets, restricted, with_columns
from dkf_mpi.decomposition.patches import TiledSubsystem
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.recursion import KalmanRecursion
from dkf_mpi.filters.tiled.symbolic import Patch, WindowSensors
from dkf_mpi.kernels.windows import NUGGETS, Engine, SingularFamily, SingularWindow
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.sensors import SensorNoise
from dkf_mpi.models.system import System
from dkf_mpi.parallel.halo import Halo, RaggedHalo
from dkf_mpi.parallel.resources import blas_threads, has_memory
from dkf_mpi.parallel.team import Team


@lru_cache(maxsize=64)
def _triangle(size: int) -> tuple[Ints, Ints]:
    return np.tril_indices(size)


class TiledFilter(KalmanRecursion):
    """A window predicts its own families while it still has its inverse, so each update leaves a forecast."""

    def __init__(
        self,
        team: Team,
        system: System,
        subsystem: TiledSubsystem,
        sensors: WindowSensors,
        noise: SensorNoise,
        patches: list[Patch],
        memory: float,
    ) -> None:
        super().__init__(team, system, subsystem.layout, sensors.groups.sensors)
        self._subsystem = subsystem
        self._noise = noise
        self._patches = patches
        self._owns_sensor = sensors.owned
        self._H = restricted(system.model.H.rows(self.sensors), subsystem.states)
        self._mean_halo = Halo(team, self.layout, subsystem.states)

        sizes = subsystem.family_sizes
        own = subsystem.own_tiles
        self._starts = offsets(sizes * (sizes + 1) // 2)
        self._exchange = RaggedHalo(team, subsystem.tile_halo, self._starts, own)
        self._own = slice(0, self._starts[own])
        self._prior = np.empty(self._starts[-1])
        self._forecast = np.zeros(self._starts[-1])
        self._posterior = np.zeros(self._starts[own])
        Q = np.empty(self._starts[own])
        self._evaluate(system.initial.covariance, self._prior)
        self._evaluate(system.model.Q, Q)
        tile = subsystem.tile_of[subsystem.owned]
        row = np.arange(len(tile)) - offsets(subsystem.tile_sizes)[tile + 1] + sizes[tile]
        self._diagonal = self._starts[tile] + row * (row + 3) // 2

        windows = [patch.window for patch in patches]
        self._engine = Engine(
            windows,
            len(subsystem.states),
            subsystem.family_starts,
            self._starts,
            subsystem.family_members,
            subsystem.tile_sizes,
            restricted(system.model.F.rows(subsystem.states), subsystem.states),
            None if system.model.E is None else restricted(system.model.E.rows(subsystem.states), subsystem.states),
            Q,
        )
        self._panel_sizes = [window.panel_size for window in windows]
        self._shared_panels = np.empty(max(self._panel_sizes, default=0))
        self._can_keep_panels = has_memory(team, memory + 8 * sum(self._panel_sizes))
        self._kept_panels: list[Floats] | None = None

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        for tiles in self._tiles_by_patch():
            pairs = [
                [self._subsystem.family(tile)[index[self._collar_entries(tile) :]] for index in self._triangle(tile)]
                for tile in tiles
            ]
            rows, columns = np.concatenate(pairs, axis=1)
            yield rows, columns

    def covariance_values(self) -> Iterator[Floats]:
        """Each tile against its family; its collar's own entries belong to earlier tiles."""
        for tiles in self._tiles_by_patch():
            yield np.concatenate([self._packed(self._posterior, tile)[self._collar_entries(tile) :] for tile in tiles])

    def snapshot(self) -> dict[str, Array]:
        return {"mean": self._mean, "covariance": self._posterior, "forecast": self._forecast[self._own]}

    def notes(self) -> list[str]:
        nugget = self.team.max(self._engine.nugget)[0]
        text = f"some families' covariances were nearly singular, so {nugget:g} of their variance was added to them"
        return [text] if nugget else []

    def _held(self, first: Ints, second: Ints, prior: bool) -> Floats:
        if not len(first):
            return np.zeros(0)
        tile = self._subsystem.tile_of[self._subsystem.owned][self.layout.find(first)]
        row, column = (self._family_places[tile, states] - 1 for states in (first, second))
        inside = (column >= 0) & (column < row)
        at = self._starts[tile] + row * (row + 1) // 2 + column * inside
        return np.where(inside, (self._prior if prior else self._posterior)[at], np.nan)

    @cached_property
    def _family_places(self) -> Sparse:
        """Own tiles × states: where each stands in the tile's family, counted from 1."""
        starts = self._subsystem.family_starts[: self._subsystem.own_tiles + 1]
        places = np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts)) + 1
        parts = places, self._subsystem.family_states[: starts[-1]], starts
        return sp.csr_array(parts, shape=(len(starts) - 1, self.layout.size), copy=True).sorted_indices()

    def _conditionals(self) -> Sparse:
        blocks = [sp.csr_array((0, self.layout.size))]
        for tile in range(self._subsystem.own_tiles):
            family = self._subsystem.family(tile)
            size = self._subsystem.tile_sizes[tile]
            lower = np.zeros((len(family), len(family)))
            lower[self._triangle(tile)] = self._packed(self._posterior, tile)
            lower[np.diag_indices(len(family))] *= 1 + 1e-10
            rows = sp.csr_array(np.tril(np.linalg.inv(np.linalg.cholesky(lower)))[-size:])
            blocks.append(with_columns(rows, family[rows.indices], self.layout.size))
        return sp.vstack(blocks, format="csr")

    def _predict_covariance(self) -> None:
        self._prior, self._forecast = self._forecast, self._prior

    def _assimilate(self, values: Floats, present: Flags, steady: bool) -> Evidence:
        phase = self.team.meter.phase
        subsystem = self._subsystem
        # The first steady step still factors, and keeps the factors for those that follow.
        factor = not steady or self._kept_panels is None
        if factor:
            keep = steady and self._can_keep_panels
            self._kept_panels = [np.empty(size) for size in self._panel_sizes] if keep else None
        with phase("fuse"):
            mean = self._mean_halo.gather(self._mean)
            if factor:
                self._whitening = self._noise.whitening(present)
                self._engine.use(
                    self._prior, self._posterior, self._forecast, self._whitening.T @ self._H, self.prior_is_loaded
                )
                self._log_determinant = self._whitening.log_variance[self._owns_sensor].sum()
                families = self._exchange.start(self._prior)
            innovation = self._whitening(values - self._H @ mean)
            misfit = np.zeros(len(values))
        with phase("windows"), blas_threads(1), self.team.together():
            try:
                for number in sorted(range(len(self._patches)), key=lambda n: not self._patches[n].interior):
                    patch = self._patches[number]
                    panels = self._shared_panels if self._kept_panels is None else self._kept_panels[number]
                    if factor:
                        (families.advance if patch.interior else families.finish)()
                        self._log_determinant += self._factor(patch, panels)
                    increment = self._engine.solve(patch.window, panels, innovation, misfit)
                    self._mean[patch.owned] += increment[subsystem.owned[patch.owned]]
            finally:
                if factor:
                    families.finish()
        count, log_determinant, chi_square = self.team.sum(
            present[self._owns_sensor].sum(), self._log_determinant, innovation @ misfit
        )
        return Evidence(int(count), log_determinant, chi_square)

    def _factor(self, patch: Patch, panels: Floats) -> float:
        try:
            return self._engine.assimilate(patch.window, panels)
        except SingularFamily as failure:
            tile = failure.args[0]
            variance = self._packed(self._prior, tile)[np.equal(*self._triangle(tile))]
            family = self._subsystem.family(tile)
            certain = ~(variance > 0)
            raise NumericalError(
                f"the predicted covariance of states {listing(family[certain] if certain.any() else family)} stays "
                f"singular with a nugget of {NUGGETS[-1]:g}. Give every state some variance under [initial] and "
                '[process_noise], or set filter.method = "exact".'
            ) from None
        except SingularWindow as failure:
            raise NumericalError(
                f"the information matrix is singular to rounding near state {self._subsystem.states[failure.args[0]]}. "
                'Raise the variance under [observations], give a smooth kernel a nugget, or use method "exact".'
            ) from None

    def _posterior_as_prior(self) -> None:
        self._prior[self._own] = self._posterior

    def _prior_variance(self) -> Floats:
        return self._prior[self._diagonal]

    def _posterior_variance(self) -> Floats:
        return self._posterior[self._diagonal]

    def _posterior_entries(self) -> Iterator[tuple[Floats, Floats]]:
        for tile in range(self._subsystem.own_tiles):
            packed = self._packed(self._posterior, tile)
            (rows, columns) = self._triangle(tile)
            deviation = np.sqrt(packed[rows == columns])
            yield packed, deviation[rows] * deviation[columns]

    def _evaluate(self, covariance: Covariance, packed: Floats) -> None:
        for tile in range(self._subsystem.own_tiles):
            family = self._subsystem.family(tile)
            self._packed(packed, tile)[:] = covariance.block(family, family)[self._triangle(tile)]

    def _packed(self, array: Floats, tile: int) -> Floats:
        return array[self._starts[tile] : self._starts[tile + 1]]

    def _triangle(self, tile: int) -> tuple[Ints, Ints]:
        return _triangle(int(self._subsystem.family_sizes[tile]))

    def _collar_entries(self, tile: int) -> int:
        collar = self._subsystem.family_sizes[tile] - self._subsystem.tile_sizes[tile]
        return int(collar * (collar + 1) // 2)

    def _tiles_by_patch(self) -> Iterator[range]:
        return (range(patch.window.first_tile, patch.window.last_tile) for patch in self._patches)
