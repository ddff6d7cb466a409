"""An ensemble file as members × variables."""

import numpy as np

from dkf_mpi.arrays import Array, dense
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import REMARK_NAMES, plain
from dkf_mpi.formats.netcdf import Labelled
from dkf_mpi.formats.sheets import Sheet

_MEMBER_NAMES = ("member", "members", "mem", "ens", "ensemble", "realization", "realisation", "number", "sample")


def read_members(sources: Sources, key: str, value: object) -> Array:
    """Further axes are flattened in C order."""
    loaded = sources.load_labelled(key, value)
    if isinstance(loaded, Sheet):
        members = _from_table(loaded)
    elif isinstance(loaded, Labelled):
        named = [at for at, axis in enumerate(loaded.axes) if plain(axis) in _MEMBER_NAMES]
        members = np.moveaxis(loaded.values, named[0], 0) if named else loaded.values
    else:
        members = dense(loaded)
    if members.ndim < 2 or not members.size:
        name = sources.name(key, value)
        raise InputError(f"{name}: the shape is {members.shape}. Give a row a member and a column a variable.")
    return members.reshape(len(members), -1)


def _from_table(sheet: Sheet) -> Array:
    """Without the columns that label the members, or a row that numbers the variables."""
    labels = ("id", "index", *_MEMBER_NAMES, *REMARK_NAMES)
    names = [plain(name) or ("unnamed" if at else "index") for at, name in enumerate(sheet.header or [])]
    members = sheet.complete_numbers(skipped=[at for at, name in enumerate(names) if name in labels])
    if sheet.header is None and _counts(members[0]):
        members = members[1:]
    return members[:, 1:] if members.shape[1] == sheet.width and _counts(members[:, 0]) else members


def _counts(numbers: Array) -> bool:
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))
