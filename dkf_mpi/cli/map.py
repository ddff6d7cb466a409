"""dkf-mpi map"""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from dkf_mpi.analysis.mapping.cases import CASE
from dkf_mpi.analysis.mapping.choice import SCALES
from dkf_mpi.analysis.mapping.files import MAP, POINTS
from dkf_mpi.analysis.mapping.record import read_record
from dkf_mpi.analysis.mapping.study import make_map
from dkf_mpi.analysis.mapping.validation import RIVALS
from dkf_mpi.cli.common import say, showing_progress, table
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.resources import blas_threads
from dkf_mpi.parallel.team import Team
from dkf_mpi.report.page import NAME, write_report
from dkf_mpi.store.folder import RESULT, claimed, default_folder

_FILES = (MAP, POINTS, CASE, RESULT, NAME)


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    folder = team.on_leader(lambda: _destination(arguments))
    record = read_record(team, arguments.readings, arguments.stations, arguments.at, arguments.set)
    with claimed(team, folder):  # better to fail now than after the fit
        pass
    with blas_threads(1):  # the matrices are small, and more threads would only wait for each other
        facts = make_map(team, record, folder, partial(say, team), partial(showing_progress, team))
    if record.wanted is None:
        team.on_leader(lambda: (folder / POINTS).unlink(missing_ok=True))  # of a map that this one replaces
    team.on_leader(lambda: write_report(folder))
    return facts | {"files": [name for name in _FILES if record.wanted or name != POINTS]}


def _destination(arguments: Namespace) -> Path:
    def taken(folder: Path) -> list[str]:
        return [name for name in _FILES if (folder / name).exists()]

    stem = Path(arguments.readings).name.split(".")[0]
    folder = arguments.output or default_folder(f"{stem}-map", arguments.overwrite, lambda each: bool(taken(each)))
    if taken(folder) and not arguments.overwrite:
        raise InputError(
            f"{folder / taken(folder)[0]} is there already. Choose another folder with -o, or replace it with "
            "--overwrite."
        )
    return folder


def as_text(facts: dict[str, Any]) -> str:
    model = facts["model"]
    cycles = " and ".join("daily" if period == 1 else "yearly" for period in model["periods"])
    rows = [
        ("readings", f"{facts['stations']} places, {facts['steps']} steps"),
        ("scale", SCALES[model["transform"]] + f", after adding {model['shift']:g}" * bool(model["shift"])),
        ("baseline", "a mean" + f" and a {cycles} cycle" * bool(cycles)),
    ]
    for name, field in model["fields"].items():
        terms = ["{variance:.3g} × {kernel}({length:.3g})".format(**term) for term in field["kernels"]]
        terms += [f"{field['own_variance']:.3g} of each site's own"] * bool(field["own_variance"])
        rows.append((name, f"persistence {field['persistence']:.3g}; variance {' + '.join(terms)}"))
    rows.append(("noise", f"variance {model['noise_variance']:.3g}"))
    if model["aspect"] != 1:
        rows.append(("anisotropy", f"{model['aspect']:.3g} to 1, at {model['angle']:.0f}° anticlockwise from east"))
    if checked := facts["validation"]:
        rows.append(("withheld", f"{checked['stations']} places in turn, {checked['values']} values"))
        rows.append(("  map", "RMSE {rmse:.4g}, MAE {mae:.4g}, 95% coverage {coverage:.3f}".format(**checked["map"])))
        for key, name in RIVALS.items():
            rows.append((f"  {name}", "RMSE {rmse:.4g}, MAE {mae:.4g}".format(**checked[key])))
    if gain := facts.get("gaps_gain"):
        rows.append(("gaps", f"filled by a regression among the stations, with {gain:.0%} less error"))
    rows.append(("grid", " × ".join(f"{count} {axis}" for axis, count in facts["grid"].items())))
    rows.append(("files", f"{', '.join(facts['files'])} in {facts['output']}"))
    return table(rows)
