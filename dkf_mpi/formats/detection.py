"""Files of numbers, told apart by their content."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.formats.apart import damaged, read_apart
from dkf_mpi.formats.containers import read_hdf5, read_hdf5_part, read_matlab, sound
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.limits import require_shape, require_unpacked
from dkf_mpi.formats.market import read_market, read_market_part
from dkf_mpi.formats.meshes import StoredMesh, read_mesh_file
from dkf_mpi.formats.names import choose_name
from dkf_mpi.formats.netcdf import CLASSIC, read_classic
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.parts import MatrixPart, Part
from dkf_mpi.formats.petsc import petsc_integer, read_petsc, read_petsc_part
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.formats.spreadsheets import is_workbook, sheet_as_text
from dkf_mpi.formats.text import open_binary, open_text

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_numbers(
    path: Path, options: TableOptions, wanted: Sequence[str], places: bool = False
) -> Array | Sparse | Sheet | Labelled:
    """An array, a sparse matrix, or a table whose columns the caller interprets.

    Of a file with several arrays, it takes the first of the wanted names that is there. With `places`, a netCDF
    file gives the coordinates that it describes.
    """
    with open_binary(path) as file:
        start = file.read(520)
    try:
        if start.startswith(b"\x93NUMPY"):
            return np.load(path, mmap_mode="r")
        if is_workbook(path, start):
            return Sheet.open(path, options, read_apart(sheet_as_text, path, wanted))
        if start.startswith(CLASSIC):
            return read_apart(read_classic, path, wanted, places)
        if start.startswith(b"PK\x03\x04"):
            return _read_npz(path, wanted)
        if _HDF5 in (start[:8], start[512:]):  # MATLAB 7.3 puts its own header first
            return read_apart(read_hdf5, path, wanted, places)
        if start.startswith(b"MATLAB 5"):
            return read_apart(read_matlab, path, wanted)
        if (integer := petsc_integer(start)) is not None:
            return read_petsc(path, integer)
    except (InputError, ImportError):
        raise
    except Exception as error:  # zipfile and NumPy fail in a dozen ways
        raise damaged(path, error) from None
    market = _is_market(path)
    if not market and path.suffix == ".mtx":
        raise InputError(f"{path}, line 1: the %%MatrixMarket line is missing. Is the file truncated?")
    return read_market(path) if market else Sheet.open(path, options)


def read_part(path: Path, wanted: Sequence[str], part: Part) -> Array | MatrixPart | None:
    """A run of an array's rows, or some of a sparse matrix's entries. None for a format that is read whole."""
    with open_binary(path) as file:
        start = file.read(520)
    try:
        if start.startswith(b"\x93NUMPY"):
            array = np.load(path, mmap_mode="r")
            return np.array(array[part.of(len(array))]) if array.ndim in (1, 2) else None
        if _HDF5 in (start[:8], start[512:]):
            found = read_apart(read_hdf5_part, path, wanted, part)
            if not isinstance(found, tuple):
                return found
            return MatrixPart(found[0], len(found[1].values), lambda before, total: found[1])
        if (integer := petsc_integer(start)) is not None:
            return read_petsc_part(path, integer, part)
    except (InputError, ImportError):
        raise
    except Exception as error:  # as above
        raise damaged(path, error) from None
    return read_market_part(path, part) if start.lstrip().startswith(b"%") and _is_market(path) else None


def is_table(path: Path) -> bool:
    """Whether `read_numbers` would take it for delimited text."""
    with open_binary(path) as file:
        return b"\0" not in file.read(520) and path.suffix != ".mtx" and not _is_market(path)


def _is_market(path: Path) -> bool:
    with open_text(path) as text:
        return text.read(200).lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))


def read_stored_mesh(path: Path) -> StoredMesh:
    with open_binary(path):  # for its message on a file that cannot be opened
        return read_apart(read_mesh_file, path)


def _read_npz(path: Path, wanted: Sequence[str]) -> Array | Sparse:
    with np.load(path) as archive:
        require_unpacked(str(path), sum(entry.file_size for entry in archive.zip.infolist()), 16)
        if "format" not in archive.files:
            return archive[choose_name(path, archive.files, wanted)]
        require_shape(str(path), tuple(archive["shape"]))
    return sound(sp.load_npz(path))
