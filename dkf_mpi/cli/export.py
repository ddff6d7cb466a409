"""dkf-mpi export"""

from argparse import Namespace
from typing import Any

from dkf_mpi.parallel.team import Team
from dkf_mpi.store.export import export_xdmf


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    path, steps = team.on_leader(lambda: export_xdmf(arguments.folder))
    return {"file": str(path), "steps": steps}


def as_text(facts: dict[str, Any]) -> str:
    return f"Wrote {facts['steps']} steps to {facts['file']}; keep the .h5 file of the same name beside it."
