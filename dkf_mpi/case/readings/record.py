"""The observations and inputs of a case, checked against its sensors and each other."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import first_true, listing
from dkf_mpi.case.keys.schema import Settings
from dkf_mpi.case.network import Network
from dkf_mpi.case.readings.layout import Known
from dkf_mpi.case.readings.quality import Roles, silent_sensors, withheld_sensors
from dkf_mpi.case.readings.reader import read_series
from dkf_mpi.case.readings.series import Series, in_sensor_order
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import positions
from dkf_mpi.parallel.team import Team


def read_values(team: Team, sources: Sources, settings: Settings, known: Known) -> Series | None:
    section = settings.observations
    if section.values is None:
        return None
    if settings.twin is not None and settings.twin.dropout:
        sources.warnings.append("twin.dropout has no effect on a run, since observations.values is given")
    return read_series(team, sources, "observations.values", section.values, section.missing, section, known)


def matched_values(sources: Sources, values: Series, network: Network) -> Series:
    """With a column for each sensor, in their order."""
    count = network.H.shape[0]
    if values.columns and (network.ids or not values.ordered):
        numbers = [str(number) for number in range(0 if network.ids else count)]
        if not network.ids and -1 in positions(values.columns, numbers):
            raise InputError(
                f"{values.name}: nothing says which sensor each of {listing(np.array(values.columns))} is. "
                "List them in the sensors' order in observations.columns, or number them from 0."
            )
        values = in_sensor_order(values, network.ids or numbers, sources.warnings)
    require_width(values, count, "sensors")
    return values


def read_roles(
    team: Team, sources: Sources, settings: Settings, network: Network, values: Series | None, names: list[str] | None
) -> Roles:
    roles = Roles(network.outside)
    if values is not None:
        silent = team.on_leader(lambda: silent_sensors(values, settings.observations.genuine))
        roles = replace(roles, silent=np.setdiff1d(silent, roles.outside))
        if len(roles.silent):
            which = listing(np.array(names)[roles.silent] if names else roles.silent)
            sources.warnings.append(
                f"{values.name}: {len(roles.silent)} of {values.width} sensors have no data: {which}"
            )
    if settings.validation is not None:
        withheld = withheld_sensors(settings.validation, names, roles.heard(network.H.shape[0]), network.sites)
        roles = replace(roles, withheld=withheld)
        sources.digests["validation.stations"] = digest(roles.withheld)
    return roles


def pairing_warnings(values: Series | None, inputs: Series | None) -> Iterator[str]:
    times = values and values.times
    driven = inputs and inputs.times
    if (
        inputs
        and times
        and driven
        and driven.attributes == times.attributes
        and not (times.are_text or driven.are_text)
    ):
        shared = min(len(times.values), len(driven.values))
        if (row := first_true(times.values[:shared] != driven.values[:shared])) is not None:
            differ = f"row {row} is at {driven.shown(driven.values[row])}, and in the observations at "
            yield f"{inputs.name}: {differ}{times.shown(times.values[row])}, yet their rows are paired by number."


def require_width(series: Series, count: int, items: str) -> None:
    if series.width != count:
        after = " after the time label" if series.labels is not None else ""
        raise InputError(f"{series.name}: {series.width} columns{after} for {count} {items}. Give one for each.")
