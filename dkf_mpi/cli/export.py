"""dkf-mpi export"""

from argparse import Namespace
from typing import Any

from dkf_mpi.parallel.team import Team
from dkf_mpi.store.export import export


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    paths, steps = team.on_leader(lambda: export(arguments.folder))
    return {"file": str(paths[0]), "files": list(map(str, paths)), "steps": steps}


def as_text(facts: dict[str, Any]) -> str:
    beside = "; keep each .xdmf file beside the .h5 file of its name" * facts["file"].endswith(".xdmf")
    return f"Wrote {facts['steps']} steps to {', '.join(facts['files'])}{beside}."
