"""dkf-mpi report"""

from argparse import Namespace
from typing import Any

from dkf_mpi.parallel.resources import in_units
from dkf_mpi.parallel.team import Team
from dkf_mpi.report.page import write_report


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    path = team.on_leader(lambda: write_report(arguments.folder))
    return {"report": str(path), "bytes": team.on_leader(lambda: path.stat().st_size)}


def as_text(facts: dict[str, Any]) -> str:
    return f"Wrote {facts['report']} ({in_units(facts['bytes'])}). It opens in any browser, also offline."
