"""A table as a vector or a matrix, with the ids and coordinates that stand beside its numbers."""

from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Array
from dkf_mpi.errors import InputError
from dkf_mpi.formats.headings import is_identifier
from dkf_mpi.formats.labelled import Axis, Coordinate, Labelled, direction_of
from dkf_mpi.formats.names import REMARK_NAMES, STATION_NAMES, plain
from dkf_mpi.formats.numbers import is_number, parse_number
from dkf_mpi.formats.sheets import Sheet

_FIRST_NAMES = ("", "index", "state", "node", "cell", "input")  # which mean ids only in the first column
_DEVIATIONS = ("sd", "std", "stdev", "stddev", "std_dev", "sigma", "standard_deviation")


def matrix_table(sheet: Sheet) -> Labelled:
    """The header labels the columns, and a column of ids the rows."""
    labels = _label_columns(sheet)
    values = sheet.complete_numbers(skipped=labels)
    rows = _rows(sheet, labels)
    names = [name for at, name in enumerate(sheet.header or []) if at not in labels]
    columns = Axis("columns", None, {"id": np.array(names)}, 1, heading=not labels) if names else Axis("columns")
    return Labelled(values, (rows, columns))


def vector_table(sheet: Sheet, own: str, size: int) -> Labelled:
    """A column of values, which among several is the one named `own`; or else all the numbers, as they stand."""
    if sheet.header and sheet.width == 2 and _is_row(sheet.header):
        sheet = replace(sheet, header=None, first_line=sheet.first_line - 1)
    header = sheet.header or [""] * sheet.width
    names = [plain(name) for name in header]
    count = sum(1 for _ in sheet.rows())
    labels = _label_columns(sheet)
    rest = [at for at in range(sheet.width) if at not in labels]
    placing = {direction: at for at in rest if (direction := direction_of(header[at]))}
    rest = [at for at in rest if at not in placing.values()]
    if not rest and count > 1 and len(placing) > 1:  # as in x,y
        rest = [placing.popitem()[1]]
    if not labels and not placing and len(rest) == 2 and 2 * count != size and own not in names[:1]:
        labels = [rest.pop(is_identifier(header[1]) and not is_identifier(header[0]))]
    values = [at for at in rest if names[at] == own] or rest
    if len(values) > 1 and count > 1:
        values = [at for at in values if not is_identifier(header[at])]
    if len(values) != 1 or (count == 1 and not labels and sheet.width == size > 1):
        return matrix_table(sheet)
    labels += [at for at in rest if at not in values and is_identifier(header[at])]
    if own == "variance" and names[values[0]] in _DEVIATIONS:
        raise InputError(f"{sheet.path}: it holds {header[values[0]]}. Square that, and name the column variance.")

    def column(at: int) -> Array:
        return sheet.complete_numbers(skipped=[other for other in range(sheet.width) if other != at])[:, 0]

    axis = _rows(sheet, labels)._replace(direction=next(iter(placing)) if len(placing) == 1 else None)
    coordinates = {direction: Coordinate(("rows",), column(at)) for direction, at in placing.items()}
    return Labelled(column(values[0]), (axis,), coordinates)


def _label_columns(sheet: Sheet) -> list[int]:
    """The ids first, then whatever else holds no values."""
    if sheet.width == 1:
        return []
    names = [plain(name) for name in sheet.header or []]
    found = [at for spelling in STATION_NAMES for at, name in enumerate(names) if name == spelling]
    corner = len(names) > 2 and not is_number(names[0]) and all(map(is_number, (sheet.header or [])[1:]))
    if (names and names[0] in _FIRST_NAMES) or corner or not sheet.holds_numbers(0):
        found.append(0)
    first = next(sheet.rows())[1] if names else []
    worded = [at for at, cell in enumerate(first) if parse_number(cell, sheet.decimal) is None]
    found += [at for at in worded if not sheet.holds_numbers(at) and (found or names[at] not in REMARK_NAMES)]
    if found:
        found += [at for at, name in enumerate(names) if name in REMARK_NAMES]
    return list(dict.fromkeys(found))


def _is_row(header: list[str]) -> bool:
    """Of a file without a header, a first row such as "west,1.5" is taken for one."""
    return is_number(header[1]) and plain(header[0]) not in (*STATION_NAMES, *_FIRST_NAMES)


def _rows(sheet: Sheet, labels: list[int]) -> Axis:
    """With each column that could hold the ids. One that repeats itself, as a unit does, is the last resort."""
    if not labels:
        return Axis("rows")
    columns = np.array([[cells[at].strip() for at in labels] for _, cells in sheet.rows()]).T
    ids = {str(at): column for at, column in zip(labels, columns, strict=True) if len(set(column)) == len(column)}
    if not ids and (labels[0] == 0 or is_identifier((sheet.header or [])[labels[0]])):
        ids = {"id": columns[0]}
    return Axis("rows", None, ids or None, len(ids))
