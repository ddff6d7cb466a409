"""Meshes from files, or from a few numbers."""

import io
import math
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import Ints, listing
from dkf_mpi.case.keys.model import BoxMesh
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_cells
from dkf_mpi.formats.text import open_binary
from dkf_mpi.models.fem.mesh import Mesh, box_mesh

_SIMPLICES = ("vertex", "line", "triangle", "tetra")


def read_mesh(sources: Sources, key: str, value: str | Path | BoxMesh) -> Mesh:
    if isinstance(value, BoxMesh):
        require_cells(key, math.prod(value.counts))
        mesh = box_mesh(value.bounds, value.counts)
    else:
        mesh = _from_meshio(_read_file(key, sources.path(value)), sources.name(key, value))
    if len(bad := mesh.degenerate_cells()):
        raise InputError(
            f"{sources.name(key, value)}: elements {listing(bad)} are degenerate: the nodes "
            f"{listing(mesh.cells[bad[0]])} of the first enclose nothing (counting from 0). Mend the mesh."
        )
    sources.digests[key] = digest(mesh.nodes, mesh.cells, *mesh.tags.values())
    return mesh


def _read_file(key: str, path: Path) -> Any:
    import meshio

    with open_binary(path) as file:
        gmsh = file.read(64).lstrip().startswith((b"$MeshFormat", b"$Comments"))
    try:
        # meshio prints its complaints, and exits, instead of raising; its parsers fail in many other ways too.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            return meshio.read(path, "gmsh" if gmsh else None)
    except (Exception, SystemExit):
        raise InputError(
            f"{key} ({path}): truncated, or not in a format that meshio reads. Export it again, as Gmsh or VTK."
        ) from None


def _from_meshio(stored: Any, name: str) -> Mesh:
    dimension = max((block.dim for block in stored.cells), default=0)
    kinds = sorted({block.type for block in stored.cells if block.dim == dimension})
    if not dimension or kinds != [_SIMPLICES[dimension]]:
        found = ", ".join(kinds) or "no"
        raise InputError(f"{name}: it has {found} elements. Mesh it with linear lines, triangles or tetrahedra.")
    nodes = np.asarray(stored.points, float)
    if not np.isfinite(nodes).all() or np.any(np.ptp(nodes[:, dimension:], axis=0) > 1e-9 * np.ptp(nodes)):
        axes = " and ".join("xyz"[:dimension])
        raise InputError(f"{name}: its nodes must be finite, and vary in {axes} alone. Project the mesh.")
    cells = stored.get_cells_type(kinds[0]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= len(nodes):
        raise InputError(f"{name}: an element names a node that is not there. Export the mesh again.")
    # Gmsh repeats an element for each physical group that holds it.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    return Mesh(nodes[:, :dimension], cells, _tags(stored, dimension - 1))


def _tags(stored: Any, dimension: int) -> dict[str, Ints]:
    """Facets by the number of their physical group, and by its name."""
    kind = _SIMPLICES[dimension]
    facets = stored.get_cells_type(kind).astype(np.int64)
    tags: dict[str, Ints] = {}
    for label in ("gmsh:physical", "medit:ref", "CellEntityIds"):
        numbers = stored.cell_data_dict.get(label, {}).get(kind, np.zeros(0)).ravel()
        tags |= {str(int(number)): facets[numbers == number] for number in np.unique(numbers)}
    for name, by_kind in stored.cell_sets_dict.items():
        if kind in by_kind and not name.startswith("gmsh:"):
            tags[name] = facets[by_kind[kind]]
    for name, entry in stored.field_data.items():
        if len(entry) == 2 and entry[1] == dimension and str(entry[0]) in tags:
            tags.setdefault(name, tags[str(entry[0])])
    return dict(sorted(tags.items()))
