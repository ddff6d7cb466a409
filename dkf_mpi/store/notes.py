"""run.json: what depends on the ranks and the machine, and so has no place in the result."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.arrays import Ints, distinct
from dkf_mpi.models.draws import uniform
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.store.folder import NOTES
from dkf_mpi.store.slabs import writing

_SAMPLE = 20_000


def sampled_states(states: int) -> Ints:
    """Those whose ranks are noted."""
    return np.arange(states) if states <= _SAMPLE else distinct((uniform(0, np.arange(_SAMPLE)) * states).astype(int))


def write_notes(folder: Path, run: str, costs: dict[str, Any], layout: Layout) -> None:
    owners = layout.owner(sampled_states(layout.size))
    draft = folder / f".{NOTES}.part"
    with writing(folder / NOTES):
        draft.write_text(json.dumps({"run": run, **costs, "owners": owners.tolist()}, separators=(",", ":")))
        draft.replace(folder / NOTES)


def read_notes(folder: Path, run: str) -> dict[str, Any] | None:
    """None if they are absent, damaged or from another run."""
    try:
        notes = json.loads((folder / NOTES).read_text())
        return notes if notes["run"] == run and notes.keys() >= {"phases", "owners", "ranks"} else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
