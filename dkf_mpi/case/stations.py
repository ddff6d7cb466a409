"""From a table of stations, as it was published, to the sensors that the readings name."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, listing
from dkf_mpi.case.coordinates import Places, PlaceTable, read_place_table, read_places
from dkf_mpi.case.keys.schema import Observations
from dkf_mpi.case.readings.layout import named_columns
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.sites import load_places
from dkf_mpi.case.sources import Sources, digest, is_path
from dkf_mpi.errors import InputError
from dkf_mpi.formats.bulk import Words, read_ids
from dkf_mpi.formats.headings import IdColumn, is_identifier, is_instrument, station_columns
from dkf_mpi.formats.names import folded, plain, positions
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.models.geometry import Points

_KEY = "observations.stations"
_SAME_SITE_KM = 1.0  # agencies round a place differently from year to year
_SAME_SITE_SHARE = 1e-3  # of the network's extent, for plain coordinates


class _Sensor(NamedTuple):
    name: str
    site: str
    rows: Ints  # of the table


@dataclass(frozen=True)
class Stations:
    name: str
    places: Places  # a row of the table each
    table: PlaceTable | None = None
    #: by heading, the columns that could name the stations, the likeliest first
    labels: dict[str, Words] = field(default_factory=dict)
    holds_readings: bool = False

    @property
    def known(self) -> dict[str, list[str]]:
        """The names that readings may use."""
        if self.table is None:
            return {"id": self.places.ids} if self.places.ids else {}
        return {heading: column.cells for heading, column in self.labels.items()}


def read_stations(sources: Sources, section: Observations) -> Stations | None:
    if section.stations is None:
        return None
    name = sources.name(_KEY, section.stations)
    sheet = load_places(sources, _KEY, section.stations)
    if not isinstance(sheet, Sheet):
        return Stations(name, read_places(sources, _KEY, section.stations))
    table = read_place_table(sheet, name, sources.warnings)
    if section.values is None:
        return Stations(name, table.places, table)
    both = section.stations, section.values
    one_file = all(map(is_path, both)) and sources.path(both[0]).resolve() == sources.path(both[1]).resolve()
    # The table that stands for a netCDF file is no file, and holds no readings.
    one_file = (
        one_file and sheet.path.is_file() if is_path(both[0]) else both[0] is both[1] and hasattr(both[0], "columns")
    )
    if one_file and section.station_column:
        (at,) = named_columns(sheet, "station_column", [section.station_column])
        named = [IdColumn((sheet.header or [])[at], (at,))]
    else:
        named = station_columns(sheet.header or [])
    columns = named if one_file and named else _id_candidates(table, named)
    labels = dict(zip((column.heading for column in columns), read_ids(sheet, columns), strict=True))
    fixed = [heading for heading, column in labels.items() if _stays_put(column, table.places.points)]
    if one_file:
        repeating = [heading for heading in fixed if len(labels[heading].cells) < len(table.lines)]
        kept = (repeating or fixed or list(labels))[:1]
    else:
        kept = [c.heading for c in columns if c.heading in fixed or c in named or c.parts == (table.id_column,)]
    return Stations(name, table.places, table, {heading: labels[heading] for heading in kept}, one_file)


def _id_candidates(table: PlaceTable, named: list[IdColumn]) -> list[IdColumn]:
    header = table.sheet.header or []
    axes = table.columns[: table.places.named_axes or None]
    rest = [at for at, heading in enumerate(header) if at not in axes and plain(heading) != "variance"]
    rest.sort(key=lambda at: not is_identifier(header[at]))
    columns = named + [IdColumn(header[at], (at,)) for at in rest]
    columns.sort(key=lambda column: column.parts != (table.id_column,))
    return list({column.heading: column for column in columns}.values())


def _tolerance(points: Points) -> float:
    extent = np.fmax.reduce(points.coordinates) - np.fmin.reduce(points.coordinates)
    return _SAME_SITE_KM if points.globe else _SAME_SITE_SHARE * float(np.linalg.norm(extent))


def _stays_put(column: Words, points: Points) -> bool:
    """Whether each name in the column has one place."""
    rows = np.flatnonzero(~np.isnan(points.coordinates).any(axis=1) & np.array(column.cells, bool)[column.codes])
    _, first, group = np.unique(column.codes[rows], return_index=True, return_inverse=True)
    places = points.coordinates[rows]
    return bool(len(rows)) and not np.any(np.linalg.norm(places - places[first][group], axis=1) > _tolerance(points))


def sensors_of(sources: Sources, stations: Stations | None, readings: Series | None) -> Places | None:
    """A sensor for each station, however often it is listed, or for each of its instruments.

    Where the readings name no station, each row is a sensor.
    """
    if stations is None or stations.table is None:
        return stations.places if stations else None
    places = stations.places
    column = None if readings is None else _naming_column(stations, readings, sources.warnings)
    if readings is None or column is None:
        stations.table.require_placed(np.arange(len(stations.table.lines)))
    else:
        places = _gathered(stations, _sensors(stations, column, readings, sources.warnings), sources.warnings)
    sources.digests[_KEY] = digest(places.points.coordinates)
    return places


def _naming_column(stations: Stations, readings: Series, warnings: list[str]) -> Words | None:
    """The column in which most of the readings' names are found; at a tie, one that has the same heading."""
    if not readings.columns or not stations.labels:
        return None
    names = readings.sites
    found = {heading: np.array(positions(names, cells)) for heading, cells in stations.known.items()}
    counts = {heading: int(np.sum(at >= 0)) for heading, at in found.items()}
    best = [heading for heading, count in counts.items() if count == max(counts.values())]
    same = [heading for heading in best if plain(heading) == plain(readings.station_heading or "")]
    chosen = (same or best)[0]
    if not counts[chosen] or (stations.places.ids is None and counts[chosen] < len(names) and readings.ordered):
        return None

    def rows(heading: str) -> Ints:
        return np.unique(stations.labels[heading].codes, return_index=True)[1][found[heading]]

    rivals = [heading for heading in best if counts[heading] == len(names) and (rows(heading) != rows(chosen)).any()]
    if rivals and not same:
        warnings.append(
            f"{stations.name}: the readings' names are found in both {chosen} and {rivals[0]}, and {chosen} is taken. "
            "Remove the column that does not name them."
        )
    return stations.labels[chosen]


