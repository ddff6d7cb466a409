"""A table's longitudes and latitudes, in whichever way it spells them."""

import re

import numpy as np

from dkf_mpi.arrays import Floats, first_true
from dkf_mpi.errors import InputError
from dkf_mpi.formats.bulk import Words, read_columns
from dkf_mpi.formats.headings import angle_parts, axes_in, counts_backwards, in_radians, words
from dkf_mpi.formats.numbers import parse_degrees
from dkf_mpi.formats.sheets import Sheet

_AXES = (("lon", "EW", 720), ("lat", "NS", 90))  # each with its hemispheres, the positive first, and its limit
_FILL = re.compile(r"-?9{3,}([.,][09]*)?")


def is_unplaced(cell: str) -> bool:
    """Agencies leave an unknown coordinate empty, or write a word or -999."""
    return not any(map(str.isdigit, cell)) or bool(_FILL.fullmatch(cell.strip()))


def are_decimal(sheet: Sheet, columns: list[int]) -> bool:
    """Whether plain numbers in the columns of longitude and latitude are all that there is to them."""
    header = sheet.header or []
    return not any(
        counts_backwards(header[at])
        or in_radians(header[at])
        or set(angle_parts(header, axis)) - set(columns)
        or _hemisphere_column(sheet, at, axis, sides) is not None
        for at, (axis, sides, _) in zip(columns, _AXES, strict=True)
    )


def read_degrees(sheet: Sheet, columns: list[int]) -> list[Floats]:
    """From the columns of longitude and latitude, with any that hold their minutes, seconds or hemispheres."""
    header = sheet.header or []
    letters = [_hemisphere_column(sheet, at, axis, sides) for at, (axis, sides, _) in zip(columns, _AXES, strict=True)]
    parts = [[at for at in angle_parts(header, axis) if at not in columns] for axis, _, _ in _AXES]
    needed = [*columns, *(at for at in letters if at is not None), *parts[0], *parts[1]]
    table = read_columns(sheet, needed, [], ())
    cells = dict(zip(needed, table.words, strict=True))
    degrees = []
    for at, letter, fractions, (_, sides, limit) in zip(columns, letters, parts, _AXES, strict=True):
        values = _angles(cells[at], sheet.decimal, sides)
        if np.all(values[np.isfinite(values)] % 1 == 0):  # decimal degrees hold their minutes already
            for power, part in enumerate(fractions, 1):
                values = values + np.copysign(_angles(cells[part], sheet.decimal, sides) / 60**power, values)
        if letter is not None:
            backwards = np.array([cell[:1].upper() == sides[1] for cell in cells[letter].cells])[cells[letter].codes]
            values = np.where(backwards, -np.abs(values), values)
        elif counts_backwards(header[at]):
            lettered = np.array([bool(set(sides) & set(cell.upper())) for cell in cells[at].cells])[cells[at].codes]
            values = np.where(lettered, values, -values)
        if in_radians(header[at]):
            values = np.degrees(values)
        if (row := first_true(np.abs(values) > limit)) is not None:
            fault = f"{sheet.place(table.lines[row], at)}: {cells[at].cells[cells[at].codes[row]]!r:.40}"
            if np.isinf(values[row]):
                raise InputError(f"{fault} is not a finite number, nor an angle such as 50°30'N. Correct it.")
            raise InputError(
                f"{fault}: a latitude lies beyond ±90, or a longitude beyond any turn. Are lon and lat swapped? "
                "Give decimal degrees."
            )
        degrees.append(values)
    return degrees


def _angles(column: Words, decimal: str, sides: str) -> Floats:
    """NaN where the place is unknown, and infinity for what is no angle."""
    parsed = [np.nan if is_unplaced(cell) else parse_degrees(cell, decimal, sides) for cell in column.cells]
    return np.array([np.inf if value is None else value for value in parsed])[column.codes]


def _hemisphere_column(sheet: Sheet, beside: int, axis: str, sides: str) -> int | None:
    """One that is named for it and holds its letters. A wind's direction has those letters too."""
    first = next(sheet.rows())[1]
    spellings = {"N": "north", "S": "south", "E": "east", "W": "west"}
    for at, heading in enumerate(sheet.header or []):
        said = "".join(words(heading))
        named = axes_in(heading) == [axis] or sorted(said.upper()) == sorted(sides) or said.startswith("hemi")
        cell = first[at].strip().casefold()
        if (named or (not said and at == beside + 1)) and any(cell in (s.lower(), spellings[s]) for s in sides):
            return at
    return None
