"""Files of numbers, told apart by their content."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.case.limits import require_shape
from dkf_mpi.case.market import read_market
from dkf_mpi.case.schema import Tables
from dkf_mpi.case.sheets import Sheet
from dkf_mpi.case.text import open_binary, open_text
from dkf_mpi.errors import InputError

_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    KeyError,
    MemoryError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def read_numbers(path: Path, options: Tables) -> Array | Sparse | Sheet:
    """An array, a sparse matrix, or a table whose columns the caller interprets."""
    with open_binary(path) as file:
        start = file.read(8)
    if start.startswith((b"\x93NUMPY", b"PK")):
        try:
            return _read_npz(path) if start.startswith(b"PK") else np.load(path, mmap_mode="r")
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path}: truncated, damaged or not numbers ({error}). Save it again.") from None
    with open_text(path) as text:
        market = text.read(200).lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))
    if not market and path.suffix == ".mtx":
        raise InputError(f"{path}, line 1: the %%MatrixMarket line is missing. Is the file truncated?")
    return read_market(path) if market else Sheet.open(path, options)


def _read_npz(path: Path) -> Array | Sparse:
    with np.load(path) as archive:
        if len(archive.files) == 1:
            return archive[archive.files[0]]
        if "format" not in archive.files:
            raise InputError(f"{path}: it holds the arrays {', '.join(archive.files)}. Save one to a file.")
        require_shape(str(path), tuple(archive["shape"]))
    matrix = sp.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # loading does not check the indices, and bad ones corrupt memory
    return matrix
