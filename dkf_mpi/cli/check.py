"""dkf-mpi check"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.case.load import Case
from dkf_mpi.cli.common import method_line, read_case, size_line, table
from dkf_mpi.filters.plan import Plan
from dkf_mpi.formats.times import Times
from dkf_mpi.loop.backward import Smoother
from dkf_mpi.loop.choice import Choice, choose
from dkf_mpi.loop.datasets import Run, contents_of
from dkf_mpi.loop.outputs import (
    require_able,
    require_forecast_inputs,
    require_room,
    times_with_forecast,
    with_baseline_at,
)
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.parallel.resources import in_units
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import default_folder
from dkf_mpi.store.identity import Identity


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    case = read_case(team, arguments)
    case.require_data()
    choice = choose(team, case)
    require_able(case, choice)
    require_forecast_inputs(case, case.steps)
    _require_room(team, case, choice, arguments.output or default_folder(arguments.case.stem, latest=False))
    plan = choice.plan
    return {
        "method": choice.method,
        "reason": choice.reason,
        "filter": choice.settings,
        **case.sizes(case.steps),
        "steps": case.steps,
        "ranks": team.size,
        "subsystems": [subsystem for of_rank in team.allgather(_subsystems(team, plan)) for subsystem in of_rank],
        **_grid(case.system.geometry),
        **_time(case.values.times if case.values else None),
        **plan.analysis(),
    }


def _require_room(team: Team, case: Case, choice: Choice, folder: Path) -> None:
    """As a run does. Only the method itself knows the size of what it stores, so it is built here."""
    output = case.settings.output
    if not (output.backward_pass or output.forecast):
        return
    existing = team.on_leader(lambda: next(path for path in (folder, *folder.absolute().parents) if path.exists()))
    times = times_with_forecast(case, case.steps)
    case = with_baseline_at(case, times)
    stepper = Stepper(team, case, choice, recording=True)
    contents = contents_of(case, choice, stepper, Run("", Identity({}, {}, {}), times, on_disk=True))
    require_room(team, existing, contents, 0, new_result=True)
    if output.backward_pass:
        beliefs = case.steps * Smoother(case, stepper, existing, "").bytes_per_step
        require_room(team, existing, contents, beliefs, new_result=True)


def _subsystems(team: Team, plan: Plan) -> list[dict[str, Any]]:
    """This rank's. Several share its memory by their states."""
    share = plan.describe()
    states = len(plan.layout.owned)
    whole = {
        "rank": team.rank,
        "states": states,
        "memory": int(plan.expected_memory),
        "sensors": share.sensors,
        "neighbors": share.neighbors,
        **share.details,
    }
    return [
        {**whole, **part, "memory": int(plan.expected_memory * part["states"] / states)} for part in share.parts
    ] or [whole]


def _grid(geometry: Geometry) -> dict[str, Any]:
    """Where a placed grid has come to lie."""
    grid = geometry.of_nodes.lattice
    if grid is None or not grid.origin:
        return {}
    return {"grid": {"axes": grid.axis_names, "shape": grid.shape, "origin": grid.origin, "spacing": grid.steps}}


def _time(times: Times | None) -> dict[str, Any]:
    """How the labels were understood."""
    if times is None:
        return {}
    kind = "dates" if times.are_dates else "text" if times.are_text else times.attributes.get("units", "numbers")
    return {"time": {"kind": kind, "first": times.shown(times.values[0]), "last": times.shown(times.values[-1])}}


def as_text(facts: dict[str, Any]) -> str:
    subsystems = facts["subsystems"]
    keys = "subsystem", "name", "rank", "states", "agents", "sensors", "cut_point_size", "patches"
    columns = [key for key in keys if key in subsystems[0]]
    if all(s.get("name") == str(s.get("subsystem")) for s in subsystems if s["states"]):
        columns.remove("name")
    rows = [[*(key.replace("_", " ") for key in columns), "memory", "neighbours"]]
    rows += [[*(s.get(key, "-") for key in columns), in_units(s["memory"]), _runs(s["neighbors"])] for s in subsystems]
    lines = [
        f"The case is valid: {size_line(facts)}.",
        f"Method {method_line(facts['filter'])}: {facts['reason']}.",
        *(
            f"{axis}: {count} cells, from {start:.6g} to {start + step * (count - 1):.6g}"
            for axis, count, start, step in zip(*facts.get("grid", {}).values(), strict=True)
        ),
        *(["time: {kind}, from {first} to {last}".format(**facts["time"])] if "time" in facts else []),
        "",
        table(rows),
    ]
    for subsystem in subsystems:
        lines += _local_model(subsystem) if "shapes" in subsystem else []
    return "\n".join(lines + (["", _network(facts["network"])] if "network" in facts else []))


def _network(facts: dict[str, Any]) -> str:
    radii = facts["spectral_radii"]
    capacity = facts["tracking_capacity"]
    norm = facts["norm_of_A"]
    bound = "unlimited" if capacity is None else f"at least {capacity:.3g} (a lower bound, and usually a loose one)"
    tolerated = facts["tolerated_norm_of_A"]
    margin = "at any size" if tolerated is None else f"up to ‖A‖ = {tolerated:.3g}"
    gap = f"{facts['gap_db']:.2f} dB in prediction, {facts['gap_db_after_update']:.2f} dB after the update"
    verdict = "enough" if capacity is None or capacity > norm else "inconclusive, so go by the spectral radius"
    return table(
        [
            ("network", f"{facts['agents']} agents, {facts['edges']} edges"),
            ("algebraic connectivity", f"{facts['algebraic_connectivity']:.3g}"),
            ("detectable", f"by all together, and by {facts['locally_detectable_agents']} agents alone"),
            ("rank of G", facts["rank_of_G"]),
            ("spectral radius of the errors", f"{radii['coupled']:.3g}; below 1 they stay bounded"),
            ("of the paper's two parts", f"pseudo-state {radii['pseudo_state']:.3g}, state {radii['state']:.3g}"),
            ("these gains hold a multiple of A", margin),
            ("tracking capacity", f"{bound} against ‖A‖ = {norm:.3g}: {verdict}"),
            ("gap to the central filter", gap + ", still changing" * (not facts["settled"])),
        ]
    )


def _local_model(subsystem: dict[str, Any]) -> list[str]:
    shapes = ", ".join(f"{name} {rows} × {columns}" for name, (rows, columns) in subsystem["shapes"].items())
    lines = ["", f"Subsystem {subsystem['name']}: {shapes}"]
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
