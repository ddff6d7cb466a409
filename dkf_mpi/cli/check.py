"""dkf-mpi check"""

from argparse import Namespace
from typing import Any

import numpy as np

from dkf_mpi.cli.common import method_line, read_case, table
from dkf_mpi.filters.registry import choose
from dkf_mpi.parallel.resources import in_units
from dkf_mpi.parallel.team import Team


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    case = read_case(team, arguments)
    case.require_data()
    choice = choose(team, case)
    plan = choice.plan
    subsystem = {
        "rank": team.rank,
        "states": len(plan.layout.owned),
        "memory": int(plan.memory),
    } | plan.describe()
    return {
        "method": choice.method,
        "reason": choice.reason,
        "filter": choice.settings,
        "states": case.system.states,
        "sensors": case.system.sensors,
        "steps": case.steps,
        "ranks": team.size,
        "subsystems": team.collect(subsystem),
    }


def as_text(facts: dict[str, Any]) -> str:
    subsystems = facts["subsystems"]
    columns = [key for key in ("rank", "states", "sensors", "cut_point_size", "patches") if key in subsystems[0]]
    rows = [[*(key.replace("_", " ") for key in columns), "memory", "neighbours"]]
    rows += [[*(s[key] for key in columns), in_units(s["memory"]), _runs(s["neighbors"])] for s in subsystems]
    lines = [
        f"The case is valid: {facts['states']} states, {facts['sensors']} sensors, {facts['steps']} steps.",
        f"Method {method_line(facts['filter'])}: {facts['reason']}.",
        "",
        table(rows),
    ]
    for subsystem in subsystems:
        lines += _local_model(subsystem) if subsystem["states"] and "shapes" in subsystem else []
    return "\n".join(lines)


def _local_model(subsystem: dict[str, Any]) -> list[str]:
    shapes = ", ".join(f"{name} {rows} × {columns}" for name, (rows, columns) in subsystem["shapes"].items())
    lines = ["", f"Subsystem {subsystem['rank']}: {shapes}"]
    for key in ("cut_point_set", "internal_inputs", "noise_inputs"):
        if key in subsystem:
            lines.append(f"  {key.replace('_', ' ').replace('t p', 't-p')}: {_runs(subsystem[key])}")
    for name, matrix in subsystem.get("matrices", {}).items():
        lines.append(f"  {name} = " + np.array2string(np.array(matrix), precision=4, prefix=f"  {name} = "))
    return lines


def _runs(numbers: list[int]) -> str:
    """As in: 0, 1, 2, 7-20."""
    runs = np.split(np.array(numbers, int), np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs) or "none"
