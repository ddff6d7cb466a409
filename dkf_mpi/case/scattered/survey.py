"""Rank 0 reads the readings and finds their cells. It then spools them, and keeps no more than any other rank."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, first_true, listing, offsets, pieces
from dkf_mpi.case.fields import on_fields
from dkf_mpi.case.keys.schema import Settings, Validation
from dkf_mpi.case.readings.quality import Status, silent_sensors
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.scattered.files import read_listed
from dkf_mpi.case.scattered.record import Outline, Scattered
from dkf_mpi.case.scattered.steps import in_steps
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import positions
from dkf_mpi.kernels import hashing
from dkf_mpi.models.cells import Cells, by_corners
from dkf_mpi.models.draws import Purpose, key_for, uniform
from dkf_mpi.models.geometry import Geometry, Points, in_one_stretch, on_globe
from dkf_mpi.parallel.spool import Spool
from dkf_mpi.parallel.team import Team

DOMAIN = "the domain"  # among the digests
_PLACED_AT_ONCE = 2**19


class Survey:
    """It works in two stages, since a grid may be laid around the readings. Both are collective."""

    def __init__(self, team: Team, sources: Sources, settings: Settings) -> None:
        self._team = team
        self._sources = sources
        self._settings = settings
        self._on_leader: _Sorting | None = None
        self.extent = team.on_leader(self._read)

    def placed_in(self, geometry: Geometry) -> tuple[Scattered, Series]:
        """Also the steps, as a series whose one column is a checksum of each step's readings."""
        team = self._team
        section = self._settings.observations
        sorting = self._on_leader
        self._on_leader = None
        outline, series = team.on_leader(lambda: sorting.sort(geometry))  # type: ignore[union-attr]
        scattered = Scattered(outline, Spool(team, sorting.columns if sorting else {}), self.extent)
        team.on_leader(lambda: silent_sensors(scattered, section.genuine))  # for the fill values that it finds
        self._sources.digests[DOMAIN] = places_digest(geometry)
        if not isinstance(section.variance, int | float | None):
            self._sources.digests["observations.variance"] = "for each reading"
        return scattered, replace(series, team=team)

    def _read(self) -> Points:
        self._on_leader = _Sorting(self._sources, self._settings)
        return self._on_leader.extent()


def places_digest(geometry: Geometry) -> str:
    return digest(*(array for array in geometry.description().values() if array.dtype != object))


