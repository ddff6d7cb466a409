"""From [observations] to the observation matrix and the sensors' places."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse, listing, pattern
from dkf_mpi.case.coordinates import Places
from dkf_mpi.case.covariances import read_covariance
from dkf_mpi.case.fields import fields_named, on_fields
from dkf_mpi.case.formulas import evaluate
from dkf_mpi.case.keys.schema import Observations
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sites import named_by_row_numbers
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.steps import Stepwise
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance, Diagonal, Kernel
from dkf_mpi.models.draws import Purpose, key_for
from dkf_mpi.models.fem.assembly import load_vector
from dkf_mpi.models.geometry import Geometry, PeriodicPoints, Unplaced
from dkf_mpi.models.operators import RandomSites, Readout, StoredMatrix, sensor_places, whole
from dkf_mpi.models.sensors import NUGGET_ADVICE
from dkf_mpi.parallel.routing import own_columns
from dkf_mpi.parallel.spread import spread_matrix


class Network(NamedTuple):
    at_step: Stepwise[Readout]
    H: Readout  # of step 0
    sensors: Roster
    ids: list[str] | None  # from the stations, or from the rows of H
    outside: Ints  # the stations beyond the domain, which read nothing

    @property
    def sites(self) -> list[str] | None:
        """Each sensor's station, if some station has several."""
        return self.sensors.groups


def read_network(
    sources: Sources, section: Observations, stations: Places | None, states: Roster, seed: int
) -> Network:
    assert states.sites is not None
    H: Readout
    at_step = sources.steps.stepwise(lambda: H)
    sensors = sources.roster("sensors")
    outside = np.zeros(0, np.int64)
    if section.are_scattered:  # their seats are added once the states have places
        H = StoredMatrix(sp.csr_array((0, states.size)))
    elif section.fraction is not None:
        among = _states_of_field(section, states.geometry)
        H = RandomSites(max(1, round(section.fraction * len(among))), states.size, key_for(seed, Purpose.SITES), among)
    elif section.H is None and section.pattern is None:
        matrix, ids, outside = _placed(sources, section, stations, states.sites.geometry)
        H = StoredMatrix(matrix)
        source = sources.name("observations.stations", section.stations)
        groups = stations.sites + ids[len(stations.sites) :] if stations and stations.sites and ids else None
        sensors = replace(sensors, ids=ids, source=source, spare=True, groups=groups)
        sensors.loose = named_by_row_numbers(section.stations, ids)
    else:
        key, value = (
            ("observations.H", section.H) if section.pattern is None else ("observations.pattern", section.pattern)
        )
        at_step = sources.steps.stepwise(lambda: _given(sources, key, value, sensors, states))
        H = at_step()
    sensors.size = H.shape[0]
    if stations is not None and section.integrals is None:
        sensors.sites = replace(states.sites, points=_station_points(stations, states.sites.geometry))
    else:
        sensors.sites = replace(states.sites, reads=lambda: _states_read(H))
        sensors.states = states
    return Network(at_step, H, sensors, sensors.names, outside)


def read_noise(
    sources: Sources, section: Observations, stations: Places | None, network: Network, geometry: Geometry
) -> tuple[Stepwise[Readout], Stepwise[Covariance]]:
    """H, in the form that the filters need, and R."""

    def read_R() -> Covariance:
        if section.are_scattered:
            return Diagonal(np.zeros(0))
        own = section
        if stations is not None and section.matrix is None:
            own = section.model_copy(update={"variance": _by_station(sources, section, stations, network.sensors)})
        R = read_covariance(sources, "observations", own, network.sensors, lambda: _as_points(network, geometry))
        if isinstance(R, Kernel) and not R.nugget:
            _warn_of_twins(sources, R, network)
        return R

    def read_H() -> Readout:
        H = network.at_step()
        if isinstance(H, StoredMatrix) and not H.is_spread and not np.diff(H.matrix.indptr).all():
            return StoredMatrix(_anchored(H.matrix, R()))
        return H

    R = sources.steps.stepwise(read_R)
    return sources.steps.stepwise(read_H), R


