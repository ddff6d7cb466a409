"""dkf-mpi simulate"""

from argparse import Namespace
from typing import Any

from dkf_mpi.case.load import load_case
from dkf_mpi.cli.common import read_document, showing_progress
from dkf_mpi.loop.simulate import simulate_case
from dkf_mpi.parallel.team import Team


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    document = read_document(team, arguments)
    if "twin" in document.content:  # the observations that the case names may be the ones to be drawn
        document = document.setting("observations.values", None)
    with showing_progress(team) as progress:
        return simulate_case(team, load_case(document, team), arguments.output, arguments.overwrite, progress)


def as_text(facts: dict[str, Any]) -> str:
    size = f"{facts['steps']} steps of {facts['states']} states and {facts['sensors']} sensors"
    return f"Drew {size}: {', '.join(facts['files'].values())}"