def _sensors(stations: Stations, column: Words, readings: Series, warnings: list[str]) -> list[_Sensor]:
    assert stations.table is not None and readings.columns is not None
    ids, site = np.unique([folded(cell) for cell in column.cells], return_inverse=True)
    order = np.argsort(site[column.codes], kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(site[column.codes][order])) + 1)
    read: dict[int, list[int]] = {}
    for at, found in enumerate(positions(readings.sites, ids.tolist())):
        read.setdefault(found, []).append(at)
    placed = ~np.isnan(stations.places.points.coordinates.sum(axis=1))
    listed = _instruments(stations.table.sheet) if readings.instruments and not stations.holds_readings else None
    sensors = []
    unused = []
    # A table of readings has no order of stations.
    for number in range(len(groups)) if stations.holds_readings else np.argsort([rows[0] for rows in groups]):
        rows = groups[number]
        name = column.cells[column.codes[rows[0]]]
        if number not in read and not (placed[rows].any() and (name or len(rows) == 1)):
            unused.append(name or f"line {stations.table.lines[rows[0]]}")
            continue
        rows = rows[placed[rows]] if placed[rows].any() else rows
        stations.table.require_placed(rows)
        own = [at for at in read.get(number, []) if readings.instruments and readings.instruments[at].name]
        for at in own:
            assert readings.instruments is not None
            mine = listed.codes[rows] == positions([readings.instruments[at].name], listed.cells)[0] if listed else []
            sensors.append(_Sensor(readings.columns[at], name, rows[mine] if np.any(mine) else rows))
        if not own:
            sensors.append(_Sensor(name, name, rows))
    if unused:
        warnings.append(f"{stations.name}: {listing(np.array(unused))} lack a place or an id, and are left out")
    return sensors


def _instruments(sheet: Sheet) -> Words | None:
    columns = [IdColumn(heading, (at,)) for at, heading in enumerate(sheet.header or []) if is_instrument(heading)]
    return read_ids(sheet, columns[-1:])[0] if columns else None


def _gathered(stations: Stations, sensors: list[_Sensor], warnings: list[str]) -> Places:
    """The rows of one sensor must agree."""
    assert stations.table is not None
    lines = stations.table.lines
    places = stations.places
    first = [sensor.rows[0] for sensor in sensors]
    coordinates = places.points.coordinates[first]
    variance = None if places.variance is None else places.variance[first]
    tolerance = _tolerance(places.points)
    # Columns beside x and y are no part of the place, and in a table of readings they vary.
    axes = places.in_named_axes.coordinates.shape[1] if (places.named_axes or 0) < 3 else 3
    if stations.holds_readings and places.named_axes:
        axes = places.named_axes
        coordinates = coordinates[:, :axes]
    blurred = []
    for at, (name, _, rows) in enumerate(sensors):
        if len(rows) == 1:
            continue
        given = places.points.coordinates[rows, :axes]
        if (distance := np.linalg.norm(given - given[0], axis=1)).max() > tolerance:
            raise InputError(
                f"{stations.name}: the station {name!r} is at one place in line {lines[rows[0]]}, and at another in "
                f"line {lines[rows[distance.argmax()]]}. Correct it, or give each place its own id."
            )
        if distance.any():
            blurred.append(name)
            distinct, counts = np.unique(given, axis=0, return_counts=True)
            coordinates[at, :axes] = distinct[counts.argmax()]
        if places.variance is not None and variance is not None:
            variance[at] = _one_variance(stations.name, name, places.variance[rows])
    if blurred:
        warnings.append(
            f"{stations.name}: the places of {listing(np.array(blurred))} vary a little; the commonest serve"
        )
    names = [sensor.name for sensor in sensors]
    sites = [sensor.site for sensor in sensors]
    points = Points(coordinates, places.points.globe)
    fields = places.fields and [_one_field(sensor, places.fields) for sensor in sensors]
    return Places(points, names, variance, places.named_axes, None if sites == names else sites, fields)


def _one_field(sensor: _Sensor, fields: list[str]) -> str:
    """A mixture is spelt so that it names no field, since the column may mean something else in this case."""
    return " and ".join(sorted({fields[row] for row in sensor.rows}))


def _one_variance(table: str, station: str, given: Floats) -> float:
    distinct = np.unique(given[~np.isnan(given)])
    if len(distinct) > 1:
        raise InputError(f"{table}: the station {station!r} has the variances {listing(distinct)}. Give it one.")
    return distinct[0] if len(distinct) else np.nan
