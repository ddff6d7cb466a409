"""The tiled filter's widths, tiling and subsystems for a problem."""

from dataclasses import asdict, replace

import numpy as np

from dkf_mpi.arrays import entry_rows
from dkf_mpi.decomposition.neighborhood import Neighborhood
from dkf_mpi.decomposition.patches import TiledSubsystem, Widths
from dkf_mpi.decomposition.tiling import GridTiling, ListedTiling, Tiling, by_coordinates, by_graph
from dkf_mpi.errors import InputError
from dkf_mpi.filters.plan import Abilities, Plan, Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.tiled.filter import TiledFilter
from dkf_mpi.filters.tiled.search import TiledSearch
from dkf_mpi.filters.tiled.settings import TiledSettings, guessed_widths
from dkf_mpi.filters.tiled.symbolic import WindowSensors, plan_patches
from dkf_mpi.models.sensors import invertible_noise
from dkf_mpi.models.system import System
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

_SMALLER = "Lower filter.collar, filter.halo or filter.tile, or use more nodes."


class TiledPlan(Plan):
    can = Abilities(give_covariance=True, scale_weakly=True)
    settings_type = TiledSettings
    implied_by = ("tile", "patch", "collar", "halo")
    search = TiledSearch

    def __init__(self, team: Team, problem: Problem, settings: TiledSettings) -> None:
        super().__init__(team, problem, settings)
        system = self.system
        near = problem.neighborhood
        widths = guessed_widths(settings, near.extent)
        tiling = _tiling(team, system, near, widths)
        self._require_room(near, tiling, widths)
        for halo in [widths.halo] if settings.halo_is_given else [widths.halo, 2 * widths.halo]:
            widths = replace(widths, halo=halo)
            self.subsystem = TiledSubsystem(team, near, tiling, widths)
            self.window_sensors = WindowSensors(system.structure, self.subsystem)
            if not team.any(self.window_sensors.too_wide):
                break
        with team.together():
            if self.window_sensors.too_wide:
                raise InputError(
                    f"observations: {self.window_sensors.too_wide} reads states too far apart for a window with a "
                    f'halo of {halo} hops. Raise filter.halo, narrow the sensor, or set filter.method = "exact".'
                )
        self.noise = invertible_noise(team, system.model, self.window_sensors.groups, "tiled")
        self.sensors = self.window_sensors.groups.sensors
        self.layout = self.subsystem.layout
        self.keys = asdict(widths)
        self.patches = plan_patches(self.subsystem, self.window_sensors)
        windows = [patch.window for patch in self.patches]
        scratch = max((w.stack_size + w.gram_size + w.panel_size + 2 * w.largest**2 for w in windows), default=0)
        entries = float(np.sum(self.subsystem.family_sizes.astype(float) ** 2)) / 2
        self.memory = 8 * (4 * entries + scratch + 60 * len(self.subsystem.states))
        require_memory(team, self.memory, 'method "tiled"', _SMALLER)

    def describe(self) -> Share:
        neighbors = sorted(self.subsystem.tile_halo.neighbors)
        return Share(int(self.window_sensors.owned.sum()), neighbors, {"patches": len(self.patches)})

    def build(self) -> TiledFilter:
        return TiledFilter(self)

    def _require_room(self, near: Neighborhood, tiling: Tiling, widths: Widths) -> None:
        """From one tile, before the symbolic work, which is itself large if the families are."""
        n = self.system.states
        middle = int(tiling.patch_of(tiling.tile_of(np.array([n // 2])))[0])
        patch = tiling.states_in(middle, middle + 1)
        tiles = tiling.tile_of(patch)
        tile = patch[tiles == np.sort(tiles)[len(tiles) // 2]]
        family = (len(tile) + len(near.grow(tile, widths.collar))) / 2
        remedy = _SMALLER if near.extent.local else 'The model couples distant states; set filter.method = "exact".'
        needed = 8 * family**2 * (n / len(tile) / self.team.size + 8)
        require_memory(self.team, needed, f'method "tiled", with families of about {family:.0f} states,', remedy)


def _tiling(team: Team, system: System, near: Neighborhood, widths: Widths) -> Tiling:
    geometry = system.geometry
    n = system.states
    if geometry.lattice is not None:
        return GridTiling(geometry.lattice, widths.tile, widths.patch)

    def bisect() -> Tiling:
        if not geometry.placed:
            return ListedTiling(n, by_graph(near.graph), widths.tile, widths.patch)
        if geometry.elements is None:
            _require_matching_coordinates(system)
        return ListedTiling(n, by_coordinates(geometry.points(np.arange(n))), widths.tile, widths.patch)

    return team.on_leader(bisect)


def _require_matching_coordinates(system: System) -> None:
    """Coupled states that lie as far apart as any two betray rows in the wrong order."""
    F = system.structure.couplings(np.arange(system.states))
    n = system.states
    rows = entry_rows(F)
    points = system.geometry.points(np.arange(n))
    coupled = rows != F.indices
    if n >= 200 and n / 4 < coupled.sum() < n * n / 20:
        apart = np.median(np.linalg.norm(points[rows[coupled]] - points[F.indices[coupled]], axis=1))
        if apart > np.median(np.linalg.norm(points - points.mean(axis=0), axis=1)) * 0.7:
            raise InputError(
                "model.coordinates: they do not match the states: those that F couples lie as far apart as any "
                "two. Put the rows in the order of the states, or leave the coordinates out."
            )
