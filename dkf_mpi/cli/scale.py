"""dkf-mpi scale"""

import shlex
from argparse import Namespace
from functools import partial
from typing import Any

from dkf_mpi.analysis.scaling.compare import AGREEMENT, collect
from dkf_mpi.analysis.scaling.files import write_files
from dkf_mpi.analysis.scaling.launchers import run_here, submit, wait_for_jobs
from dkf_mpi.analysis.scaling.study import Study, holds_a_study
from dkf_mpi.cli.common import say, table
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.parallel.resources import in_units
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import claimed, default_folder
from dkf_mpi.store.slabs import writing

_WHOLE = {
    "setup_seconds": "set-up (s)",
    "checkpoint_seconds": "checkpoints (s)",
    "total_seconds": "in all (s)",
    "total_efficiency": "efficiency",
}


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    if team.size > 1:
        raise InputError("scale starts its own ranks. Run it without mpiexec or -n, and give --ranks.")
    if not arguments.collect and arguments.ranks is None:
        raise InputError("--ranks is missing. Give the rank counts, as in --ranks 1,2,4.")
    if (arguments.no_wait or arguments.ranks_per_node) and not (arguments.slurm or arguments.collect):
        raise InputError("--no-wait and --ranks-per-node apply to batch jobs. Add --slurm, or leave them out.")
    name = f"{arguments.case.stem}-{'weak' if arguments.weak else 'strong'}"
    reuse = arguments.collect or arguments.overwrite
    folder = arguments.output or default_folder(name, reuse, holds_a_study)
    if arguments.collect:
        study = Study.load(folder)
    else:
        study = Study.design(arguments.case, arguments.set, arguments.ranks, arguments.weak, arguments.steps, folder)
    with claimed(team, folder), writing(folder):
        if not arguments.collect:
            _start(team, study, arguments)
            if arguments.no_wait:
                again = shlex.join(["dkf-mpi", "scale", str(arguments.case), "--collect", "-o", str(folder)])
                jobs = list(study.jobs.values())
                return {"runs": [], "submitted": len(jobs), "jobs": jobs, "collect": again, "output": str(folder)}
            wait_for_jobs(study)
        facts = collect(study)
        write_files(folder, facts)
    if not facts["same_answer"]:
        raise NumericalError(
            f"the rank counts gave answers that differ by {facts['difference']:.2g}, past {AGREEMENT:g}. The case "
            f"may be ill-conditioned: give a smooth kernel a nugget. The timings are in {folder}."
        )
    return facts


def _start(team: Team, study: Study, arguments: Namespace) -> None:
    study.begin(arguments.overwrite)
    try:
        if arguments.slurm:
            submit(study, arguments.slurm, arguments.ranks_per_node, partial(say, team))
        else:
            run_here(study, arguments.launcher, partial(say, team))
    except InputError:
        if not study.jobs:
            study.withdraw()
        raise


def as_text(facts: dict[str, Any]) -> str:
    if "submitted" in facts:
        return f"Submitted jobs {' '.join(facts['jobs'])}. When they end, run: {facts['collect']}"
    runs = facts["runs"]
    phases = sorted(facts["runs"][0]["phases"])
    labels = [f"{run['ranks']}{'*' * run['oversubscribed']}" for run in runs]
    overview = [["ranks", "nodes", "states", "s a step", "efficiency", "waiting (s)", "messages", "sent", "memory"]]
    overview += [
        [
            *(label, run["nodes"], run["states"], f"{run['seconds_per_step']:.3g}", f"{run['efficiency']:.2f}"),
            *(f"{run['waiting_per_step']:.2g}", f"{run['messages_per_step']:.1f}"),
            *(in_units(run["bytes_per_step"]), in_units(run["peak_memory"])),
        ]
        for label, run in zip(labels, runs, strict=True)
    ]
    by_phase = [
        [label, *(f"{run['phases'].get(name, 0):.2g}" for name in phases)]
        for label, run in zip(labels, runs, strict=True)
    ]
    whole = [[label, *(f"{run[key]:.3g}" for key in _WHOLE)] for label, run in zip(labels, runs, strict=True)]
    parts = [f"{facts['kind'].capitalize()} scaling of {facts['method']}, by step, with storage", table(overview)]
    parts += ["Seconds by phase", table([["ranks", *phases], *by_phase])]
    parts += ["The whole run", table([["ranks", *_WHOLE.values()], *whole])]
    if any(run["oversubscribed"] for run in runs):
        parts.append("* more ranks than cores: the counts hold, but the times say nothing about scaling")
    if prediction := facts.get("prediction"):
        rows = [
            [
                *(run["ranks"], f"{run['seconds_per_step']:.3g}", f"{run['efficiency']:.2f}"),
                *(f"{run['messages_per_step']:.1f}", in_units(run["bytes_per_step"])),
            ]
            for run in prediction["runs"]
        ]
        parts += [
            f"Beyond these runs: {prediction['label']}",
            table([["ranks", "s a step", "efficiency", "messages", "sent"], *rows]),
        ]
    parts.append(f"All rank counts gave the same answer, to {facts['difference']:.1g}.")
    return "\n\n".join([*parts, f"Written: {facts['output']}/scaling.{{csv,json,png}}"])
