"""dkf-mpi example"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from dkf_mpi.case.examples import description, examples, write_example
from dkf_mpi.cli.common import table
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.slabs import writing


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    if arguments.name is None:
        return {"examples": {name: description(path) for name, path in examples().items()}}
    folder = arguments.output or Path()

    def write() -> list[Path]:
        with writing(folder):
            return write_example(arguments.name, folder, arguments.overwrite)

    written = [str(path) for path in team.on_leader(write)]
    return {"case": written[0], "files": written}


def as_text(facts: dict[str, Any]) -> str:
    if "examples" in facts:
        return table(list(facts["examples"].items()))
    return f"Wrote {', '.join(facts['files'])}"
