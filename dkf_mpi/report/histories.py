"""Single states and summaries through time: filtered, smoothed and forecast."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkf_mpi.arrays import Ints
from dkf_mpi.report.canvas import Canvas
from dkf_mpi.report.fields import band, evenly_picked, moments
from dkf_mpi.report.pictures import FORECAST, SMOOTHED
from dkf_mpi.store.result import Result, read_sample

_STEPS = 1500
_PLACES = 0.1937, 0.4861, 0.8173  # shares of the states; round ones would fall on a grid's edge
_SAMPLES = 3
_SUMMARIES = 8


def of_states(result: Result, canvas: Canvas) -> Figure:
    """A few states, at every stored step."""
    picks = np.arange(len(canvas.states))
    picks = picks if len(picks) <= 6 else (len(picks) * np.array(_PLACES)).astype(int)
    picks = picks[np.argsort(canvas.states[picks])]
    titles = []
    for pick in picks:
        where = ", ".join(f"{n} {p:.5g}" for n, p in zip(canvas.names, canvas.places[pick], strict=True))
        titles.append(where if canvas.names == ["state"] else f"state {canvas.states[pick]}: {where}")
    return _histories(result, "", canvas.states[picks], titles)


def of_summaries(result: Result) -> Figure:
    """The first few."""
    count = min(result.dataset("summaries/mean").shape[1], _SUMMARIES)
    titles = result.summary_names or [f"summary {number}" for number in range(count)]
    return _histories(result, "summaries/", np.arange(count), titles[:count])


def _histories(result: Result, group: str, columns: Ints, titles: list[str]) -> Figure:
    figure = Figure(figsize=(11, 0.6 + 1.3 * len(columns)), layout="constrained")
    views: list[Axes] = list(figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0])
    parts: list[tuple[str, Any, dict[str, str]]] = [("", result, {})]
    parts += [("smoothed/", result.smoothed, {"colour": SMOOTHED, "label": "smoothed"})]
    parts += [("forecast/", result.forecast, {"colour": FORECAST, "label": "forecast"})]
    for part, estimate, style in parts:
        if estimate is None:
            continue
        rows = evenly_picked(len(estimate.step), _STEPS)
        time = (estimate.time if estimate.time.dtype.kind in "Mfi" else estimate.step)[rows]
        mean, deviation, truth = moments(result, part + group, rows, columns)
        for at, panel in enumerate(views):
            band(panel, time, mean[:, at], deviation[:, at], None if truth is None or part else truth[:, at], **style)
        for number in range(min(result.case["output"].get("samples", 0), _SAMPLES) * (part + group == "smoothed/")):
            for panel, path in zip(views, read_sample(result, number, rows, columns).T, strict=True):
                panel.plot(time, path, color=SMOOTHED, linewidth=0.4, label=None if number else "samples")
    for panel, title in zip(views, titles, strict=True):
        panel.set_title(title[:120], loc="left", fontsize=9, parse_math=False)
    figure.legend(*views[0].get_legend_handles_labels(), loc="outside upper right", ncols=6)
    return figure
