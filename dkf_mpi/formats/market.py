"""Matrix Market files. SciPy's reader stops at the first odd character of a number without a word
(1,5 reads as 1), so the entries are parsed strictly here."""

import math
import warnings
from pathlib import Path
from typing import IO, NoReturn

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Sparse, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_shape
from dkf_mpi.formats.text import open_text

_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_market(path: Path) -> Sparse:
    with open_text(path) as file:
        layout, field, sign, sizes, line = _header(path, file)
        columns = 1 if layout == "array" else 2 if field == "pattern" else 3
        try:
            with warnings.catch_warnings(action="ignore"):  # it warns of a matrix without entries
                entries = np.loadtxt(file, comments="%", ndmin=2)
        except ValueError:
            _name_the_fault(path, line, columns)
    if len(entries) and (entries.shape[1] != columns or not np.isfinite(entries).all()):
        _name_the_fault(path, line, columns)
    entries = entries.reshape(-1, columns)
    shape = (sizes[0], sizes[1])
    expected = sizes[2] if layout == "coordinate" else shape[0] * (shape[0] + sign) // 2 if sign else math.prod(shape)
    if len(entries) != expected:
        cause = "It is truncated; copy it again." if len(entries) < expected else "Correct the header."
        raise InputError(f"{path}: the header promises {expected} entries, but there are {len(entries)}. {cause}")
    require_shape(str(path), shape)
    if layout == "array":
        column, row = np.triu_indices(shape[0], sign < 0) if sign else np.divmod(np.arange(expected), shape[0])
    else:
        row, column = _positions(path, entries[:, :2], shape)
    values = np.ones(expected) if field == "pattern" else entries[:, -1]
    matrix = sp.csr_array((values, (row, column)), shape=shape)
    if not sign:
        return matrix
    mirror = sp.csr_array((values * (row != column), (column, row)), shape=shape)
    if matrix.multiply(mirror).count_nonzero():
        raise InputError(f'{path}: a symmetric file holds one triangle, but this has both. Call it "general".')
    return matrix + sign * mirror


def _header(path: Path, file: IO[str]) -> tuple[str, str, int, list[int], int]:
    """Layout, field, the sign of the mirrored triangle, sizes, and the number of lines read."""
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
    return layout, field, _SIGNS[symmetry], [int(word) for word in words], number


def _positions(path: Path, index: Floats, shape: tuple[int, int]) -> Floats:
    if (bad := first_true(((index < 1) | (index > shape) | (index % 1 != 0)).any(axis=1))) is not None:
        raise InputError(
            f"{path}: entry {bad + 1} is at ({index[bad, 0]:g}, {index[bad, 1]:g}), outside a matrix of "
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
