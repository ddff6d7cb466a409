"""The observations and inputs of a case, checked against its sensors and each other."""

from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import listing
from dkf_mpi.case.keys.schema import Columns, Settings
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.network import Network
from dkf_mpi.case.readings.layout import Known
from dkf_mpi.case.readings.matching import in_roster_order, in_step_with
from dkf_mpi.case.readings.quality import Roles, silent_sensors, withheld_sensors
from dkf_mpi.case.readings.reader import read_series
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.sources import Sources, digest
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.team import Team


def read_values(team: Team, sources: Sources, settings: Settings, known: Known) -> Series | None:
    section = settings.observations
    if section.values is None:
        return None
    if settings.twin is not None and settings.twin.dropout:
        sources.warnings.append("twin.dropout has no effect on a run, since observations.values is given")
    dt = settings.model.stated_step
    return read_series(team, sources, "observations.values", section.values, section.missing, section, known, dt)


def matched_values(settings: Settings, values: Series, sensors: Roster) -> Series:
    """With a column for each sensor, in their order."""
    section = settings.observations
    values = in_roster_order(values, sensors, listed=bool(section.columns), scattered=section.fraction is not None)
    require_width(values, sensors.size, "sensors")
    return values


def read_inputs(
    team: Team, sources: Sources, settings: Settings, roster: Roster, values: Series | None
) -> Series | None:
    if settings.model.inputs is None:
        return None
    by_row = settings.observations.time_step == "row"
    keys = Columns(time_step="row" if by_row else None)
    inputs = read_series(
        team, sources, "model.inputs", settings.model.inputs, None, keys, None, settings.model.stated_step
    )
    inputs = in_roster_order(inputs, roster)
    require_width(inputs, roster.size, roster.items)
    return in_step_with(inputs, values, sources.warnings)


def read_roles(
    team: Team, sources: Sources, settings: Settings, network: Network, values: Series | None, names: list[str] | None
) -> Roles:
    roles = Roles(network.outside)
    if values is not None:
        silent = silent_sensors(values.dealt(), settings.observations.genuine, team)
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


def require_width(series: Series, count: int, items: str) -> None:
    if series.width != count:
        after = " after the time label" if series.labels is not None else ""
        raise InputError(f"{series.name}: {series.width} columns{after} for {count} {items}. Give one for each.")
