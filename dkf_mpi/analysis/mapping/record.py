"""The readings behind a map, as one table with the stations' places. What a file leaves open is guessed, and said."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dkf_mpi.analysis.mapping.canvas import Canvas
from dkf_mpi.arrays import Flags, Floats, Ints, listing
from dkf_mpi.case.coordinates import Places, read_places
from dkf_mpi.case.document import Document, parse_override
from dkf_mpi.case.keys.schema import Columns, Settings
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.network import read_network
from dkf_mpi.case.readings.arrays import column_labels
from dkf_mpi.case.readings.quality import silent_sensors
from dkf_mpi.case.readings.record import matched_values, read_values
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.stations import read_stations, sensors_of
from dkf_mpi.errors import InputError, Unsettled
from dkf_mpi.formats.labelled import Labelled
from dkf_mpi.formats.names import positions
from dkf_mpi.formats.times import Times
from dkf_mpi.models.geometry import Points, on_globe
from dkf_mpi.parallel.team import Team

_SETTABLE = {f"observations.{key}" for key in (*Columns.model_fields, "missing", "genuine")}
_FEWEST_PLACES = 3
_APART = 1e-7  # of the network's extent, by which stations at one place are told apart
_LEAP = 10.0  # times the range of the other readings, by which a spike stands off them
_FEWEST_FOR_SPIKES = 10  # different values
_STUCK = 20  # equal readings


class Wanted(NamedTuple):
    """The places of --at."""

    ids: list[str]
    places: Floats
    stations: Ints  # the record's station that each one is, or -1


@dataclass(frozen=True)
class Record:
    """Only stations that have readings are in it."""

    name: str
    values: Floats  # steps × stations
    times: Times
    places: Floats
    globe: bool
    ids: list[str] | None
    canvas: Canvas | None = None  # of gridded readings
    cells: Ints | None = None  # each station's, among those
    wanted: Wanted | None = None
    genuine: Sequence[float] = ()

    @cached_property
    def geometry(self) -> Points:
        return self.as_points(self.places)

    @cached_property
    def floor(self) -> float:
        """A quantity that is never read below zero is not mapped below it."""
        return 0.0 if np.nanmin(self.values) >= 0 else -np.inf

    def as_points(self, places: Floats) -> Points:
        return on_globe(*places.T) if self.globe else Points(places)

    def only(self, kept: Flags) -> "Record":
        ids = self.ids and np.array(self.ids)[kept].tolist()
        cells = None if self.cells is None else self.cells[kept]
        return replace(self, values=self.values[:, kept], places=self.places[kept], ids=ids, cells=cells)

    def place(self, step: int, station: int) -> str:
        where = self.ids[station] if self.ids else str(self.places[station].tolist())
        return f"{self.times.shown(self.times.values[step])} at {where}"


def read_record(team: Team, readings: str, stations: str | None, at: str | None, overrides: Sequence[str]) -> Record:
    """Collective."""
    for key, _ in map(parse_override, overrides):
        if key.lower() not in _SETTABLE and not key.lower().startswith(("tables.", "observations.where.")):
            raise InputError(
                f"--set {key}: map takes only the keys that say how to read its files. To change the model, edit the "
                "case.toml that it writes, and run that."
            )
    observations = {"values": readings, "stations": stations or readings}
    unused = {"model": {"F": 1.0}, "process_noise": {"variance": 1.0}, "initial": {"variance": 1.0}}
    document = replace(Document.read(unused | {"observations": observations}, overrides), name="--set")
    return team.on_leader(lambda: _with_guesses(team, document, stations is not None, at))


def _with_guesses(team: Team, document: Document, listed: bool, at: str | None) -> Record:
    while True:
        settings = document.settings()
        sources = Sources(Path(), settings.tables)
        try:
            record = _read(sources, settings, listed, at)
        except Unsettled as error:
            if error.guess is None:
                raise
            guess = [*settings.observations.missing, *error.guess] if isinstance(error.guess, list) else error.guess
            document = document.setting(error.key, guess)
            other = "observations.genuine" if isinstance(guess, list) else error.key
            team.warn(f"{error.fact}, so {error.key} = {guess!r} is assumed. If that is wrong, --set {other}=…")
        else:
            team.warn(*sources.warnings)
            return record


def _read(sources: Sources, settings: Settings, listed: bool, at: str | None) -> Record:
    gridded = None if listed else _gridded(sources, settings)
    everything = gridded or _of_stations(sources, settings, listed)
    record = replace(everything, values=_without_spikes(everything, sources.warnings))
    heard = np.sum(~np.isnan(record.values), axis=0) > 0
    if not heard.all() and record.ids:
        silent = np.array(record.ids)[~heard]
        sources.warnings.append(
            f"{record.name}: {len(silent)} of {len(heard)} stations have no data: {listing(silent)}"
        )
    record = record.only(heard)
    _require_mappable(record, sources.warnings)
    record = replace(record, places=_told_apart(record.places), genuine=settings.observations.genuine)
    return record if at is None else replace(record, wanted=_wanted(sources, at, record))


def _gridded(sources: Sources, settings: Settings) -> Record | None:
    given = sources.load_labelled("observations.values", settings.observations.values)
    found = Canvas.of(column_labels(given, None)) if isinstance(given, Labelled) else None
    if found is None:
        return None
    canvas, entries = found
    if not np.isfinite(canvas.places).all():
        raise InputError(f"{settings.observations.values}: some cells have no coordinates. Cut them off.")
    series = read_values(Team.alone(), sources, settings, {})
    assert series is not None
    values, times = _table(series, settings)
    cells = np.arange(len(entries))
    return Record(series.name, values[:, entries], times, canvas.places, canvas.globe, None, canvas, cells)


def _of_stations(sources: Sources, settings: Settings, listed: bool) -> Record:
    section = settings.observations
    try:
        table = read_stations(sources, section)
        assert table is not None
        if not listed and not (table.places.points.globe or table.places.named_axes):
            raise InputError("none of its columns is called lon and lat, or x and y")
    except InputError as error:
        if listed:
            raise
        raise InputError(
            f"{section.values}: the stations' places are not found in it ({error}). Give --stations FILE, a table "
            "with the columns id,lon,lat or id,x,y."
        ) from None
    series = read_values(Team.alone(), sources, settings, table.known)
    stations = sensors_of(sources, table, series)
    assert series is not None and stations is not None
    points = stations.in_named_axes
    states = replace(sources.roster("states", points.size), sites=Sites(points))
    network = read_network(sources, section, stations, states, 0)
    series = matched_values(settings, series, network.sensors)
    values, times = _table(series, settings)
    ids = network.ids or series.columns or [str(number) for number in range(series.width)]
    return Record(series.name, values, times, _planar(table.name, stations, sources.warnings), points.globe, ids)


def _table(series: Series, settings: Settings) -> tuple[Floats, Times]:
    silent_sensors(series, settings.observations.genuine)  # for the fill values that it finds
    return np.vstack([block for _, block in series.blocks()]), series.times or Times(np.arange(series.steps), {})


def _planar(name: str, places: Places, warnings: list[str]) -> Floats:
    """Two coordinates for each place."""
    points = places.in_named_axes
    columns = points.as_places(points.coordinates)
    if columns.shape[1] > 2:
        warnings.append(f"{name}: a map is flat, so only the first two coordinates are used")
    return np.pad(columns[:, :2], ((0, 0), (0, max(2 - columns.shape[1], 0))))


def _without_spikes(record: Record, warnings: list[str]) -> Floats:
    """A spike is among the outermost hundredth of the readings, and far beyond all others."""
    given = np.sort(record.values[~np.isnan(record.values)])
    if len(np.unique(given)) < _FEWEST_FOR_SPIKES:
        return record.values
    spikes = (record.values > _last_sound(given)) | (-record.values > _last_sound(-given[::-1]))
    if spikes.any():
        step, station = np.argwhere(spikes)[0]
        warnings.append(
            f"{record.name}: {spikes.sum()} of the readings are spikes, far beyond all others, and are left out; the "
            f"first is {record.values[step, station]:g}, of {record.place(step, station)}"
        )
    return np.where(spikes, np.nan, record.values)


def _last_sound(rising: Floats) -> float:
    outer = len(rising) // 100 + 1
    top = rising[-outer - 1 :]
    spread = top[:-1] - rising[outer]
    varied = top[:-1] >= np.unique(rising)[_FEWEST_FOR_SPIKES // 2]  # the first drops after a drought are no spikes
    leaps = (np.diff(top) > _LEAP * spread) & (spread > 0) & varied
    return top[leaps.argmax()] if leaps.any() else np.inf


def _require_mappable(record: Record, warnings: list[str]) -> None:
    count = len(np.unique(record.places, axis=0))
    if count < _FEWEST_PLACES:
        raise InputError(
            f"{record.name}: it has readings at {count} place{'s' * (count != 1)}, and a map needs {_FEWEST_PLACES} "
            "or more. Add stations."
        )
    low = np.nanmin(record.values, axis=0)
    high = np.nanmax(record.values, axis=0)
    if low.min() == high.max():
        raise InputError(f"{record.name}: the readings are constant, all {low[0]:g}, so there is nothing to map.")
    stuck = (low == high) & (np.sum(~np.isnan(record.values), axis=0) >= _STUCK)
    if stuck.any() and record.ids:
        warnings.append(
            f"{record.name}: the readings of {listing(np.array(record.ids)[stuck])} are constant. They are used; if a "
            "sensor is stuck, leave it out."
        )


def _told_apart(places: Floats) -> Floats:
    """Each station has its own state, which it finds by its place."""
    place = np.unique(places, axis=0, return_inverse=True)[1]
    order = np.argsort(place, kind="stable")
    earlier = np.empty(len(places))
    earlier[order] = np.arange(len(places)) - np.searchsorted(place[order], place[order])
    return places + np.outer(earlier, [_APART * np.ptp(places, axis=0).max(), 0])


def _wanted(sources: Sources, path: str, record: Record) -> Wanted:
    given = read_places(sources, "--at", path)
    if given.points.globe != record.globe:
        axes = "lon,lat" if record.globe else "x,y"
        raise InputError(f"--at ({path}): its coordinates are not of the readings' kind. Give the columns id,{axes}.")
    places = _planar(path, given, sources.warnings)
    stations = np.array(positions(given.ids, record.ids)) if given.ids and record.ids else np.full(len(places), -1)
    known = stations >= 0
    off = np.linalg.norm(record.as_points(places).coordinates - record.geometry.coordinates[stations], axis=1)
    moved = known & (off > 0.01 * np.ptp(record.geometry.coordinates, axis=0).max())
    if moved.any():
        sources.warnings.append(
            f"--at ({path}): {listing(np.array(given.ids)[moved])} are the ids of stations that stand elsewhere, and "
            "mean those. Give new places new ids."
        )
    places[known] = record.places[stations[known]]
    return Wanted(given.ids or [str(number) for number in range(len(places))], places, stations)
