"""A study's figures as JSON, CSV and a plot."""

import csv
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def write_files(folder: Path, facts: dict[str, Any]) -> None:
    (folder / "scaling.json").write_text(json.dumps(facts, indent=1))
    runs = facts["runs"]
    phases = sorted({name for run in runs for name in run["phases"]})
    with (folder / "scaling.csv").open("w", newline="") as file:
        columns = [key for key in runs[0] if key not in ("phases", "ranks_on_nodes")]
        writer = csv.writer(file)
        writer.writerow([*columns, "ranks_on_nodes", *(f"seconds_in_{name}" for name in phases)])
        for run in runs:
            placed = " ".join(f"{node}:{count}" for node, count in run["ranks_on_nodes"].items())
            writer.writerow([*(run[key] for key in columns), placed, *(run["phases"].get(name, 0) for name in phases)])
    _plot(facts, phases).savefig(folder / "scaling.png", dpi=130)


def _plot(facts: dict[str, Any], phases: list[str]) -> Figure:
    runs = facts["runs"]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    time, efficiency, shares = figure.subplots(1, 3)
    figure.suptitle(f"{facts['kind'].capitalize()} scaling of {facts['method']}")
    ranks, crowded = (np.array([run[key] for run in runs]) for key in ("ranks", "oversubscribed"))
    predicted = (facts.get("prediction") or {}).get("runs", [])
    for axes, key in ((time, "seconds_per_step"), (efficiency, "efficiency")):
        values = np.array([run[key] for run in runs])
        axes.plot(ranks[~crowded], values[~crowded], "o-", label="measured")
        if crowded.any():
            axes.plot(ranks[crowded], values[crowded], "x", color="C3", label="more ranks than cores")
        if predicted:
            axes.plot(*zip(*((run["ranks"], run[key]) for run in predicted), strict=True), ":", label="prediction")
        axes.set_xscale("log", base=2)
        axes.set(xlabel="ranks", ylabel=key.replace("_", " "))
    totals = [run["total_efficiency"] for run in runs]
    efficiency.plot(ranks, totals, "s", color="C2", fillstyle="none", label="with set-up and checkpoints")
    efficiency.legend(fontsize="small")
    for axes in (time, efficiency):
        axes.set_ylim(bottom=0)
    below = np.zeros(len(runs))
    for name in phases:
        seconds = np.array([run["phases"].get(name, 0) for run in runs])
        shares.bar(ranks.astype(str), seconds, bottom=below, label=name)
        below += seconds
    shares.set(xlabel="ranks", ylabel="seconds per step, by phase")
    shares.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
