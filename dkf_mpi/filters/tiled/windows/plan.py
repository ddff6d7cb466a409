"""The widths, the tiling and the subsystems of one level."""

from dataclasses import asdict, replace

import numpy as np

from dkf_mpi.arrays import members, pattern, restricted
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.decomposition.patches import TiledSubsystem, Widths
from dkf_mpi.decomposition.tiling import Tiling
from dkf_mpi.errors import InputError
from dkf_mpi.filters.plan import Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.tiled.settings import TiledSettings, guessed_widths
from dkf_mpi.filters.tiled.tiles import tiling_of
from dkf_mpi.filters.tiled.windows.smoother import WindowsSmoother
from dkf_mpi.filters.tiled.windows.symbolic import FrontPlans, WindowSensors, plan_patches
from dkf_mpi.models.sensors import invertible_noise
from dkf_mpi.parallel.team import Team

_SMALLER = "Lower filter.collar, filter.halo or filter.tile, or use more nodes."
_PROBED = 16  # tiles
_INDEX_BYTES = 500  # a state: F, the patterns and the vectors


class SensorTooWide(InputError):
    pass


class WindowsPlan(Plan):
    def __init__(self, team: Team, problem: Problem, settings: TiledSettings) -> None:
        super().__init__(team, problem, settings)
        #: whether anything reads a prior after its update; if not, the forecast takes its place
        self.keeps_prior = problem.smooths or problem.summarises or self.system.structure.E is not None
        #: of families: the posterior and the prior, the forecast if that lies apart, and the backward pass's
        self._arrays = 2 + self.keeps_prior + problem.smooths
        self._arrange(team, problem, settings)

    def _arrange(self, team: Team, problem: Problem, settings: TiledSettings) -> None:
        system = self.system
        near = problem.neighborhood
        widths = guessed_widths(settings, near.extent)
        tiling = tiling_of(team, near, widths.tile, widths.patch)
        self._require_room(near, tiling, widths)
        for halo in [widths.halo] if settings.halo_is_given else [widths.halo, 2 * widths.halo]:
            widths = replace(widths, halo=halo)
            self.subsystem = TiledSubsystem(team, near, tiling, widths)
            self.window_sensors = WindowSensors(system.structure, self.subsystem)
            wide = self.window_sensors.too_wide
            culprit = f"observations: {wide}" if wide else self._far_reaching()
            if not team.any(culprit):
                break
        else:
            name = next(name for name in team.allgather(culprit) if name)
            raise SensorTooWide(
                f"{name} reads states too far apart for a window with a halo of {halo} hops. "
                "Raise filter.halo, or leave out filter.halo and filter.levels."
            )
        self.keys = {"levels": 1} | asdict(widths)
        self._plan_windows()
        self.require_memory('method "tiled"', _SMALLER)

    def _plan_windows(self) -> None:
        self.noise = invertible_noise(self.team, self.system.model, self.window_sensors.groups, "tiled")
        self.sensors = self.window_sensors.groups.sensors
        self.layout = self.subsystem.layout
        self.patches = plan_patches(self.subsystem, self.window_sensors)
        self.fronts = FrontPlans(self.subsystem, self.window_sensors)
        windows = [self.fronts(patch) for patch in sorted(self.patches, key=lambda patch: len(patch.states))[-1:]]
        scratch = sum(w.stack_size + w.gram_size + w.panel_size + 2 * w.largest**2 for w in windows)
        entries = float(np.sum(self.subsystem.family_sizes.astype(float) ** 2)) / 2
        arrays = self._arrays + (not self._noise_repeats())
        self.memory = 8 * (arrays * entries + scratch) + _INDEX_BYTES * len(self.subsystem.states)

    def _noise_repeats(self) -> bool:
        """Whether most families have the noise of some other, which is then held once."""
        subsystem = self.subsystem
        if subsystem.own_tiles < 8 * _PROBED:
            return False
        tiles = np.linspace(0, subsystem.own_tiles - 1, _PROBED).astype(np.int64)
        probed = (subsystem.family(tile)[-subsystem.tile_sizes[tile] :] for tile in tiles)
        return len({self.system.model.Q.block(tile, tile).tobytes() for tile in probed}) <= _PROBED / 2

    def describe(self) -> Share:
        neighbors = sorted(self.subsystem.tile_halo.neighbors)
        return Share(int(self.window_sensors.owned.sum()), neighbors, {"patches": len(self.patches)})

    def build(self) -> WindowsSmoother:
        return WindowsSmoother(self)

    def _far_reaching(self) -> str | None:
        """A state whose step leaves its family's window. A function on a grid may reach further than a hop."""
        structure = self.system.structure
        subsystem = self.subsystem
        if structure.linear or not subsystem.own_tiles:
            return None
        rows = structure.F.rows(subsystem.states)
        inside = restricted(rows, subsystem.states)
        windows = subsystem.region.windows
        patch_of = subsystem.patch_of_tile[: subsystem.own_tiles] - subsystem.first
        families = (
            members(patch_of, windows.shape[0]) @ subsystem.family_pattern()[: subsystem.own_tiles, : rows.shape[0]]
        )
        held = (windows.astype(np.int32) @ pattern(inside).T.astype(np.int32)).multiply(families).tocoo()
        short = held.col[held.data < np.diff(rows.indptr)[held.col]]
        return f"model: the step of state {subsystem.states[short[0]]}" if len(short) else None

    def _require_room(self, near: Neighborhood, tiling: Tiling, widths: Widths) -> None:
        """From one tile, before the symbolic work, which is itself large if the families are."""
        n = self.system.states
        middle = int(tiling.patch_of(tiling.tile_of(np.array([n // 2])))[0])
        patch = tiling.states_in(middle, middle + 1)
        tiles = tiling.tile_of(patch)
        tile = patch[tiles == np.sort(tiles)[len(tiles) // 2]]
        family = (len(tile) + len(near.grow(tile, widths.collar))) / 2
        remedy = _SMALLER if near.extent.local else 'The model couples distant states; set filter.method = "exact".'
        self._require_room_for(family, len(tile), _INDEX_BYTES, remedy)

    def _require_room_for(self, family: float, tile: float, other_bytes: float, remedy: str) -> None:
        states = self.system.states / self.team.size
        self.memory = 4 * self._arrays * family**2 * (states / tile + 8) + other_bytes * states
        self.require_memory(f'method "tiled", with families of about {family:.0f} states,', remedy)
