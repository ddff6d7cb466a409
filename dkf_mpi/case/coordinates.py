"""Tables of places: an id, and x[,y[,z]] or lon,lat. Columns go by their names."""

from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, dense, first_true
from dkf_mpi.case.degrees import is_unplaced, read_degrees
from dkf_mpi.case.sites import in_order_warning, load_places
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.formats.bulk import read_columns
from dkf_mpi.formats.headings import axis_columns, is_height, is_identifier, paired_columns
from dkf_mpi.formats.names import AXIS_NAMES, REMARK_NAMES, STATION_NAMES, plain
from dkf_mpi.formats.numbers import is_number, parse_number
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.geometry import Points, on_globe


class Places(NamedTuple):
    points: Points
    ids: list[str] | None = None
    variance: Floats | None = None  # from a column of that name, with NaN where it is empty
    named_axes: int | None = None  # how many of the first coordinates are called x, y or z
    sites: list[str] | None = None  # each sensor's station, if some station has several
    fields: list[str] | None = None  # what each reads, from a column named field

    @property
    def in_named_axes(self) -> Points:
        """Without further columns, such as a height beside x and y."""
        return Points(self.points.coordinates[:, :2]) if self.named_axes == 2 and not self.points.globe else self.points


class PlaceTable(NamedTuple):
    """A table's rows, whose coordinates may still have gaps."""

    sheet: Sheet
    columns: list[int]  # of the coordinates
    id_column: int | None
    lines: Ints
    places: Places

    def require_placed(self, rows: Ints) -> None:
        if (at := first_true(np.isnan(self.places.points.coordinates[rows]).any(axis=1))) is not None:
            line = self.lines[rows[at]]
            cells = next(cells for number, cells in self.sheet.rows() if number == line)
            column = next(column for column in self.columns if is_unplaced(cells[column]))
            raise InputError(f"{self.sheet.place(line, column)}: a number is missing or NaN. Fill it in.")


def read_places(sources: Sources, key: str, value: object, beside_axes: bool = True) -> Places:
    """Arrays hold the coordinates alone. Without `beside_axes`, a table's x and y are joined only by a height."""
    loaded = load_places(sources, key, value)
    name = sources.name(key, value)
    if isinstance(loaded, Sheet):
        table = read_place_table(loaded, name, sources.warnings, beside_axes)
        table.require_placed(np.arange(len(table.lines)))
        places = table.places
    else:
        array = np.asarray(dense(loaded), float)
        if not array.size:
            raise InputError(f"{name}: it is empty. Give a row for each place.")
        places = Places(Points(array.reshape(len(np.atleast_1d(array)), -1)))
    if (bad := first_true(~np.isfinite(places.points.coordinates).all(axis=1))) is not None:
        raise InputError(f"{name}: the place in row {bad} is not finite. Correct it.")
    sources.digests[key] = digest(places.points.coordinates)
    return places


def read_place_table(sheet: Sheet, name: str, warnings: list[str], beside_axes: bool = True) -> PlaceTable:
    if sheet.header is None:
        raise InputError(f"{name}: the header is missing. Start with a line such as id,x,y or id,lon,lat.")
    header = sheet.header
    names = [plain(heading) for heading in header]
    axes, globe = named_axes(sheet, name, warnings)
    variance = [names.index("variance")] if "variance" in names else []
    field = [names.index("field")] if "field" in names[1:] else []
    ids = [names.index(known) for known in STATION_NAMES if known in names][:1]
    if (not ids or names[ids[0]] in STATION_NAMES[-2:]) and 0 not in axes + variance and names[0] not in AXIS_NAMES:
        ids = [0]
    others = [] if globe else _further_columns(sheet, ids + axes + variance, len(axes))
    if len(axes) > 1 and not beside_axes:
        heights = [at for at in others if is_height(header[at]) and len(axes) == 2][:1]
        if len(axes) == 2 and len(others) == 1 and not heights:
            warnings.append(f"{name}: the column {header[others[0]]} is not used. If it is a coordinate, name it z.")
        others = heights
    columns = sorted(axes + others) if others and len(axes) < 2 else axes + others
    if not columns:
        raise InputError(f"{name}: no column holds coordinates. Name them x, y and z, or lon and lat.")
    if others and len(axes) < 2:
        warnings.append(in_order_warning(name, [header[at] for at in columns]))
    table = read_columns(sheet, ids + field, variance if globe else columns + variance, ())
    places = Places(
        on_globe(*read_degrees(sheet, axes)) if globe else Points(table.numbers[:, : len(columns)]),
        [table.words[0].cells[code] for code in table.words[0].codes] if ids else None,
        table.numbers[:, -1] if variance else None,
        len(axes) if columns[: len(axes)] == axes and not globe else None,
        fields=[table.words[-1].cells[code] for code in table.words[-1].codes] if field else None,
    )
    return PlaceTable(sheet, columns, ids[0] if ids else None, table.lines, places)


def named_axes(sheet: Sheet, name: str, warnings: list[str]) -> tuple[list[int], bool]:
    """The columns that are called coordinates, in the axes' order, and whether they are degrees."""
    header = sheet.header or []
    lon, lat, x, y, z = (axis_columns(header, axis) for axis in ("lon", "lat", "x", "y", "z"))

    def bare(columns: list[int]) -> list[int]:
        return [at for at in columns if plain(header[at]) in AXIS_NAMES]

    if lon and lat and not bare(lon + lat) and bare(x) and bare(y):
        if _same_columns(sheet, x[:1] + y[:1], lon[:1] + lat[:1]):
            return lon[:1] + lat[:1], True
        warnings.append(
            f"{name}: x and y are taken as the coordinates, and {header[lon[0]]} and {header[lat[0]]} are not. "
            "To use those, name them lon and lat."
        )
    elif len(lon) == len(lat) == 1:
        return lon + lat, True
    elif bare(lon + lat) or (lon and lat) or ((lon or lat) and not x):
        found = ", ".join(header[at] for at in lon + lat)
        raise InputError(
            f"{name}: of longitude and latitude it has {found}. On the globe the columns are id,lon,lat, "
            "in decimal degrees: give one of each that name."
        )
    if len(x) == len(y) == 1 and not bare(x + y):
        return x + y + z[:1], False
    if not bare(x + y) and (pair := paired_columns(header)):
        return pair
    return bare(x + y + z), False


def _same_columns(sheet: Sheet, these: list[int], those: list[int]) -> bool:
    first = next(sheet.rows())[1]
    one, other = (np.array([parse_number(first[at], sheet.decimal) for at in each], float) for each in (these, those))
    return bool(np.allclose(one, other, 0, 1e-3))


def _further_columns(sheet: Sheet, taken: list[int], axes: int) -> list[int]:
    """The other columns of numbers. Beside named axes, one with gaps or words is plainly no coordinate."""
    header = sheet.header or []
    found = [
        at
        for at, heading in enumerate(header)
        if at not in taken
        and plain(heading) not in ("", *REMARK_NAMES)
        and (axes > 1 or not is_identifier(heading))
        and sheet.holds_numbers(at)
    ]
    if not axes or not found:
        return found
    columns = read_columns(sheet, found, [], ()).words
    return [at for at, column in zip(found, columns, strict=True) if all(map(is_number, column.cells))]
