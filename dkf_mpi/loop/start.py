"""Decides what a run may do with the folder that it finds."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.arrays import Ints, listing
from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.series import Series
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.checkpoint import Checkpoint, latest_checkpoint
from dkf_mpi.store.file_recorder import stored_attributes
from dkf_mpi.store.folder import RESULT, holds_a_run
from dkf_mpi.store.identity import Identity
from dkf_mpi.store.scene import StoredSensors, stored_sensors


class Start(NamedTuple):
    case: Case  # a resumed one withholds the sensors that it began with
    identity: Identity
    checkpoint: Checkpoint | None = None  # None to start afresh
    smoothed: int = 0  # the rows for which the result's backward pass is finished


def starting_point(team: Team, case: Case, folder: Path | None, resume: bool, overwrite: bool) -> Start:
    """Collective. Changes nothing in the folder."""
    if folder is None:
        return Start(case, Identity({}, {}, {}))
    identity = Identity.of(team, case)
    if overwrite or not team.on_leader(lambda: holds_a_run(folder)):
        return Start(case, identity)
    if not resume:
        raise InputError(
            f"{folder}: a result is there already. Choose another folder with -o, continue it with --resume, "
            "or replace it with --overwrite."
        )
    checkpoint = latest_checkpoint(team, folder)
    result: dict[str, Any] = team.on_leader(lambda: stored_attributes(folder / RESULT))
    if checkpoint is None:
        if result["complete"]:
            raise InputError(f"{folder}: its result is complete but has no checkpoint to go on from. Start a new run.")
        # Killed before its first checkpoint: the same case will give the same rows again.
        replace(identity, rows={}).require_continues(Identity(json.loads(result["identity"]), {}, {}), folder)
        return Start(case, identity)
    if checkpoint.run != result["run"]:
        raise InputError(f"{folder}: its result and its checkpoint are from different runs. Start a new run.")
    sensors = team.on_leader(lambda: stored_sensors(folder / RESULT))
    _require_no_new_sensors(case, sensors, folder)
    _require_same_model(team, case, identity, checkpoint.identity, folder)
    if case.settings.validation is not None:
        withheld = _still_withheld(team, case, sensors.withheld, checkpoint.steps, folder)
        case = replace(case, roles=replace(case.roles, withheld=withheld))
    return Start(case, identity, checkpoint, int(result.get("steps_smoothed", 0)))


def _require_same_model(team: Team, case: Case, identity: Identity, earlier: Identity, folder: Path) -> None:
    unchecked = getattr(case.settings.model, "unchecked", [])
    (identity if earlier.fingerprints else identity.as_of_release_0_2(case)).require_continues(
        earlier, folder, unchecked
    )
    if doubtful := identity.beyond_checking(earlier, unchecked):
        team.warn(
            f"{folder}: a change in {listing(np.array(doubtful))} since the checkpoint might go unnoticed. "
            "If there has been one, start a new run."
        )


def _require_no_new_sensors(case: Case, earlier: StoredSensors, folder: Path) -> None:
    """Readings can bring sensors with them, if they hold the places too or tell instruments apart."""
    names = case.sensor_names or []
    if case.stations is not None and 0 < len(earlier.ids) < len(names):
        raise InputError(
            f"{folder}: cannot resume: observations.stations now gives the sensors "
            f"{listing(np.setdiff1d(names, earlier.ids))} too, and a run keeps those that it began with. Take them "
            "out, or start a new run. A station can join later if a table of stations lists it from the start."
        )


def _still_withheld(team: Team, case: Case, earlier: Ints, steps: int, folder: Path) -> Ints:
    """Only sensors with data are withheld, and appended rows may bring some their first."""
    assert case.settings.validation is not None
    now = case.roles.withheld
    if case.settings.validation.stations is None:  # a new draw would give the filter what it was tested on
        sites = np.array(case.rosters.sensors.groups or range(case.system.sensors))
        at_those_sites = np.flatnonzero(np.isin(sites, sites[earlier]))
        now = np.union1d(earlier, np.setdiff1d(at_those_sites, np.append(case.roles.silent, case.roles.outside)))
    moved = np.setxor1d(now, earlier)
    if len(moved) and team.on_leader(lambda: _any_value(case.values, moved, steps)):
        raise InputError(
            f"{folder}: cannot resume: validation.stations has changed. "
            "Undo the change, or start a new run in another folder."
        )
    return now


def _any_value(values: Series | None, sensors: Ints, steps: int) -> bool:
    if values is None:
        return True
    return any(np.isfinite(block[: max(steps - rows.start, 0), sensors]).any() for rows, block in values.blocks())
