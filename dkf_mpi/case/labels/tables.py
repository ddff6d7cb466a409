"""A table as a vector or a matrix, with the ids and coordinates that stand beside its numbers."""

from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.formats.labelled import Axis, Coordinate, Labelled, direction_of
from dkf_mpi.formats.names import REMARK_NAMES, STATION_NAMES, plain
from dkf_mpi.formats.numbers import is_number
from dkf_mpi.formats.sheets import Sheet

_FIRST_NAMES = ("", "index", "state", "node", "cell", "input")  # which mean ids only in the first column


def matrix_table(sheet: Sheet) -> Labelled:
    """The header labels the columns, and a column of ids the rows."""
    labels = _label_columns(sheet)
    values = sheet.complete_numbers(skipped=labels)
    rows = _axis("rows", _cells(sheet, labels[0]) if labels else None)
    names = [name for at, name in enumerate(sheet.header or []) if at not in labels]
    return Labelled(values, (rows, _axis("columns", np.array(names) if names else None, heading=not labels)))


def vector_table(sheet: Sheet, own: str, size: int) -> Labelled:
    """A column of values, which among several is the one named `own`; or else all the numbers, as they stand."""
    if sheet.header and sheet.width == 2 and _is_row(sheet.header):
        sheet = replace(sheet, header=None, first_line=sheet.first_line - 1)
    names = [plain(name) for name in sheet.header or [""] * sheet.width]
    count = sum(1 for _ in sheet.rows())
    labels = _label_columns(sheet)
    rest = [at for at in range(sheet.width) if at not in labels]
    placing = {direction: at for at in rest if (direction := direction_of(names[at]))}
    rest = [at for at in rest if at not in placing.values()]
    if not rest and count > 1 and len(placing) > 1:  # as in x,y
        rest = [placing.popitem()[1]]
    if not labels and not placing and len(rest) == 2 and 2 * count != size and own not in names[:1]:
        labels = [rest.pop(0)]
    rest = [at for at in rest if names[at] == own] or rest
    if len(rest) != 1 or (count == 1 and not labels and sheet.width == size > 1):
        return matrix_table(sheet)

    def column(at: int) -> Array:
        return sheet.complete_numbers(skipped=[other for other in range(sheet.width) if other != at])[:, 0]

    axis = _axis("rows", _cells(sheet, labels[0]) if labels else None)
    axis = axis._replace(direction=next(iter(placing)) if len(placing) == 1 else None)
    coordinates = {direction: Coordinate(("rows",), column(at)) for direction, at in placing.items()}
    return Labelled(column(rest[0]), (axis,), coordinates)


def _label_columns(sheet: Sheet) -> list[int]:
    """The ids first, then whatever else holds no values."""
    if sheet.width == 1:
        return []
    names = [plain(name) for name in sheet.header or []]
    found = [at for spelling in STATION_NAMES for at, name in enumerate(names) if name == spelling]
    if (names and names[0] in _FIRST_NAMES) or not sheet.holds_numbers(0):
        found.append(0)
    if found:
        found += [at for at, name in enumerate(names) if name in REMARK_NAMES]
    return list(dict.fromkeys(found))


def _is_row(header: list[str]) -> bool:
    """Of a file without a header, a first row such as "west,1.5" is taken for one."""
    return is_number(header[1]) and plain(header[0]) not in (*STATION_NAMES, *_FIRST_NAMES)


def _cells(sheet: Sheet, column: int) -> Array:
    return np.array([cells[column].strip() for _, cells in sheet.rows()])


def _axis(name: str, ids: Array | None, heading: bool = False) -> Axis:
    return Axis(name) if ids is None else Axis(name, None, {"id": ids}, 1, heading)
