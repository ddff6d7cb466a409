"""dkf-mpi fit"""

import math
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from dkf_mpi.analysis.fitting.study import fit_case
from dkf_mpi.case.rewrite import rewritten
from dkf_mpi.cli.common import read_case, say, table
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.resources import CoreShare
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import default_folder
from dkf_mpi.store.slabs import writing

_NAME = "fitted.toml"
_LINE_INTERVAL = 3.0  # seconds


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    case = read_case(team, arguments)
    path = team.on_leader(lambda: _destination(arguments))
    spoken = -math.inf

    def watch(evaluations: int, best: float, values: dict[str, float]) -> None:
        nonlocal spoken
        if time.monotonic() - spoken >= _LINE_INTERVAL:
            spoken = time.monotonic()
            shown = ", ".join(f"{key} {value:.4g}" for key, value in values.items())
            say(team, f"evaluation {evaluations}: log-likelihood {best:.3f} at {shown}")

    with CoreShare(team).held():
        budget = arguments.max_evaluations or 300 * (len(arguments.free) + 1)
        facts = fit_case(team, case, arguments.free, dict(arguments.bounds), arguments.steps, budget, watch)
        document = case.document
        remarks = {}
        for key, value in facts["parameters"].items():
            document = document.setting(key, value)
            error = facts["standard_errors"][key]
            remarks[key] = (
                "fitted" + (f", ± {error:.2g}" if error else "") + ", not converged" * (not facts["converged"])
            )
        paths = case.sources.paths | {str(case.settings.filter.gains)}
        with team.together(), writing(path):
            if team.leads:
                draft = path.with_name(f".{path.name}.part")
                draft.write_text(rewritten(arguments.case, document, paths, path.parent, remarks), encoding="utf-8")
                draft.replace(path)
    return facts | {"case": str(path)}


def _destination(arguments: Namespace) -> Path:
    stem = f"{arguments.case.stem}-fit"
    given = arguments.output or default_folder(stem, arguments.overwrite, lambda folder: (folder / _NAME).exists())
    path = given if given.suffix == ".toml" else given / _NAME
    if path.exists() and not arguments.overwrite:
        raise InputError(f"{path} is there already. Choose another with -o, or replace it with --overwrite.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()  # better to fail now than after the fit
    except OSError as error:
        raise InputError(f"{path.parent}: cannot be the output folder: {error.strerror}. Choose another.") from None
    return path


def as_text(facts: dict[str, Any]) -> str:
    rows = [("key", "value", "standard error")]
    for key, value in facts["parameters"].items():
        error = facts["standard_errors"][key]
        reason = "none: at a bound" if key in facts["at_bounds"] else "none: not determined"
        rows.append((key, f"{value:.6g}", reason if error is None else f"{error:.2g}"))
    outcome = "converged" if facts["converged"] else "NOT converged"
    return (
        f"{table(rows)}\n\nLog-likelihood {facts['loglikelihood']:.3f}, from {facts['initial_loglikelihood']:.3f}, "
        f"over {facts['steps']} steps; {outcome} in {facts['evaluations']} evaluations.\n"
        f"The fitted case is {facts['case']}"
    )
