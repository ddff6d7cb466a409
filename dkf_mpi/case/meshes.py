"""Meshes from files, from a few numbers, or from PETSc. Everything here is collective."""

import math
from pathlib import Path

import numpy as np

from dkf_mpi.arrays import Flags, Ints, listing
from dkf_mpi.case.keys.model import BoxMesh
from dkf_mpi.case.shares import is_worth_sharing, joined_digest, part_of
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.formats.detection import read_part, read_stored_mesh
from dkf_mpi.formats.gmsh import count_lines, is_gmsh, read_gmsh_part
from dkf_mpi.formats.limits import require_cells
from dkf_mpi.formats.meshes import SIMPLICES, StoredMesh, grouped_tags, numbered_tags, with_names, xdmf_arrays
from dkf_mpi.formats.text import open_binary
from dkf_mpi.models.fem.mesh import Mesh
from dkf_mpi.models.fem.shares import MeshShare, box_share
from dkf_mpi.parallel.handed import Handed
from dkf_mpi.parallel.indexed import is_small, located
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.routing import answered, evened, routed
from dkf_mpi.parallel.team import Team


def read_mesh(sources: Sources, key: str, value: str | Path | BoxMesh | Handed, refine: int = 0) -> Mesh:
    name = sources.name(key, value)
    with sources.collectively() as team:
        if isinstance(value, BoxMesh):
            require_cells(key, math.prod(value.counts), team.size)
            team = _makers(team, math.prod(value.counts), len(value.counts), refine)
            share = box_share(team, value.bounds, value.counts)
        else:
            try:
                stored = _from_plex(team, value) if isinstance(value, Handed) else _from_file(team, sources.path(value))
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
            makers = _makers(team, team.integer_sum(len(stored.cells)), stored.dimension, refine)
            if makers is not team:
                nodes, cells = map(np.concatenate, zip(*team.allgather((stored.nodes, stored.cells)), strict=True))
                stored = stored._replace(nodes=nodes, cells=cells)
            team = makers
            share = _checked(team, stored, name)
        bad, corners = share.degenerate_cells()
        if len(bad):
            raise InputError(
                f"{name}: elements {listing(bad)} are degenerate: the nodes "
                f"{listing(corners[0])} of the first enclose nothing (counting from 0). Mend the mesh."
            )
        tags = (facets if team.leads else facets[:0] for facets in share.tags.values())
        sources.digests[key] = joined_digest(team, share.nodes, share.cells, *tags)
        sources.objects[key] = list(share.tags)
        require_cells("model.refine", team.integer_sum(len(share.cells)) * 2 ** (share.dimension * refine), team.size)
        for _ in range(refine):
            share = share.refined()
        return Mesh.of(share)


def _makers(team: Team, cells: int, dimension: int, refine: int) -> Team:
    """Each rank makes a small mesh by itself."""
    return Team.alone() if is_small(16 * cells * 2 ** (dimension * refine)) else team


def _from_plex(team: Team, given: Handed) -> StoredMesh:
    nodes, dimension, cells, tags = given.own_mesh(team)
    return StoredMesh(nodes, dimension, [SIMPLICES[dimension]], cells, tags)


def _from_file(team: Team, path: Path) -> StoredMesh:
    """With a run of the nodes and of the cells. What cannot be read in parts, rank 0 reads."""
    if (stored := _from_xdmf(team, path) if path.suffix in (".xdmf", ".xmf") else _from_gmsh(team, path)) is not None:
        return stored
    with team.together():
        whole = read_stored_mesh(path) if team.leads else None
    empty = team.broadcast(whole and whole._replace(nodes=whole.nodes[:0], cells=whole.cells[:0]))
    assert empty is not None
    return whole or empty


def _from_xdmf(team: Team, path: Path) -> StoredMesh | None:
    arrays = team.on_leader(lambda: xdmf_arrays(path))
    if arrays is None or not is_worth_sharing(team, arrays[0][0]):
        return None
    with team.together():
        nodes, cells = (read_part(file, [name], part_of(team)) for file, name in arrays)
    tables = isinstance(nodes, np.ndarray) and isinstance(cells, np.ndarray) and nodes.ndim == cells.ndim == 2
    corners = np.asarray(cells).shape[1] if tables else 0
    if team.any(corners not in (3, 4)):
        return None
    dimension = corners - 1
    return StoredMesh(np.asarray(nodes, float), dimension, [SIMPLICES[dimension]], np.asarray(cells, np.int64), {})


