"""dkf-mpi beside statsmodels, FilterPy and two LETKFs, on the same plates. Needs the `peers` extra."""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import field, show
from contenders import FRACTION, LENGTH, own, plate
from matplotlib.figure import Figure

from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.feeds import with_drawn_values
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.team import Team

WINDOW, MARGIN = 80, 20  # cells: on a larger plate, the exact filter runs on a window, and is scored inside it
ENSEMBLE = {"members": 40, "localization": 4.0, "inflation": 1.0}  # these radii are the best that --tune finds
LETKF = ENSEMBLE | {"localization": 2.5}
#: a label, the filter, its settings, and the largest side that it is given
CONTENDERS = [
    ("statsmodels", "statsmodels", {}, 64),
    ("FilterPy", "FilterPy", {}, 64),
    ("exact", "exact", {}, 64),
    ("tiled", "tiled", {}, 1000),
    ("ensemble", "ensemble", ENSEMBLE, 1000),
    ("LETKF, PETSc", "PETSc", LETKF, 128),
    ("LETKF, 2 × 2", "LETKF", LETKF | {"batch": 2}, 316),
    ("LETKF, 4 × 4", "LETKF", LETKF | {"batch": 4}, 1000),
    ("LETKF, 8 × 8", "LETKF", LETKF | {"batch": 8, "localization": 3.0}, 1000),
]


class Problem:
    """A twin's rows on a square plate, and the exact filter's answer to them."""

    def __init__(self, folder: str, side: int, seed: int = 1) -> None:
        steps = 10 if side < 1000 else 5
        twin = field([side, side], LENGTH, FRACTION)
        twin["twin"]["seed"] = seed
        case = with_drawn_values(Team(), load_case(Document.read(twin), Team()), steps)
        sites, rows = whole(case.system.model.H).indices, case.values.stored
        width, margin = (side, 0) if side <= WINDOW else (WINDOW, MARGIN)
        window = np.arange(side * side).reshape(side, side)[(side - width) // 2 :, (side - width) // 2 :][
            :width, :width
        ]
        inner, within = np.s_[margin : width - margin, margin : width - margin], np.isin(sites, window)
        exact = own(plate(width, np.searchsorted(window.ravel(), sites[within])), rows[:, within], method="exact")
        fields = np.array(list(exact)[1:]).reshape(steps, 2, width, width)[:, :, *inner].reshape(steps, 2, -1)
        self.mean, self.variance, self.path = fields[:, 0], fields[:, 1], Path(folder, f"{side}.npz")
        np.savez(self.path, side=side, sites=sites, rows=rows, scored=window[inner].ravel())

    def contest(self, name: str, settings: dict[str, Any]) -> dict[str, float]:
        command = [sys.executable, Path(__file__).with_name("contenders.py"), self.path, name, json.dumps(settings)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        if done.returncode:
            raise SystemExit(done.stderr)
        facts = json.loads(done.stdout.splitlines()[-1])
        excess = np.mean((facts.pop("mean") - self.mean) ** 2) / self.variance.mean()
        return facts | {"excess": float(excess), "calibration": np.mean(facts.pop("variance")) / self.variance.mean()}


def tune(folder: str, only: list[str] | None) -> None:
    """On another draw than the one that is scored."""
    problem = Problem(folder, 64, seed=2)
    show("filter", "radius", "inflation", "excess", "calibration")
    for name, keys in (("ensemble", {}), ("PETSc", {}), *(("LETKF", {"batch": batch}) for batch in (2, 4, 8))):
        if only and name not in only:
            continue
        for radius, inflation in itertools.product((2.0, 2.5, 3.0, 4.0, 6.0), (1.0, 1.03)):
            facts = problem.contest(name, ENSEMBLE | keys | {"localization": radius, "inflation": inflation})
            show(f"{name} {keys}", radius, inflation, facts["excess"], facts["calibration"])


def compare(folder: str, sides: list[int], only: list[str] | None, repeats: int) -> list[dict[str, Any]]:
    outcomes = []
    show("states", "filter", "excess", "calibration", "ms a step", "set-up, s", "MB")
    for side in sides:
        problem = Problem(folder, side)
        chosen = [each for each in CONTENDERS if side <= each[3] and (not only or each[0] in only)]
        # In turns, so that a slow spell of the machine falls on all alike.
        rounds = [[problem.contest(name, settings) for _, name, settings, _ in chosen] for _ in range(repeats)]
        for (label, *_), runs in zip(chosen, zip(*rounds, strict=True), strict=True):
            facts = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
            outcomes.append(facts | {"label": label, "states": side * side})
            cost = facts["seconds"] * 1000, facts["setup"], round(facts["memory"] / 1e6)
            show(side * side, label, facts["excess"], facts["calibration"], *cost)
    return outcomes


def plot(outcomes: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    by_size, by_cost = figure.subplots(1, 2)
    shared = max((each["states"] for each in outcomes if each["label"] == "exact"), default=outcomes[0]["states"])
    for label, name, *_ in CONTENDERS:
        own_runs = sorted((each for each in outcomes if each["label"] == label), key=lambda each: each["states"])
        style = "o-" if name in ("exact", "tiled", "ensemble") else "s--"
        (line,) = by_size.loglog(
            *([each[key] for each in own_runs] for key in ("states", "seconds")), style, label=label
        )
        for each in (each for each in own_runs if each["states"] == shared):
            by_cost.loglog(each["seconds"], max(each["excess"], 1e-5), style[0], color=line.get_color(), markersize=9)
    by_size.set(xlabel="states", ylabel="seconds a step, on one core")
    by_cost.set(xlabel=f"seconds a step, at {shared} states", ylabel="excess error (0 is drawn at 10⁻⁵)")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[10, 32, 64, 128, 316, 1000])
    parser.add_argument("--tune", action="store_true", help="try the ensembles' radii and inflations instead")
    parser.add_argument("--only", nargs="+", help="labels of the table")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plot", type=Path, default=Path("peers.png"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.tune:
            tune(scratch, arguments.only)
        else:
            plot(compare(scratch, arguments.sides, arguments.only, arguments.repeats), arguments.plot)