def _given(sources: Sources, key: str, value: object, sensors: Roster, states: Roster) -> Readout:
    H = _readout(sources, key, value, sensors, states)
    if H.shape[1] != states.size:
        raise InputError(
            f"{sources.name(key, value)}: it is {H.shape[0]} × {H.shape[1]}, but the "
            f"model has {states.size} states. It needs a row a sensor and a column a state."
        )
    return H


def _readout(sources: Sources, key: str, value: object, sensors: Roster, states: Roster) -> StoredMatrix:
    """One with an empty row is held whole, so that the row can be anchored."""
    if (own := sources.own_rows(key, value, sensors, states)) is None:
        return StoredMatrix(sources.matrix(key, value, sensors, states))
    with sources.collectively() as team:
        if team.any(not np.diff(own.rows.indptr).all()):
            return StoredMatrix(sp.vstack(team.allgather(own.rows)))
        readers = own_columns(team, own.shape[0], pattern(own.rows))
        return StoredMatrix(spread_matrix(team, own.rows), spread_matrix(team, readers))


def _states_of_field(section: Observations, geometry: Geometry) -> range:
    """Those among which a fraction is drawn."""
    if section.field is None:
        return range(geometry.size)
    chosen = np.flatnonzero(fields_named("observations.field", " + ".join(section.field), geometry.fields))
    if len(chosen) > 1:
        raise InputError("observations.field: a fraction is drawn from one field, or from all. Name one, or give H.")
    return range(chosen[0] * geometry.nodes, (chosen[0] + 1) * geometry.nodes)


