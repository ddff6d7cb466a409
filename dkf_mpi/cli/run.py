"""dkf-mpi run"""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from dkf_mpi.cli.common import method_line, read_case, say, showing_progress, size_line, table
from dkf_mpi.cli.idle_cores import IdleCores
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import RESULT, default_folder
from dkf_mpi.store.validation import contenders

_SCORES = "RMSE {rmse:.4g}, bias {bias:.3g}, 95% coverage {coverage:.3f}, CRPS {crps:.4g}"


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    began = time.perf_counter()
    case = read_case(team, arguments)
    reading_seconds = time.perf_counter() - began
    cores = IdleCores(team)
    reuse = arguments.resume or arguments.overwrite
    folder = arguments.output or team.on_leader(lambda: default_folder(arguments.case.stem, latest=reuse))
    with showing_progress(team) as progress, showing_progress(team, "smoothed step") as backward_progress:
        request = Request(
            folder,
            arguments.steps,
            arguments.resume,
            arguments.overwrite,
            arguments.stop,
            lambda choice: say(team, f"method {method_line(choice.settings)}: {choice.reason}"),
            cores.watching(progress),
            backward_progress,
            lazy=True,
        )
        return run_case(team, case, request).summary | {"reading_seconds": reading_seconds}


def as_text(facts: dict[str, Any]) -> str:
    rows = [
        ("size", size_line(facts)),
        ("method", method_line(facts["filter"])),
        ("log-likelihood", f"{facts['loglikelihood']:.4f}"),
    ]
    if facts["innovation_ratio"] is not None:
        verdict = "a fit, given their number" if facts["innovations_fit"] else "no fit"
        rows.append(("innovations", f"{facts['innovation_ratio']:.3f} of their predicted variance: {verdict}"))
    if "rmse" in facts:
        rows.append(("twin", f"RMSE {facts['rmse']:.4g} against a spread of {facts['spread']:.4g}"))
    if "rejected" in facts:
        rows.append(("gate", f"{facts['rejected']} values rejected, {facts['observed']} used"))
    if withheld := facts.get("validation"):
        wild = (
            f", of which {beyond} lie beyond the gate and still count"
            if (beyond := withheld.get("beyond_gate"))
            else ""
        )
        stations = f"{len(withheld['stations'])} stations, " * bool(withheld["stations"])
        rows.append(("withheld", f"{stations}{withheld['values']} values{wild}"))
        rows += [(f"  {name}", _SCORES.format(**scores)) for name, scores in contenders(withheld).items()]
    if trials := facts.get("monte_carlo"):
        error = f"{trials['empirical']:.4g} ± {trials['standard_error']:.2g}"
        rows.append(
            (f"{trials['trials']} trials", f"squared error {error} against {trials['predicted']:.4g} predicted")
        )
    rows.append(
        (
            "time",
            f"{facts['seconds_per_step']:.3g} s a step on {facts['ranks']} rank{'s' * (facts['ranks'] > 1)}"
            f", with {facts['instructions']} instructions",
        )
    )
    rows.append(("result", f"{Path(facts['output'], RESULT)}{'' if facts['complete'] else ' (unfinished)'}"))
    return table(rows)