def _from_gmsh(team: Team, path: Path) -> StoredMesh | None:
    if not is_worth_sharing(team, path):
        return None
    with team.together(), open_binary(path), path.open("rb") as file:
        known = is_gmsh(file.read(64))
        own_lines = count_lines(path, part_of(team)) if known else np.zeros(0, np.int64)
    lines = team.allgatherv(own_lines)
    try:
        part = read_gmsh_part(path, part_of(team), lines) if known else None
    except Exception:  # meshio will read it, or say what is wrong
        part = None
    if team.any(part is None):
        return None
    assert part is not None
    dimension = int(np.argmax(np.cumsum(team.sum(*map(len, part.elements)))))
    if not dimension:
        return None
    cells, facets = (_renumbered(team, part.numbers, part.elements[d][:, 1:]) for d in (dimension, dimension - 1))
    labels = team.allgatherv(part.elements[dimension - 1][:, 0])
    facets = team.allgatherv(facets)
    tags = numbered_tags(facets, labels) if part.groups is None else grouped_tags(facets, labels, part.groups)
    return StoredMesh(part.nodes, dimension, [SIMPLICES[dimension]], cells, with_names(tags, part.names, dimension - 1))


def _renumbered(team: Team, numbers: Ints, named: Ints) -> Ints:
    """From the file's own numbers of the nodes to their places in it, or -1."""
    places = team.exclusive_scan(len(numbers)) + np.arange(len(numbers))
    if not team.any(np.any(numbers != places + 1)):
        return named - 1
    numbers, places = routed(team, numbers % team.size, [numbers, places])
    order = np.argsort(numbers, kind="stable")

    def find(asked: Ints) -> Ints:
        at, found = located(numbers[order], asked)
        return np.append(places[order], -1)[np.where(found, at, -1)]

    return answered(team, named.ravel() % team.size, named.ravel(), find).reshape(named.shape)


def _checked(team: Team, stored: StoredMesh, name: str) -> MeshShare:
    nodes, dimension, kinds, cells, tags = stored
    size = team.integer_sum(len(nodes))
    if not dimension or kinds != [SIMPLICES[dimension]] or not team.any(len(cells)):
        found = ", ".join(kinds) or "no"
        raise InputError(f"{name}: it has {found} elements. Mesh it with linear lines, triangles or tetrahedra.")
    with team.together():
        for count, simplices in [(dimension + 1, cells), *((dimension, facets) for facets in tags.values())]:
            if simplices.shape[1:] != (count,) or np.any((simplices < 0) | (simplices >= size)):
                raise InputError(f"{name}: an element names a node that is not there. Export the mesh again.")
    if nodes.ndim != 2 or nodes.shape[1] < dimension or team.any(not np.isfinite(nodes).all()):
        raise _not_flat(name, dimension)
    high = team.max(*nodes.max(axis=0, initial=-np.inf))
    low = -team.max(*-nodes.min(axis=0, initial=np.inf))
    if np.any((high - low)[dimension:] > 1e-9 * (high.max() - low.min())):
        raise _not_flat(name, dimension)
    # Gmsh repeats an element for each physical group that holds it.
    cells = evened(team, cells)
    corners = np.sort(cells, axis=1)
    new = answered(team, even_runs(team, size).owner(corners[:, 0]), corners, _firsts)
    return MeshShare(team, size, evened(team, nodes[:, :dimension]), evened(team, cells[new]), tags)


def _not_flat(name: str, dimension: int) -> InputError:
    axes = " and ".join("xyz"[:dimension])
    return InputError(f"{name}: its nodes must be finite, and vary in {axes} alone. Project the mesh.")


def _firsts(rows: Ints) -> Flags:
    """Whether each is the first of its kind."""
    order = np.lexsort(rows.T)
    first = np.ones(len(rows), bool)
    first[order[1:]] = np.diff(rows[order], axis=0).any(axis=1)
    return first