class _Sorting:
    """The readings in the order of their steps, and within each in that of their source."""

    def __init__(self, sources: Sources, settings: Settings) -> None:
        self._warnings = sources.warnings
        self._settings = settings
        listed = read_listed(sources, settings.observations)
        step, self._axis = in_steps(listed, settings.observations, settings.model.stated_step, sources.warnings)
        order = np.argsort(step, kind="stable")
        self._step = step[order]
        self._starts = self._starts_of(self._step)
        self._origin = listed.origin
        self._globe = listed.globe
        self._platforms, self._fields = (
            words and words._replace(codes=words.codes[order]) for words in (listed.platforms, listed.fields)
        )
        given = {"row": listed.rows, "place": listed.places, "value": listed.values, "variance": listed.variances}
        self.columns: dict[str, Array] = {name: column[order] for name, column in given.items()}
        self._require_sound()

    def extent(self) -> Points:
        places = self.columns["place"][self._placed()]
        if not len(places):
            raise InputError(f"{self._origin.name}: no reading has a place. Fill in the coordinates.")
        if self._globe:
            places[:, 0] = in_one_stretch(places[:, 0])
        span = np.linspace(places.min(axis=0), places.max(axis=0), 10_000)  # so that no gap in it is the widest
        return on_globe(*span.T) if self._globe else Points(span)

    def sort(self, geometry: Geometry) -> tuple[Outline, Series]:
        """Completes the columns."""
        corners, weights = by_corners(self._rows(geometry))
        status = self.columns["status"] = self._roles(corners[:, 0] < 0)
        cells, cell = self._cells(corners, status, geometry.size)
        order = np.lexsort((cell, self._step))
        self.columns |= {"cell": cell[order], "number": order - self._starts[self._step], "weights": weights[order]}
        variances = self.columns["variance"]
        outline = Outline(
            self._origin,
            cells,
            self._starts,
            self._starts_of(self._step[status == Status.WITHHELD]),
            self._checksums(self.columns["place"], variances, status, corners[:, 0], corners.max(axis=1)),
            None if np.isnan(variances).any() else float(np.median(variances[self._step == self._step[0]])),
            np.quantile(self.columns["value"], [0.1, 0.9]),
        )
        marks = ((outline.arrangements + self._checksums(self.columns["value"])) >> np.uint64(12)).astype(float)
        rows = np.arange(len(marks))
        name = self._origin.name
        series = Series(name, None, marks[:, None], True, [], rows, rows[:1], self._axis.times, None, None, True)  # type: ignore[arg-type]
        return outline, replace(series, uneven=self._axis.uneven)

    def _shown(self, reading: int) -> str:
        return f"step {self._step[reading]}, {self._origin.shown(self.columns['row'][reading])}"

    def _starts_of(self, steps: Ints) -> Ints:
        return offsets(np.bincount(steps, minlength=len(self._axis.times.values)))

    def _placed(self) -> Flags:
        return np.isfinite(self.columns["place"].sum(axis=1))

    def _require_sound(self) -> None:
        variances = self.columns["variance"]
        common = isinstance(self._settings.observations.variance, int | float)
        faults = {
            "the value is infinite. Use NaN for a gap": np.isinf(self.columns["value"]),
            "the variance is not a positive number. Correct it": (variances <= 0) | np.isinf(variances),
            "the reading has no variance. Give it one, or set observations.variance to a number": (
                np.isnan(variances) & (not common)
            ),
        }
        for fault, flags in faults.items():
            if (at := first_true(flags)) is not None:
                raise InputError(f"{self._origin.name}: at {self._shown(at)}, {fault}.")

    def _rows(self, geometry: Geometry) -> Sparse:
        """Of H; empty for a reading outside the domain."""
        name = self._origin.name
        if not geometry.placed:
            raise InputError(f"{name}: readings with places need the states' places. Give model.coordinates.")
        places = self.columns["place"]
        if self._globe != geometry.globe or places.shape[1] != len(geometry.axis_names):
            raise InputError(
                f"{name}: its coordinates are not of the model's kind. Give it {', '.join(geometry.axis_names)}."
            )
        placed = self._placed()
        parts = []
        for part in pieces(len(places), _PLACED_AT_ONCE):
            H, outside = geometry.interpolation(np.where(placed[part, None], places[part], 0.0))
            H = sp.csr_array(sp.diags_array(1.0 * (placed[part] & ~outside)) @ H)
            H.eliminate_zeros()
            parts.append(self._on_fields(H, part, geometry))
        return sp.vstack(parts, format="csr")

    def _on_fields(self, H: Sparse, part: slice, geometry: Geometry) -> Sparse:
        """A reading is of the field in its own row; failing that, of the one in the key, or the first."""
        key = "observations.field"
        named = self._settings.observations.field
        own = self._fields if geometry.layers > 1 else None
        if named is None and own is None:
            if geometry.layers > 1:
                self._warnings.append(f"{key} is missing, so the readings are of the first field, {geometry.fields[0]}")
            return H
        common = (named or geometry.fields)[0]
        if own is None:
            return on_fields(key, H, [common] * H.shape[0], geometry)
        names = np.array([cell or common for cell in own.cells])[own.codes[part]]
        return on_fields(f"{self._origin.name}, column field", H, names, geometry)

    def _roles(self, outside: Flags) -> Array:
        status = np.full(len(outside), Status.USED, np.int8)
        if self._settings.validation is not None:
            status[self._withheld(self._settings.validation)] = Status.WITHHELD
        status[outside] = Status.OUTSIDE
        if (first := first_true(outside)) is not None:
            steps = np.unique(self._step[outside])
            fact = (
                f"{self._origin.name}: {outside.sum()} of {len(outside)} readings lie outside the domain, in "
                f"step{'s' * (len(steps) > 1)} {listing(steps)}; the first is at "
                f"{self.columns['place'][first].tolist()} ({self._shown(first)})"
            )
            if outside.all():
                raise InputError(f"{fact}. That is all of them: check the units, and the order of the axes.")
            self._warnings.append(f"{fact}. They are not used")
        if self._settings.validation is not None and not {Status.USED, Status.WITHHELD} <= set(np.unique(status)):
            raise InputError("[validation]: it would withhold all the readings in the domain, or none. Change it.")
        return status

    def _withheld(self, section: Validation) -> Flags:
        """A fraction is drawn reading by reading, so that those to come change nothing for the earlier ones."""
        if section.fraction is not None:
            numbers = (self._step << 32) + np.arange(len(self._step)) - self._starts[self._step]
            return uniform(key_for(section.seed, Purpose.WITHHELD), numbers) < section.fraction
        if self._platforms is None:
            raise InputError(
                f"validation.stations: {self._origin.name} has no column of ids. Name one in "
                "observations.station_column, or give validation.fraction."
            )
        wanted = [str(name) for name in section.stations or ()]
        if unknown := [
            name for name, at in zip(wanted, positions(wanted, self._platforms.cells), strict=True) if at < 0
        ]:
            raise InputError(f"validation.stations: there is no {listing(np.array(unknown))}. Use their ids.")
        return (np.array(positions(self._platforms.cells, wanted)) >= 0)[self._platforms.codes]

    def _cells(self, corners: Ints, status: Array, states: int) -> tuple[Cells, Ints]:
        """With the cell of each reading, or -1 outside."""
        inside = np.flatnonzero(status != Status.OUTSIDE)
        inside = inside[np.lexsort(corners[inside].T[::-1])]  # and within a cell by step, as the sort is stable
        ordered = corners[inside]
        new = np.append(True, np.any(ordered[1:] != ordered[:-1], axis=1))
        cell = np.full(len(corners), -1)
        cell[inside] = np.cumsum(new) - 1
        visits = np.flatnonzero(new | (np.diff(self._step[inside], prepend=-1) != 0))
        crowds = np.add.reduceat(status[inside] == Status.USED, visits, dtype=np.int64)
        most = np.maximum.reduceat(crowds, np.flatnonzero(new[visits]))
        seats = np.minimum(most, np.sum(ordered[new] >= 0, axis=1))
        return Cells(ordered[new], offsets(seats), states), cell

    def _checksums(self, *columns: Floats | Array) -> Array:
        def of_step(first: int, last: int) -> int:
            table = np.column_stack([column[first:last] for column in columns]).astype(float)
            return hashing.checksum(np.where(np.isnan(table), np.inf, table + 0.0).ravel().view(np.uint64), 0)

        return np.fromiter(map(of_step, self._starts[:-1], self._starts[1:]), np.uint64)
