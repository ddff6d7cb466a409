"""Decides what a run may do with the folder that it finds."""

import json
from pathlib import Path
from typing import Any

from dkf_mpi.errors import InputError
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.checkpoint import Checkpoint, latest_checkpoint
from dkf_mpi.store.folder import RESULT, holds_a_run
from dkf_mpi.store.identity import Identity
from dkf_mpi.store.recorder import stored_attributes


def starting_point(team: Team, folder: Path, identity: Identity, resume: bool, overwrite: bool) -> Checkpoint | None:
    """Collective. The checkpoint to go on from, or None to start afresh. Changes nothing."""
    if overwrite or not team.on_leader(lambda: holds_a_run(folder)):
        return None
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
        Identity(identity.keys, {}).require_continues(Identity(json.loads(result["identity"]), {}), folder)
        return None
    if checkpoint.run != result["run"]:
        raise InputError(f"{folder}: its result and its checkpoint are from different runs. Start a new run.")
    identity.require_continues(checkpoint.identity, folder)
    return checkpoint
