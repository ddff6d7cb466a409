"""Matrices and arrays of which each rank reads only its share. Everything here is collective."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dkf_mpi.arrays import Array, Sparse, entry_rows
from dkf_mpi.errors import InputError
from dkf_mpi.formats.detection import read_part
from dkf_mpi.formats.market import mirrored
from dkf_mpi.formats.objects import as_array
from dkf_mpi.formats.parts import MatrixPart, Part
from dkf_mpi.parallel.handed import Handed
from dkf_mpi.parallel.indexed import is_small
from dkf_mpi.parallel.routing import evened, own_rows
from dkf_mpi.parallel.team import Team


def part_of(team: Team) -> Part:
    return Part(team.rank, team.size)


def is_worth_sharing(team: Team, path: Path) -> bool:
    """Whether it is a large file. Ranks that read parts of different files would not notice, so that is refused."""
    try:
        size = path.stat().st_size if path.is_file() else 0
    except (OSError, ValueError):
        size = 0
    if is_small(team.max(size)[0]):
        return False
    sizes = team.allgather(size)
    if min(sizes) < max(sizes):
        short = sizes.index(min(sizes))
        raise InputError(
            f"{path}: rank {short} finds {sizes[short]} bytes of it, and rank {sizes.index(max(sizes))} finds "
            f"{max(sizes)}. It is truncated or missing on one node; copy it again, to a folder that all nodes share."
        )
    return True


def file_share(team: Team, path: Path, wanted: Sequence[str]) -> Array | Sparse | None:
    """An even run of the rows. None if the file is small, or of a format that is read whole."""
    if not is_worth_sharing(team, path):
        return None
    with team.together():
        found = read_part(path, wanted, part_of(team))
    if team.any(found is None):
        return None
    assert found is not None
    if not isinstance(found, MatrixPart):
        with team.together():
            found = as_array(str(path), found)
        return evened(team, found.astype(float))
    counts = team.allgather(found.stored)
    with team.together():
        rows, columns, values = found.entries(sum(counts[: team.rank]), sum(counts))
        values = as_array(str(path), values).astype(float)
    own = own_rows(team, found.shape, rows, columns, values)
    if not found.sign:
        return own
    mirror = own_rows(team, found.shape, columns, rows, values * (rows != columns))
    with team.together():
        return mirrored(path, own, mirror, found.sign)


def handed_share(team: Team, given: Handed) -> Array | Sparse:
    """An even run of the rows of a PETSc matrix or vector."""
    first, rows = given.own_rows(team)
    if isinstance(rows, np.ndarray):
        return evened(team, rows)
    return own_rows(team, (given.shape[0], given.shape[1]), first + entry_rows(rows), rows.indices, rows.data)


def joined_digest(team: Team, *parts: Array) -> str:
    """What `digest` gives for the arrays that the ranks' parts make. Rank 0 takes in one part at a time."""
    state = hashlib.sha256()
    sizes = team.allgather([part.size for part in parts])
    for number, part in enumerate(parts):
        flat = np.ascontiguousarray(part, "<f8" if part.dtype.kind == "f" else "<i8").ravel()
        if not team.leads:
            team.transfer({0: flat} if flat.size else {}, {}).finish()
            continue
        state.update(flat.data)
        for rank in (rank for rank in range(1, team.size) if sizes[rank][number]):
            theirs = np.empty(sizes[rank][number], flat.dtype)
            team.transfer({}, {rank: theirs}).finish()
            state.update(theirs.data)
    return team.broadcast(state.hexdigest()[:16])


def matrix_digest(team: Team, shape: tuple[int, int], own: Sparse) -> str:
    start = np.array([*shape, 0] if team.leads else [], np.int64)
    ends = team.exclusive_scan(own.nnz) + own.indptr[1:].astype(np.int64)
    return joined_digest(team, start, ends, own.indices, own.data)
