"""The outcome of a search as JSON, and the map of each site's information as a table and a picture."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dkf_mpi.analysis.targeting.request import Request


def write_files(folder: Path, request: Request, facts: dict[str, Any]) -> None:
    (folder / "target.json").write_text(json.dumps(facts, indent=1))
    table = pd.DataFrame(facts["map"]).rename(columns={"sites": "site", "times": "time"})
    if request.geometry.placed:
        table[request.geometry.axis_names] = request.geometry.places(table["site"].to_numpy())
    table.to_csv(folder / "information.csv", index=False)
    _picture(request, facts).savefig(folder / "information.png", dpi=120)


def _picture(request: Request, facts: dict[str, Any]) -> Figure:
    """Of several times, each site shows its best."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    geometry = request.geometry
    panel = figure.subplots()
    information = np.reshape(facts["map"]["information"], (-1, len(request.candidates)))
    candidates, region, chosen = (
        index[:, None] if not geometry.placed else geometry.places(index)
        for index in (request.candidates, request.verification, np.array(facts["sites"]))
    )
    names = ["state"] if not geometry.placed else geometry.axis_names
    label = "information of one sensor (nats)"
    if len(names) == 1:
        panel.plot(candidates[:, 0], information.max(axis=0), ".", label="candidates")
        for places, style, name in ((region, "rs", "verification"), (chosen, "kD", "chosen")):
            panel.plot(places[:, 0], np.zeros(len(places)), style, fillstyle="none", label=name)
        panel.set(xlabel=names[0], ylabel=label)
    else:
        size = np.clip(20_000 / len(candidates), 1, 80)
        dots = panel.scatter(candidates[:, 0], candidates[:, 1], size, information.max(axis=0), marker="s")
        figure.colorbar(dots, label=label)
        for places, style, name in ((region, "rs", "verification"), (chosen, "kD", "chosen")):
            panel.plot(*places.T[:2], style, fillstyle="none", markersize=11, label=name)
        panel.set(xlabel=names[0], ylabel=names[1])
    figure.legend(loc="outside upper center", ncols=3)
    return figure
