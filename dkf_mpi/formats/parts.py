"""One of several readers' parts of a large file. Joined in order, the parts are the whole."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from dkf_mpi.arrays import Array, Ints
from dkf_mpi.formats.text import open_binary

_LONGEST_HEADING = 2**28  # bytes


class Part(NamedTuple):
    number: int
    among: int

    def of(self, count: int) -> slice:
        """This reader's run of so many items."""
        return slice(int(count) * self.number // self.among, int(count) * (self.number + 1) // self.among)


class Entries(NamedTuple):
    rows: Ints
    columns: Ints
    values: Array


class MatrixPart(NamedTuple):
    shape: tuple[int, int]
    stored: int  # entries
    #: gives them, once it is known how many the earlier parts have, and how many all have
    entries: Callable[[int, int], Entries]
    #: with which they are mirrored, where the file holds one triangle
    sign: int = 0


def after_lines(path: Path, count: int) -> int | None:
    """The byte that follows so many lines; None unless the file is plain text that can be cut at any newline."""
    with path.open("rb") as file:
        start = file.read(4096)
        file.seek(0)
        lines = b"".join(file.readline(_LONGEST_HEADING) for _ in range(count))
    packed = start.startswith(b"\x1f\x8b")
    return None if packed or b"\0" in start or b"\r" in lines.replace(b"\r\n", b"") else len(lines)


def own_lines(path: Path, start: int, part: Part) -> bytes:
    """Of the lines from this byte on, those that begin in the part's share of the bytes."""
    share = part.of(path.stat().st_size - start)
    with open_binary(path) as file:

        def line_from(offset: int) -> int:
            file.seek(start + offset - (offset > 0))
            return file.tell() + (len(file.readline()) if offset else 0)

        last = line_from(share.stop)
        file.seek(first := line_from(share.start))
        return file.read(last - first)