def _on_named_fields(
    sources: Sources, section: Observations, stations: Places, geometry: Geometry, H: Sparse
) -> Sparse:
    """A station reads the field in its own row of the table; failing that, the one in the key, or the first."""
    key = "observations.field"
    count = H.shape[0]
    own = stations.fields if geometry.layers > 1 else None
    if section.field is None and own is None:
        if geometry.layers > 1:
            sources.warnings.append(f"{key} is missing, so the stations read the first field, {geometry.fields[0]}")
        return H
    names = section.field or list(geometry.fields[:1])
    if len(names) not in (1, count):
        raise InputError(f"{key}: {len(names)} names for {count} stations. Give one for all, or one for each.")
    names = names * (count // len(names))
    if own is not None:
        names = [mine or common for mine, common in zip(own, names, strict=True)]
        sources.objects[key] = " ".join(names)
        key = f"{sources.name('observations.stations', section.stations)}, column field"
    return on_fields(key, H, names, geometry)


def _states_read(H: Readout) -> Ints | None:
    """The state of each sensor, if each reads just one."""
    rows = whole(H)
    return rows.indices if np.all(np.diff(rows.indptr) == 1) else None


def _station_points(stations: Places, geometry: Geometry) -> Floats:
    points = stations.points.coordinates
    if geometry.globe:
        return geometry.as_points(points) if points.shape[1] == 2 else points
    return points[:, : len(geometry.axis_names)]


def _by_station(sources: Sources, section: Observations, stations: Places, sensors: Roster) -> object:
    """The variance from the stations' own column, where that is filled."""
    key = "observations.variance"
    variance = section.variance
    if stations.variance is None and variance is not None:
        return variance
    own = np.full(sensors.size, np.nan)
    own[: len(stations.points.coordinates)] = np.nan if stations.variance is None else stations.variance
    if variance is not None:
        return np.where(np.isnan(own), sources.vector(key, variance, sensors), own)
    if np.isnan(own).any():
        raise InputError(f"{key} is missing; add it, or give every station one in a column named variance.")
    return own


def _station_rows(sources: Sources, name: str, stations: Places, geometry: Geometry) -> tuple[Sparse, Flags]:
    points = stations.points
    needed = geometry.points(np.arange(1)).shape[1]
    places = points.coordinates
    if geometry.globe and places.shape[1] in (2, 3):
        places = places if places.shape[1] == 2 else geometry.as_places(places)
    elif places.shape[1] != needed and (points.globe or stations.named_axes != needed):
        raise InputError(
            f"{name}: its coordinates are not of the model's kind. Give the same axes: x[,y[,z]], or lon,lat."
        )
    with sources.collectively() as team:
        return geometry.interpolation_together(team, places[:, :needed])


def _placed(
    sources: Sources, section: Observations, stations: Places | None, geometry: Geometry
) -> tuple[Sparse, list[str] | None, Ints]:
    """The stations' rows, then the integrals'."""
    rows = []
    ids = None
    outside = np.zeros(0, bool)
    if stations is not None:
        name = sources.name("observations.stations", section.stations)
        ids = stations.ids
        if not geometry.placed:
            raise InputError(f"{name}: stations need the states' places. Give model.coordinates.")
        H, outside = _station_rows(sources, name, stations, geometry)
        if outside.any():
            first = stations.points.as_places(stations.points.coordinates[outside])[0].tolist()
            lost = listing(np.array(ids or range(len(outside)))[outside])
            fact = f"{name}: stations {lost} lie outside the domain, the first at {first}"
            if outside.all():
                raise InputError(f"{fact}. That is all of them: check the units, and the order of the axes.")
            sources.warnings.append(f"{fact}; their values are not used")
            H = sp.csr_array(sp.diags_array(1.0 * ~outside) @ H)
            H.eliminate_zeros()
        rows.append(_on_named_fields(sources, section, stations, geometry, H))
    if section.integrals is not None:
        if (space := geometry.elements) is None:
            raise InputError('observations.integrals: they need kind = "fem". Give H instead.')
        mesh = space.mesh
        weights = (evaluate("observations.integrals", formula, mesh.nodes[:]) for formula in section.integrals)
        rows.append(space.on_field(0, sp.csr_array([load_vector(mesh, weight)[:] for weight in weights])))
        ids = ids and ids + [f"integral{number}" for number in range(len(section.integrals))]
    return sp.vstack(rows, format="csr"), ids, np.flatnonzero(outside)


def sensor_points(H: Readout, sensors: Roster, index: Ints) -> Floats:
    """Where these sensors stand. At a seam, a station is on the side that its own coordinates name."""
    assert sensors.sites is not None
    geometry = sensors.sites.geometry
    grid = geometry.of_nodes.lattice
    points = sensor_places(H.rows(index), geometry)
    if geometry.has_seam and grid is not None and sensors.sites.points is not None:
        return grid.on_stated_side(points, sensors.sites.points[index])
    return points


def _as_points(network: Network, geometry: Geometry) -> Geometry:
    count = network.H.shape[0]
    if not geometry.placed:
        return Unplaced(count)
    return PeriodicPoints(sensor_points(network.at_step(), network.sensors, np.arange(count)), lengths=geometry.periods)


def _warn_of_twins(sources: Sources, R: Kernel, network: Network) -> None:
    inside = np.setdiff1d(np.arange(R.size), network.outside)
    _, place, counts = np.unique(R.geometry.points(inside), axis=0, return_inverse=True, return_counts=True)
    if counts.max() > 1:
        twins = inside[place == counts.argmax()]
        sources.warnings.append(
            f"observations.kernel: sensors {listing(np.array(network.ids)[twins] if network.ids else twins)} read "
            f"one place, so it gives them the same noise, and their readings must agree. {NUGGET_ADVICE}"
        )


def _anchored(H: Sparse, R: Covariance) -> Sparse:
    """Gives each empty row a stored zero: a sensor is found, and its likelihood counted, through its states."""
    empty = np.diff(H.indptr) == 0
    groups = np.arange(H.shape[0]) if R.groups is None else R.groups
    anchors = np.zeros(H.shape[0], np.int64)
    anchors[groups[~empty]] = H.indices[H.indptr[:-1][~empty]]
    at = H.indptr[:-1][empty]
    starts = H.indptr + np.concatenate([[0], np.cumsum(empty)])
    parts = np.insert(H.data, at, 0), np.insert(H.indices, at, anchors[groups[empty]]), starts
    return sp.csr_array(parts, shape=H.shape)
