"""Which axes of a labelled array are a matrix's rows and columns, and the order of each."""

import math
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Ints, Sparse
from dkf_mpi.case.labels.roster import Roster, counts
from dkf_mpi.errors import InputError
from dkf_mpi.formats.labelled import Labelled, Labels, as_text


class Sides(NamedTuple):
    """The array's axes that make the rows, and those that make the columns."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]


def sides_of(where: str, given: Labelled, rows: Roster, columns: Roster) -> Sides:
    """A vector lies along the side whose items the case has already, such as the states."""
    shape = given.values.shape
    every = tuple(range(len(shape)))
    space = tuple(at for at, axis in enumerate(given.axes) if axis.direction)
    rest = tuple(at for at in every if at not in space)
    # Two axes called y and x may also be the readings' and the states'.
    one_field = math.prod(shape) in (rows.size, columns.size) and min(shape, default=0) > 1
    field = rows is not columns and len(space) > 1 and (len(rest) == 1 or (not rest and one_field))
    if 0 in shape or (len(shape) > 2 and not field):
        raise InputError(f"{where}: expected a matrix, but the shape is {shape}. Give a list of rows.")
    if field or len(shape) < 2:
        along = space if field else every
        across = rest if field else ()
        return Sides(along, across) if rows.size > 0 and columns.size < 0 else Sides(across, along)
    first = given.along(0)
    second = given.along(1)
    turned = rows.claims(second) + columns.claims(first) > rows.claims(first) + columns.claims(second)
    return Sides((1,), (0,)) if turned else Sides((0,), (1,))


def arranged(
    where: str, matrix: Sparse, labels: tuple[Labels, Labels], rosters: tuple[Roster, Roster], defines: bool
) -> Sparse:
    rows, columns = rosters
    if rows is columns:
        down, across = _square_orders(where, *labels, rows, defines)
    else:
        down = rows.order(f"{where}, rows", labels[0], defines)
        across = columns.order(f"{where}, columns", labels[1])
    matrix = matrix if down is None else matrix[down]
    return matrix if across is None else matrix[:, across]


def _square_orders(
    where: str, rows: Labels, columns: Labels, roster: Roster, defines: bool
) -> tuple[Ints | None, Ints | None]:
    """Labels on one side alone hold for both."""
    if rows.size != columns.size:
        return None, None
    down = _own_names(rows)
    across = _own_names(columns)
    if down and across and down != across and sorted(down) == sorted(across) and len(set(down)) == len(down):
        position = {name: at for at, name in enumerate(across)}
        paired = np.array([position[name] for name in down])
        order = roster.order(where, rows, defines)
        return order, paired if order is None else paired[order]
    if down == across or not across or (down and counts(across)):
        order = roster.order(where, rows, defines)
    elif not down or counts(down):
        order = roster.order(where, columns, defines)
    else:
        return roster.order(f"{where}, rows", rows, defines), roster.order(f"{where}, columns", columns)
    return order, order


def _own_names(labels: Labels) -> list[str] | None:
    return labels.ids() or (as_text(labels.places(list(labels.coordinates)[:1])[:, 0]) if labels.coordinates else None)
