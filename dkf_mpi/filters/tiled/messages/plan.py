"""Windows for the states, and the fronts of the knots above them."""

import numpy as np

from dkf_mpi.arrays import members, with_columns
from dkf_mpi.decomposition.dissection import Dissection
from dkf_mpi.decomposition.patches import Above, TiledSubsystem, Widths
from dkf_mpi.errors import InputError
from dkf_mpi.filters.plan import Share
from dkf_mpi.filters.problem import Problem
from dkf_mpi.filters.tiled.levels.inversion import Unknowns, inversion_entries
from dkf_mpi.filters.tiled.levels.subsystem import LevelSubsystem
from dkf_mpi.filters.tiled.messages.levels import Levels, too_wide
from dkf_mpi.filters.tiled.messages.smoother import MessagesSmoother
from dkf_mpi.filters.tiled.settings import LevelWidths, TiledSettings, message_widths
from dkf_mpi.filters.tiled.windows.plan import WindowsPlan
from dkf_mpi.filters.tiled.windows.symbolic import WindowSensors
from dkf_mpi.parallel.layout import even_bounds
from dkf_mpi.parallel.team import Team

_SMALLER = "Lower filter.collar, filter.ring or filter.halo, or use more nodes."
_TILES_A_PATCH = 16
_OTHER_BYTES = 1000  # a state, beside its families, under the sparsest knots
_WIDEST_HALO = 6  # to which one grows, to take in sensors that read several states


class MessagesPlan(WindowsPlan):
    def _arrange(self, team: Team, problem: Problem, settings: TiledSettings) -> None:
        structure = self.system.structure
        if structure.E is not None:
            raise InputError("filter.ring: it needs an explicit model. Leave it out.")
        near = problem.tight_neighborhood
        widths = message_widths(settings, near.extent)
        self._require_room_for(_family_size(widths, near.extent.dimension), widths.tile, _OTHER_BYTES, _SMALLER)
        patch = settings.patch or widths.tile * _TILES_A_PATCH
        widest_halo = widths.halo if settings.halo_is_given else max(widths.halo, _WIDEST_HALO)
        self.levels = levels = team.on_leader(lambda: Levels.of(near, widths, patch, widest_halo))
        halo = max(widths.halo, levels.read_within + 1)
        n = structure.states

        bounds = even_bounds(levels.tiling.patches, team.size)
        above = Above(bounds, with_columns(levels.ring, levels.ring.indices + n, levels.whole.nodes), levels.read)
        while True:
            fine = Widths(widths.tile, patch, widths.fine.collar, halo)
            self.subsystem = TiledSubsystem(team, near, levels.tiling, fine, above)
            if not team.any(culprit := self._far_reaching()):
                break
            if halo >= widest_halo:
                raise too_wide(next(filter(None, team.allgather(culprit))), halo)
            halo += 1
        self.window_sensors = WindowSensors(structure, self.subsystem)
        self._plan_windows()

        self.unknowns = Unknowns(levels.whole.above())
        self.coarse = LevelSubsystem(team, self.unknowns.hierarchy, levels.coarse_families, levels.tree)
        leaves = np.flatnonzero(levels.tree.halves[:, 0] < 0)
        tiles = np.arange(levels.ring.shape[0])
        windows = members(leaves[levels.tiling.patch_of(tiles)], len(levels.tree)) @ levels.ring
        windows.resize((len(levels.tree), self.unknowns.size))
        forecasts = self.unknowns.read_by(levels.inner_ring[levels.tile_of_knot])
        self.dissection = Dissection(team, levels.tree, self.coarse.members @ forecasts + windows)
        #: the front that holds each patch's knots
        self.leaves = leaves[bounds[team.rank] : bounds[team.rank + 1]]

        self.keys = {"levels": widths.levels, "tile": widths.tile, "patch": patch}
        self.keys |= {"collar": widths.fine.collar, "halo": halo, "ring": widths.fine.ring, "block": widths.block}
        self.memory += 8.0 * (
            inversion_entries(self.coarse, self.dissection) + 30 * n + 30 * len(self.subsystem.states)
        )
        self.require_memory(f'method "tiled", with {widths.levels} levels,', _SMALLER)

    def describe(self) -> Share:
        share = super().describe()
        details = {**share.details, "largest front": self.dissection.largest_front}
        return Share(share.sensors, sorted({*share.neighbors, *self.dissection.neighbors}), details)

    def build(self) -> MessagesSmoother:
        return MessagesSmoother(self)


def _family_size(widths: LevelWidths, dimension: int) -> float:
    """Of a cubic tile."""
    side = widths.tile ** (1 / dimension)
    knots = (side / widths.block ** (1 / dimension) + 2 * widths.fine.ring) ** dimension
    return widths.tile * (1 + dimension * widths.fine.collar / side) + knots
