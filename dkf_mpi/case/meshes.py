"""Meshes from files, or from a few numbers."""

import math
from pathlib import Path

import numpy as np

from dkf_mpi.arrays import listing
from dkf_mpi.case.keys.model import BoxMesh
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.formats.detection import read_stored_mesh
from dkf_mpi.formats.limits import require_cells
from dkf_mpi.formats.meshes import SIMPLICES, StoredMesh
from dkf_mpi.models.fem.mesh import Mesh, box_mesh


def read_mesh(sources: Sources, key: str, value: str | Path | BoxMesh) -> Mesh:
    if isinstance(value, BoxMesh):
        require_cells(key, math.prod(value.counts))
        mesh = box_mesh(value.bounds, value.counts)
    else:
        try:
            stored = read_stored_mesh(sources.path(value))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        mesh = _checked(stored, sources.name(key, value))
    if len(bad := mesh.degenerate_cells()):
        raise InputError(
            f"{sources.name(key, value)}: elements {listing(bad)} are degenerate: the nodes "
            f"{listing(mesh.cells[bad[0]])} of the first enclose nothing (counting from 0). Mend the mesh."
        )
    sources.digests[key] = digest(mesh.nodes, mesh.cells, *mesh.tags.values())
    sources.objects[key] = list(mesh.tags)
    return mesh


def _checked(stored: StoredMesh, name: str) -> Mesh:
    nodes, dimension, kinds, cells, tags = stored
    if not dimension or kinds != [SIMPLICES[dimension]] or not len(cells):
        found = ", ".join(kinds) or "no"
        raise InputError(f"{name}: it has {found} elements. Mesh it with linear lines, triangles or tetrahedra.")
    for size, simplices in [(dimension + 1, cells), *((dimension, facets) for facets in tags.values())]:
        if simplices.shape[1:] != (size,) or np.any((simplices < 0) | (simplices >= len(nodes))):
            raise InputError(f"{name}: an element names a node that is not there. Export the mesh again.")
    flat = nodes.ndim == 2 and nodes.shape[1] >= dimension and np.isfinite(nodes).all()
    if not flat or np.any(np.ptp(nodes[:, dimension:], axis=0) > 1e-9 * np.ptp(nodes)):
        axes = " and ".join("xyz"[:dimension])
        raise InputError(f"{name}: its nodes must be finite, and vary in {axes} alone. Project the mesh.")
    # Gmsh repeats an element for each physical group that holds it.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    return Mesh(nodes[:, :dimension], cells, tags)
