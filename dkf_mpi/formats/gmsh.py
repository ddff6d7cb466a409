"""A part of a large Gmsh file, in format 4.1 or in format 2.2 as text. meshio can only read a whole one."""

import re
import shlex
from functools import lru_cache
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, offsets
from dkf_mpi.formats.meshes import Groups, entity_groups
from dkf_mpi.formats.parts import Part

_CHUNK = 2**16  # bytes
_DIMENSION_OF = {15: 0, 1: 1, 2: 2, 4: 3}  # the linear simplices, by Gmsh's numbers
_FORMAT = re.compile(rb"\s*\$MeshFormat\s+(4\.1\s+[01]|2\.2\s+0)\s+8\s")


class GmshPart(NamedTuple):
    numbers: Ints  # by which the elements name these nodes
    nodes: Floats
    #: for each dimension, a row for each element: its label, and then its nodes
    elements: list[Ints]
    #: which labels make each physical group; None if the labels are the groups
    groups: Groups | None
    names: dict[str, tuple[int, int]]  # the number and the dimension of each named group


def is_gmsh(start: bytes) -> bool:
    return bool(_FORMAT.match(start))


def count_lines(path: Path, part: Part) -> Ints:
    """In each of the part's chunks of the file."""
    chunks = part.of(-(-path.stat().st_size // _CHUNK))
    with path.open("rb") as file:
        file.seek(chunks.start * _CHUNK)
        return np.array([file.read(_CHUNK).count(b"\n") for _ in range(chunks.start, chunks.stop)], np.int64)


def read_gmsh_part(path: Path, part: Part, line_counts: Ints) -> GmshPart:
    """`line_counts` are those of all parts. Raises ValueError for what only meshio reads, or nothing does."""
    with path.open("rb") as file:
        lines = []
        while (line := file.readline()).strip() != b"$Nodes":
            if not line or line.startswith((b"$PartitionedEntities", b"$Elements")):
                raise ValueError("the nodes are missing or partitioned")
            lines.append(line)
        head = b"".join(lines)
        version, binary = head.split()[1:3]
        cursor = _Binary(file) if binary == b"1" else _Text(file, len(lines) + 1, line_counts)
        numbers, nodes = _nodes_2(cursor, part) if version == b"2.2" else _nodes_4(cursor, part)
        cursor.expect(b"$EndNodes", b"$Elements")
        elements = _elements_2(cursor, part) if version == b"2.2" else _elements_4(cursor, part)
        cursor.expect(b"$EndElements")
        if b"$PhysicalNames" not in head and b"$PhysicalNames" in file.read(_CHUNK):
            raise ValueError("the names come last")
    return GmshPart(numbers, nodes, elements, None if version == b"2.2" else entity_groups(head)[0], _names(head))


class _Binary:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def heading(self, kinds: str) -> list[int]:
        kind = np.dtype([(str(at), "i4" if code == "i" else "i8") for at, code in enumerate(kinds)])
        return list(np.frombuffer(self._file.read(kind.itemsize), kind, 1)[0].item())

    def table(self, count: int, wanted: slice, width: int, kind: type) -> Array:
        """The wanted rows of the next so many, which are all passed over."""
        start = self._file.tell()
        first, last, _ = wanted.indices(count)
        self._file.seek(start + 8 * width * first)
        content = self._file.read(8 * width * (last - first))
        self._file.seek(start + 8 * width * count)
        return np.frombuffer(content, kind).reshape(last - first, width)

    def expect(self, *words: bytes) -> None:
        for word in words:
            if (self._line().strip() or self._line().strip()) != word:
                raise ValueError(f"{word!r} is missing")

    def _line(self) -> bytes:
        return self._file.readline(_CHUNK)


class _Text(_Binary):
    def __init__(self, file: IO[bytes], line: int, line_counts: Ints) -> None:
        self._file = file
        self._number = line
        self._before = offsets(line_counts)
        self._ends = lru_cache(2)(self._line_ends)

    def heading(self, kinds: str) -> list[int]:
        return self.table(1, slice(None), len(kinds), np.int64)[0].tolist()

    def table(self, count: int, wanted: slice, width: int, kind: type) -> Array:
        first, last, _ = wanted.indices(count)
        return _numbers(self.lines(count, wanted), kind).reshape(last - first, width)

    def lines(self, count: int, wanted: slice) -> bytes:
        first, last, after = (self._start(self._number + at) for at in (*wanted.indices(count)[:2], count))
        self._file.seek(first)
        content = self._file.read(last - first)
        self._number += count
        self._file.seek(after)
        return content

    def _line(self) -> bytes:
        self._number += 1
        return super()._line()

    def _start(self, line: int) -> int:
        if not 0 < line <= self._before[-1]:
            raise ValueError("it ends too soon")
        chunk = int(np.searchsorted(self._before, line)) - 1
        return chunk * _CHUNK + int(self._ends(chunk)[line - self._before[chunk] - 1]) + 1

    def _line_ends(self, chunk: int) -> Ints:
        self._file.seek(chunk * _CHUNK)
        return np.flatnonzero(np.frombuffer(self._file.read(_CHUNK), np.uint8) == ord("\n"))


def _numbers(text: bytes, kind: type) -> Array:
    return np.array(text.split(), kind)


def _within(own: slice, before: int) -> slice:
    """A run, as seen from a block that has so many items before it."""
    return slice(max(own.start - before, 0), max(own.stop - before, 0))


def _nodes_2(cursor: _Binary, part: Part) -> tuple[Ints, Floats]:
    (count,) = cursor.heading("q")
    table = cursor.table(count, part.of(count), 4, float)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _nodes_4(cursor: _Binary, part: Part) -> tuple[Ints, Floats]:
    blocks, total, _, _ = cursor.heading("qqqq")
    numbers = []
    nodes = []
    before = 0
    for _ in range(blocks):
        _, _, parametric, count = cursor.heading("iiiq")
        if parametric or count < 0:
            raise ValueError("a block of nodes is unusual")
        wanted = _within(part.of(total), before)
        numbers.append(cursor.table(count, wanted, 1, np.int64)[:, 0])
        nodes.append(cursor.table(count, wanted, 3, float))
        before += count
    if before != total:
        raise ValueError("the nodes are miscounted")
    return np.concatenate(numbers), np.concatenate(nodes)


def _elements_2(cursor: _Binary, part: Part) -> list[Ints]:
    assert isinstance(cursor, _Text)
    (count,) = cursor.heading("q")
    text = cursor.lines(count, part.of(count))
    characters = np.frombuffer(text, np.uint8)
    word_starts = np.flatnonzero(np.diff((characters > ord(" ")).view(np.int8), prepend=np.int8(0)) == 1)
    ends = np.searchsorted(word_starts, np.flatnonzero(characters == ord("\n")))
    lengths = np.diff(ends, prepend=0)
    if np.any(lengths < 5):
        raise ValueError("an element has no group")
    words = _numbers(text, np.int64)
    kinds, tags, labels = (words[ends - lengths + at] for at in (1, 2, 3))
    corners = np.select([kinds == kind for kind in _DIMENSION_OF], [d + 1 for d in _DIMENSION_OF.values()], -1)
    if np.any((corners < 0) | (tags < 1) | (lengths != 3 + tags + corners)):
        raise ValueError("an element is no simplex")
    return [
        np.column_stack([abs(labels[corners == size]), words[ends[corners == size, None] + np.arange(-size, 0)]])
        for size in range(1, 5)
    ]


def _elements_4(cursor: _Binary, part: Part) -> list[Ints]:
    blocks, total, _, _ = cursor.heading("qqqq")
    found = [[np.zeros((0, dimension + 2), np.int64)] for dimension in range(4)]
    before = 0
    for _ in range(blocks):
        _, entity, kind, count = cursor.heading("iiiq")
        if kind not in _DIMENSION_OF or count < 0:
            raise ValueError("an element is no simplex")
        table = cursor.table(count, _within(part.of(total), before), _DIMENSION_OF[kind] + 2, np.int64).copy()
        table[:, 0] = entity
        found[_DIMENSION_OF[kind]].append(table)
        before += count
    if before != total:
        raise ValueError("the elements are miscounted")
    return [np.concatenate(tables) for tables in found]


def _names(head: bytes) -> dict[str, tuple[int, int]]:
    section = re.search(rb"\$PhysicalNames\s+\d+(.*?)\$EndPhysicalNames", head, re.DOTALL)
    rows = [shlex.split(line) for line in section[1].decode().splitlines() if line.strip()] if section else []
    return {name: (int(number), int(dimension)) for dimension, number, name in rows}
