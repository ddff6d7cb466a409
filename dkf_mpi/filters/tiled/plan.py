"""The tiled filter's widths, tiling and subsystems for a case."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dkf_mpi.arrays import entry_rows
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.load import Case
from dkf_mpi.decomposition.neighborhood import Extent, Neighborhood
from dkf_mpi.decomposition.patches import TiledSubsystem, Widths
from dkf_mpi.decomposition.tiling import GridTiling, ListedTiling, Tiling, by_coordinates, by_graph
from dkf_mpi.errors import InputError
from dkf_mpi.filters.base import Plan
from dkf_mpi.filters.tiled.filter import TiledFilter
from dkf_mpi.filters.tiled.symbolic import WindowSensors, plan_patches
from dkf_mpi.models.sensors import SensorNoise
from dkf_mpi.models.system import System
from dkf_mpi.parallel.resources import require_memory
from dkf_mpi.parallel.team import Team

_SMALLER = "Lower filter.collar, filter.halo or filter.tile, or use more nodes."


class TiledPlan(Plan):
    def __init__(self, team: Team, case: Case, settings: FilterSection) -> None:
        self._team = team
        self._system = case.system
        system = case.system
        near = case.neighborhood
        widths = guessed_widths(settings, near.extent)
        tiling = _tiling(team, system, near, widths)
        self._require_room(near, tiling, widths)
        # A default halo may grow to take in wide sensors.
        for halo in [widths.halo] if case.settings.filter.halo is not None else [widths.halo, 2 * widths.halo]:
            widths = replace(widths, halo=halo)
            self._subsystem = TiledSubsystem(team, near, tiling, widths)
            self._sensors = WindowSensors(system, self._subsystem)
            if not team.any(self._sensors.too_wide):
                break
        with team.together():
            if self._sensors.too_wide:
                raise InputError(
                    f"observations: {self._sensors.too_wide} reads states too far apart for a window with a halo of "
                    f'{halo} hops. Raise filter.halo, narrow the sensor, or set filter.method = "exact".'
                )
            self._noise = SensorNoise(system.model.R, self._sensors.groups, "tiled")
        self.layout = self._subsystem.layout
        self.settings = asdict(widths)
        self._patches = plan_patches(self._subsystem, self._sensors)
        windows = [patch.window for patch in self._patches]
        scratch = max((w.stack_size + w.gram_size + w.panel_size + 2 * w.largest**2 for w in windows), default=0)
        entries = float(np.sum(self._subsystem.family_sizes.astype(float) ** 2)) / 2
        self.memory = 8 * (4 * entries + scratch + 60 * len(self._subsystem.states))
        require_memory(team, self.memory, 'method "tiled"', _SMALLER)

    def describe(self) -> dict[str, Any]:
        return {
            "sensors": int(self._sensors.owned.sum()),
            "patches": len(self._patches),
            "neighbors": sorted(self._subsystem.tile_halo.neighbors),
        }

    def build(self) -> TiledFilter:
        return TiledFilter(
            self._team, self._system, self._subsystem, self._sensors, self._noise, self._patches, self.memory
        )

    def _require_room(self, near: Neighborhood, tiling: Tiling, widths: Widths) -> None:
        """From one tile, before the symbolic work, which is itself large if the families are."""
        n = self._system.states
        middle = int(tiling.patch_of(tiling.tile_of(np.array([n // 2])))[0])
        patch = tiling.states_in(middle, middle + 1)
        tiles = tiling.tile_of(patch)
        tile = patch[tiles == np.sort(tiles)[len(tiles) // 2]]
        family = (len(tile) + len(near.grow(tile, widths.collar))) / 2
        remedy = _SMALLER if near.extent.local else 'The model couples distant states; set filter.method = "exact".'
        needed = 8 * family**2 * (n / len(tile) / self._team.size + 8)
        require_memory(self._team, needed, f'method "tiled", with families of about {family:.0f} states,', remedy)


def guessed_widths(settings: FilterSection, extent: Extent) -> Widths:
    """Rules of thumb for the widths that are neither given nor measured."""
    length = extent.correlation_hops
    tile, patch, collar, halo = {
        1: (32, 1024, min(max(8, 1.5 * length), 96), min(max(48, 8 * length), 512)),
        2: (64, 1024, min(max(3, 0.6 * length), 6), min(max(8, 2 * length), 24)),
        3: (64, 1728, min(max(2, 0.6 * length), 3), min(max(4, 1.5 * length), 6)),
    }[extent.dimension]
    tile = settings.tile or min(tile, settings.patch or tile)
    if settings.collar is not None:
        collar = settings.collar
    elif settings.halo:
        collar = min(collar, settings.halo - 1)
    halo = max(halo, collar + 2) if settings.halo is None else settings.halo
    widths = Widths(tile, settings.patch or max(patch, 4 * tile), math.ceil(collar), math.ceil(halo))
    if widths.halo <= widths.collar:
        raise InputError(
            f"filter.halo: {widths.halo} is too small: a window must hold the collar of {widths.collar} hops and one "
            f"more for the stencil. Set it to {widths.collar + 1} or more, or lower filter.collar."
        )
    if widths.patch < widths.tile:
        raise InputError(f"filter.patch: {widths.patch} states cannot hold a tile of {widths.tile}. Raise it.")
    return widths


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
