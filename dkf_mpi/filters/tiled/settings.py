"""The tiled filter's keys, and rules of thumb for those that are neither given nor measured."""

import math
from dataclasses import dataclass, replace

from dkf_mpi.decomposition.hierarchy import Reach, Sizes
from dkf_mpi.decomposition.neighborhood import Extent
from dkf_mpi.decomposition.patches import Widths
from dkf_mpi.errors import InputError

_MOST_KNOTS_A_BLOCK = 16


@dataclass(frozen=True)
class TiledSettings:
    levels: int | None
    tile: int | None
    patch: int | None
    collar: int | None
    halo: int | None
    ring: int | None
    block: int | None
    #: whether the case itself sets the halo; any other may grow to take in wide sensors
    halo_is_given: bool
    ring_is_given: bool

    @property
    def has_knots(self) -> bool:
        return self.ring is not None if self.levels is None else self.levels > 1


@dataclass(frozen=True)
class LevelWidths:
    levels: int
    tile: int
    block: int  # the states that a knot stands for
    halo: int  # the hops from a patch that its window covers; without windows, from a tile that its knots cover
    fine: Reach
    coarse: Reach

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.tile, self.block, min(self.block, _MOST_KNOTS_A_BLOCK))


#: By dimension. Coarse levels are small and their errors reach all below them, so they see further.
_LEVEL_DEFAULTS = {
    1: LevelWidths(levels=2, tile=32, block=8, halo=32, fine=Reach(8, 4), coarse=Reach(8, 4)),
    2: LevelWidths(levels=2, tile=64, block=16, halo=12, fine=Reach(2, 3), coarse=Reach(4, 3)),
    3: LevelWidths(levels=2, tile=64, block=8, halo=2, fine=Reach(1, 1), coarse=Reach(1, 2)),
}


def level_widths(settings: TiledSettings, extent: Extent) -> LevelWidths:
    usual = _LEVEL_DEFAULTS[extent.dimension]
    tile = settings.tile or usual.tile
    block = settings.block or max(2, min(usual.block, tile // 4))
    if settings.block and block > tile:
        raise InputError(
            f"filter.block: {block} states do not fit in a tile of {tile}. Lower it, or raise filter.tile."
        )
    halo = usual.halo if settings.halo is None else settings.halo
    collar = usual.fine.collar if settings.collar is None else settings.collar
    ring = max(1, math.ceil(halo / block ** (1 / extent.dimension) - 1e-9))
    coarse = Reach(max(collar, ring, usual.coarse.collar), max(ring, usual.coarse.ring))
    return LevelWidths(settings.levels or usual.levels, tile, block, halo, Reach(collar, ring), coarse)


def message_widths(settings: TiledSettings, extent: Extent) -> LevelWidths:
    assert settings.ring is not None
    usual = level_widths(replace(settings, halo=None), extent)
    collar = usual.fine.collar
    halo = collar + 2 if settings.halo is None else settings.halo
    _require_room_for_collar(collar, halo)
    return replace(usual, halo=halo, fine=Reach(collar, settings.ring))


def guessed_widths(settings: TiledSettings, extent: Extent) -> Widths:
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
    _require_room_for_collar(widths.collar, widths.halo)
    if widths.patch < widths.tile:
        raise InputError(f"filter.patch: {widths.patch} states cannot hold a tile of {widths.tile}. Raise it.")
    return widths


def _require_room_for_collar(collar: int, halo: int) -> None:
    if halo <= collar:
        raise InputError(
            f"filter.halo: {halo} is too small: a window must hold the collar of {collar} hops and one "
            f"more for the stencil. Set it to {collar + 1} or more, or lower filter.collar."
        )
