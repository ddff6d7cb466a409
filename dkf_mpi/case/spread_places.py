"""The states' coordinates, where each rank can read its own share of them."""

import zlib
from collections import UserList
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, dense, first_true
from dkf_mpi.case.coordinates import Places, PlaceTable, read_place_table
from dkf_mpi.case.shares import is_worth_sharing, joined_digest, part_of
from dkf_mpi.case.sources import Sources, is_path
from dkf_mpi.errors import InputError
from dkf_mpi.formats.detection import is_table
from dkf_mpi.formats.parts import after_lines, own_lines
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.geometry import Points
from dkf_mpi.parallel.routing import routed
from dkf_mpi.parallel.spread import spread
from dkf_mpi.parallel.team import Team

_SINGLE_LOOKS = 8  # at ids, before all are fetched


class _Ids(UserList[str]):
    """Distinct ids that stay spread, unless some input is to be matched against them."""

    def __init__(self, encoded: Array) -> None:
        self._encoded = encoded
        self._looks = 0

    @cached_property
    def data(self) -> list[str]:  # type: ignore[override]
        return [each.decode() for each in self._encoded[:].tolist()]

    def __len__(self) -> int:
        return len(self._encoded)

    def __getitem__(self, at: Any) -> Any:
        self._looks += 1
        if self._looks > _SINGLE_LOOKS or isinstance(at, slice):
            return self.data[at]
        return self._encoded[at].item().decode()


def read_spread_places(sources: Sources, key: str, value: object) -> Places | None:
    """Collective. None if they are to be read whole. Ids that are not distinct are left out."""
    name = sources.name(key, value)
    own = sources.share(key, value)
    places: Places | None
    with sources.collectively() as team:
        if own is not None:
            places = Places(Points(dense(own)[:, None] if own.ndim == 1 else dense(own)))
        elif not is_path(value) or (places := _from_table(team, sources, sources.path(value), name)) is None:
            return None
        coordinates = places.points.coordinates
        first = team.exclusive_scan(len(coordinates))
        with team.together():
            if (bad := first_true(~np.isfinite(coordinates).all(axis=1))) is not None:
                raise InputError(f"{name}: the place in row {first + bad} is not finite. Correct it.")
        sources.digests[key] = joined_digest(team, coordinates)
        ids = _spread_ids(team, places.ids) if places.ids else None
        return Places(replace(places.points, coordinates=spread(team, coordinates)), ids)


def _from_table(team: Team, sources: Sources, path: Path, name: str) -> Places | None:
    """The parts must be sound, and agree on what the columns are. Otherwise the whole tells what is wrong."""
    if not is_worth_sharing(team, path):
        return None
    warnings: list[str] = []
    try:
        table = _own_table(team, sources, path, name, warnings)
    except (InputError, UnicodeDecodeError):
        table = None
    views = team.allgather(table and (table.columns, table.id_column, table.places.points.globe, warnings))
    if table is None or any(view != views[0] for view in views):
        return None
    sources.warnings.extend(warnings)
    return table.places


def _own_table(team: Team, sources: Sources, path: Path, name: str, warnings: list[str]) -> PlaceTable | None:
    if sources.options.encoding or not is_table(path):
        return None
    sheet = Sheet.open(path, sources.options)
    if (start := after_lines(path, sheet.first_line - 1)) is None:
        return None
    text = own_lines(path, start, part_of(team)).decode().replace("\r\n", "\n")
    if not text.strip() or "\r" in text or text.count('"') % 2:
        return None
    table = read_place_table(replace(sheet, text=text, first_line=1), name, warnings, beside_axes=False)
    table.require_placed(np.arange(len(table.lines)))
    return table


def _spread_ids(team: Team, ids: list[str]) -> Any:
    encoded = [each.encode() for each in ids]
    own = np.array(encoded, f"S{int(team.max(max(1, *map(len, encoded)))[0])}")
    (dealt,) = routed(team, np.fromiter(map(zlib.crc32, encoded), np.int64) % team.size, [own])
    return None if team.any(len(np.unique(dealt)) < len(dealt)) else _Ids(spread(team, own))
