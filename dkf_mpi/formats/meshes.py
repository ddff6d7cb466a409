"""Mesh files, through meshio, with the physical groups of Gmsh's format 4.1 put right.

meshio keeps only an entity's first group, takes a reversed entity's minus sign for part of the group's number, and
fails if some elements are in no group. So it gets the file without the entities, whose groups are read here.
"""

import io
import re
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.errors import InputError
from dkf_mpi.formats.text import open_binary

SIMPLICES = ("vertex", "line", "triangle", "tetra")
Groups = dict[tuple[int, int], list[int]]  # the entities in each physical group, by its dimension and number


class StoredMesh(NamedTuple):
    nodes: Floats
    dimension: int
    kinds: list[str]  # of the elements of that dimension
    cells: Ints  # those that are simplices
    tags: dict[str, Ints]  # facets, by their group's number and by its name


def read_mesh_file(path: Path) -> StoredMesh:
    try:
        stored, groups = _read(path)
    except InputError:
        raise
    except (Exception, SystemExit):  # meshio exits instead of raising, and its parsers fail in many other ways too
        raise InputError(
            f"{path}: truncated, or not in a format that meshio reads. Export it again, as Gmsh or VTK."
        ) from None
    dimension = max((block.dim for block in stored.cells), default=0)
    kinds = sorted({block.type for block in stored.cells if block.dim == dimension})
    cells = stored.get_cells_type(SIMPLICES[dimension]).astype(np.int64)
    tags = _tags(stored, dimension - 1, groups) if dimension else {}
    return StoredMesh(np.asarray(stored.points, float), dimension, kinds, cells, tags)


def _read(path: Path) -> tuple[Any, Groups]:
    import meshio

    with open_binary(path) as file:
        start = file.read(64)
        content = start + file.read() if start.lstrip().startswith((b"$MeshFormat", b"$Comments")) else None
    if content is None:
        return meshio.read(path), {}
    if b"$EndElements" not in content:  # meshio would make do with the elements that are left
        raise EOFError
    if b"$PartitionedEntities" in content:
        raise InputError(f"{path}: the mesh is partitioned. Export it whole; the ranks divide it themselves.")
    groups, content = entity_groups(content)
    with tempfile.TemporaryDirectory() as folder:  # meshio reads no stream
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content.lstrip())
        return meshio.read(copy, "gmsh"), groups


def entity_groups(content: bytes) -> tuple[Groups, bytes]:
    """Also the content without its entities."""
    version = re.search(rb"\$MeshFormat\s+4\.1\s+([01])\s+([48])", content)
    if not (version and (entities := re.search(rb"\$Entities[ \r]*\n(.*?)\$EndEntities[ \r]*\n", content, re.DOTALL))):
        return {}, content
    groups = _groups(_binary(entities[1], int(version[2])) if version[1] == b"1" else _textual(entities[1]))
    return groups, content[: entities.start()] + content[entities.end() :]


def _textual(section: bytes) -> Callable[[str], Any]:
    words = iter(section.split())
    return lambda kind: (float if kind == "real" else int)(next(words))


def _binary(section: bytes, width: int) -> Callable[[str], Any]:
    stream = io.BytesIO(section)
    codes = {"real": "=d", "tag": "=i", "count": "=Q" if width == 8 else "=I"}
    return lambda kind: struct.unpack(codes[kind], stream.read(struct.calcsize(codes[kind])))[0]


def _groups(take: Callable[[str], Any]) -> Groups:
    groups: Groups = {}
    for dimension, count in enumerate([take("count") for _ in range(4)]):
        for _ in range(count):
            entity = take("tag")
            for _ in range(6 if dimension else 3):  # its bounding box
                take("real")
            for _ in range(take("count")):
                groups.setdefault((dimension, abs(take("tag"))), []).append(entity)
            for _ in range(take("count") if dimension else 0):  # its boundary
                take("tag")
    return groups


def _tags(stored: Any, dimension: int, groups: Groups) -> dict[str, Ints]:
    kind = SIMPLICES[dimension]
    facets = stored.get_cells_type(kind).astype(np.int64)

    def numbers(label: str) -> Any:
        return stored.cell_data_dict.get(label, {}).get(kind, np.zeros(0)).ravel()

    tags: dict[str, Ints] = {}
    for each in (abs(numbers("gmsh:physical")), numbers("medit:ref"), numbers("CellEntityIds")):
        tags |= numbered_tags(facets, each)
    tags |= grouped_tags(facets, numbers("gmsh:geometrical"), groups)
    for name, by_kind in stored.cell_sets_dict.items():
        if kind in by_kind and not name.startswith("gmsh:"):
            tags[name] = facets[by_kind[kind]]
    return with_names(tags, stored.field_data, dimension)


def numbered_tags(facets: Ints, numbers: Ints) -> dict[str, Ints]:
    return {str(int(number)): facets[numbers == number] for number in np.unique(numbers)}


def grouped_tags(facets: Ints, entities: Ints, groups: Groups) -> dict[str, Ints]:
    return {
        str(number): facets[inside]
        for (dimension, number), members in groups.items()
        if dimension + 1 == facets.shape[1] and (inside := np.isin(entities, members)).any()
    }


def with_names(tags: dict[str, Ints], names: dict[str, Any], dimension: int) -> dict[str, Ints]:
    """`names` have a group's number and its dimension."""
    tags = dict(tags)
    for name, entry in names.items():
        if np.shape(entry) == (2,) and entry[1] == dimension and str(entry[0]) in tags:
            tags.setdefault(name, tags[str(entry[0])])
    return dict(sorted(tags.items()))


def xdmf_arrays(path: Path) -> list[tuple[Path, str]] | None:
    """Where the nodes and the cells are, if this is XDMF for one plain mesh of simplices in HDF5."""
    try:
        (grid,) = ElementTree.parse(path).iter("Grid")
        (nodes,), (cells,) = grid.iter("Geometry"), grid.iter("Topology")
        kind = (cells.get("TopologyType") or cells.get("Type") or "").lower()
        items = [each.find("DataItem[@Format='HDF']") for each in (nodes, cells)]
        places = [(item.text or "").strip().rpartition(":") for item in items if item is not None]
    except (ElementTree.ParseError, ValueError, OSError):
        return None
    plain = kind in ("triangle", "tetrahedron") and len(places) == 2
    return [(path.parent / file, name) for file, _, name in places] if plain else None
