"""Matrix Market files. SciPy's reader stops at the first odd character of a number without a word
(1,5 reads as 1), so the entries are parsed strictly here."""

import io
import math
import warnings
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_shape
from dkf_mpi.formats.parts import Entries, MatrixPart, Part, after_lines, own_lines
from dkf_mpi.formats.text import open_text

_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Header(NamedTuple):
    layout: str
    field: str
    sign: int  # of the mirrored triangle
    sizes: list[int]
    lines: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes[0], self.sizes[1]

    @property
    def entries(self) -> int:
        if self.layout == "coordinate":
            return self.sizes[2]
        return self.sizes[0] * (self.sizes[0] + self.sign) // 2 if self.sign else math.prod(self.shape)


def read_market(path: Path) -> Sparse:
    with open_text(path) as file:
        header = _header(path, file)
        table = _table(path, header, file)
    rows, columns, values = _entries(path, header, table, 0, len(table))
    matrix = sp.csr_array((values, (rows, columns)), shape=header.shape)
    if not header.sign:
        return matrix
    mirror = sp.csr_array((values * (rows != columns), (columns, rows)), shape=header.shape)
    return mirrored(path, matrix, mirror, header.sign)


def read_market_part(path: Path, part: Part) -> MatrixPart | None:
    """None if the file can only be read whole."""
    with open_text(path) as file:
        header = _header(path, file)
    if (start := after_lines(path, header.lines)) is None or (header.layout == "array" and header.sign):
        return None
    table = _table(path, header, io.TextIOWrapper(io.BytesIO(own_lines(path, start, part)), "utf-8", "replace"))
    return MatrixPart(header.shape, len(table), partial(_entries, path, header, table), header.sign)


def mirrored(path: Path, stored: Sparse, mirror: Sparse, sign: int) -> Sparse:
    """From some rows of the stored triangle, and the same rows of its transpose without the diagonal."""
    if stored.multiply(mirror).count_nonzero():
        raise InputError(f'{path}: a symmetric file holds one triangle, but this has both. Call it "general".')
    return stored + sign * mirror


def _table(path: Path, header: _Header, lines: IO[str]) -> Floats:
    columns = 1 if header.layout == "array" else 2 if header.field == "pattern" else 3
    try:
        with warnings.catch_warnings(action="ignore"):  # it warns of a matrix without entries
            table = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError:
        _name_the_fault(path, header.lines, columns)
    if len(table) and (table.shape[1] != columns or not np.isfinite(table).all()):
        _name_the_fault(path, header.lines, columns)
    return table.reshape(-1, columns)


def _entries(path: Path, header: _Header, table: Floats, before: int, total: int) -> Entries:
    if total != header.entries:
        cause = "It is truncated; copy it again." if total < header.entries else "Correct the header."
        raise InputError(f"{path}: the header promises {header.entries} entries, but there are {total}. {cause}")
    require_shape(str(path), header.shape)
    if header.layout == "coordinate":
        rows, columns = _positions(path, table[:, :2], header.shape, before)
    elif header.sign:
        columns, rows = np.triu_indices(header.shape[0], header.sign < 0)
    else:
        columns, rows = np.divmod(before + np.arange(len(table)), header.shape[0])
    return Entries(rows, columns, np.ones(len(table)) if header.field == "pattern" else table[:, -1])


def _header(path: Path, file: IO[str]) -> _Header:
    lines = ((number, text) for number, text in enumerate(iter(file.readline, ""), 1) if text.strip())
    number, banner = next(lines)
    _, kind, layout, field, symmetry = [*banner.lower().split(), "", "", "", ""][:5]
    if field == "complex":
        raise InputError(f"{path}: the matrix is complex. Write the model in real variables.")
    known = kind == "matrix" and layout in ("coordinate", "array") and symmetry in _SIGNS
    if not known or field not in ("real", "double", "integer", "unsigned-integer", "pattern"):
        raise InputError(f"{path}, line {number}: expected a line like %%MatrixMarket matrix coordinate real general")
    number, text = next(((n, text) for n, text in lines if not text.lstrip().startswith("%")), (number + 1, ""))
    words = text.split()
    count = 3 if layout == "coordinate" else 2
    if len(words) != count or not all(word.isdecimal() and len(word) < 20 for word in words):
        raise InputError(f"{path}, line {number}: expected the {count} sizes. Is the file truncated?")
    if _SIGNS[symmetry] and words[0] != words[1]:
        raise InputError(f'{path}, line {number}: a {symmetry} matrix must be square. Call it "general".')
    return _Header(layout, field, _SIGNS[symmetry], [int(word) for word in words], number)


def _positions(path: Path, index: Floats, shape: tuple[int, int], before: int) -> Ints:
    if (bad := first_true(((index < 1) | (index > shape) | (index % 1 != 0)).any(axis=1))) is not None:
        raise InputError(
            f"{path}: entry {before + bad + 1} is at ({index[bad, 0]:g}, {index[bad, 1]:g}), outside a matrix of "
            f"{shape[0]} × {shape[1]}. Matrix Market counts from 1."
        )
    return (index.T - 1).astype(np.int64)


def _name_the_fault(path: Path, header_lines: int, columns: int) -> NoReturn:
    with open_text(path) as file:
        for number, text in enumerate(file, 1):
            words = text.partition("%")[0].split()
            if number <= header_lines or not words:
                continue
            if len(words) != columns:
                raise InputError(
                    f"{path}, line {number}: {len(words)} values where {columns} belong. Is the file truncated?"
                )
            for column, word in enumerate(words, 1):
                try:
                    sound = math.isfinite(float(word)) and "_" not in word and word.isascii()
                except ValueError:
                    sound = False
                if not sound:
                    raise InputError(
                        f"{path}, line {number}, column {column}: {word!r:.40} is not a finite number. Correct it."
                    )
    raise InputError(f"{path}: the entries cannot be read. Export the matrix again.")
