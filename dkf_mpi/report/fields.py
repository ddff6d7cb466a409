"""The estimate and its uncertainty through time, the sensors and the subsystems."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.readings.quality import Status
from dkf_mpi.report.canvas import Canvas, dot_size
from dkf_mpi.report.pictures import ALERT, ESTIMATE, FAINT, TRUTH, panels
from dkf_mpi.store.notes import sampled_states
from dkf_mpi.store.places import state_places
from dkf_mpi.store.result import Result, read_part, readings_done

_SENSORS = 20_000


def evenly_picked(count: int, most: int) -> Ints:
    """Up to so many of range(count), evenly, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def frames(result: Result, canvas: Canvas, group: str, rows: Ints) -> Iterator[Figure]:
    """One for each of these stored rows, all on the same scales."""
    for figure in (_lines if len(canvas.names) == 1 else _maps)(result, canvas, group, rows):
        yield figure
        figure.set_layout_engine("none")  # it is slow, and the frames should not shift


def _lines(result: Result, canvas: Canvas, group: str, rows: Ints) -> Iterator[Figure]:
    parts = [(part, *moments(result, group, rows, part.states)) for part in (canvas, canvas.close_up) if part]
    figure = Figure(figsize=(11, 1.2 + 2.4 * len(parts)), layout="constrained")
    views = figure.subplots(len(parts), squeeze=False)[:, 0]
    for row in range(len(rows)):
        for panel, (part, mean, deviation, truth) in zip(views, parts, strict=True):
            for earlier in (*panel.lines, *panel.collections):
                earlier.remove()
            band(panel, part.places[:, 0], mean[row], deviation[row], None if truth is None else truth[row])
            limits = _range(np.concatenate([mean - 2 * deviation, mean + 2 * deviation]), 0, 0.05)
            panel.set(xlabel=canvas.names[0], ylim=limits)
            panel.locator_params("x", integer=canvas.names[0] == "state")
        if not row:
            figure.legend(*views[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
        yield figure


def _maps(result: Result, canvas: Canvas, group: str, rows: Ints) -> Iterator[Figure]:
    mean, deviation, truth = moments(result, group, rows, canvas.states)
    layers = [
        ("estimate", mean, "viridis", _range(mean)),
        ("standard deviation", deviation, "magma", _range(deviation)),
    ]
    if truth is not None:
        most = max(np.abs(_range(mean - truth)))
        layers.append(("estimate − truth", mean - truth, "RdBu_r", (-most, most)))
    figure, views = panels(len(layers), _height(canvas, len(layers)))
    for row in range(len(rows)):
        for panel, (title, values, colours, (low, high)) in zip(views, layers, strict=True):
            for earlier in (*panel.images, *panel.collections):
                earlier.remove()
            painted = canvas.paint(panel, values[row], cmap=colours, vmin=low, vmax=high)
            if not row:
                figure.colorbar(painted, ax=panel, location="bottom", shrink=0.8, aspect=30)
                panel.set_title(title)
        yield figure


def network(result: Result, canvas: Canvas, notes: dict[str, Any] | None, counts: Ints | None) -> Figure | None:
    """`counts` says how many values each sensor gave."""
    placed = "sensors/place" in result.datasets or "readings/place" in result.datasets
    if not placed and notes is None:
        return None
    flat = len(canvas.names) == 1
    figure, views = panels(placed + (notes is not None), 2.6 if flat else _height(canvas, 2))
    names, states = state_places(result)
    axes = [names.index(name) for name in canvas.names]

    def dots(panel: Axes, places: Floats, level: Any, **style: Any) -> Any:
        places = canvas.aligned(places[:, axes])
        if flat:
            panel.set_xlabel(canvas.names[0])
        else:
            canvas.frame(panel)
        return panel.scatter(places[:, 0], np.broadcast_to(level, len(places)) if flat else places[:, 1], **style)

    if placed:
        title, places, kind, kinds = _sensors(result, counts)
        size = min(dot_size(4 * len(places)), 22)
        for number, (label, colour, marker) in enumerate(kinds):
            if len(chosen := places[kind == number]):
                chosen, label = chosen[evenly_picked(len(chosen), _SENSORS)], f"{label} ({len(chosen)})"
                dots(views[0], chosen, number, s=size, color=colour, marker=marker, label=label, linewidths=0)
        views[0].set(title=title, **({"yticks": []} if flat else {}))
        figure.legend(loc="outside lower left", ncols=3, markerscale=(22 / size) ** 0.5, frameon=False)
    if notes is not None:
        sample = sampled_states(result.states)
        owners = np.array(notes["owners"])
        sample, owners = sample[sample < len(states)], owners[sample < len(states)]
        style = {
            "s": dot_size(len(sample) // 2),
            "marker": "s",
            "linewidths": 0,
            "cmap": "tab20",
            "vmin": 0,
            "vmax": 20,
        }
        dots(views[-1], states[sample], owners, c=(2 * owners + owners // 10 % 2) % 20 + 0.5, **style)
        views[-1].set_title(f"subsystems: the states of {notes['ranks']} rank{'s' * (notes['ranks'] > 1)}")
        if flat:
            views[-1].set(ylabel="rank", yticks=evenly_picked(notes["ranks"], 8))
    return figure


_SENSOR_KINDS = ("reporting", ESTIMATE, "o"), ("without data", FAINT, "."), ("withheld", ALERT, "^")
_READING_KINDS = ("used", ESTIMATE, "o"), ("rejected", TRUTH, "X"), ("withheld", ALERT, "^")


def _sensors(result: Result, counts: Ints | None) -> tuple[str, Floats, Ints, tuple[tuple[str, str, str], ...]]:
    """What they are called, their places, and the number of each one's kind among the kinds."""
    if "readings/place" in result.datasets:
        status = result.dataset("status")[: readings_done(result)]
        kind = np.select([status == each for each in (Status.USED, Status.REJECTED, Status.WITHHELD)], [0, 1, 2], -1)
        return "readings", result.dataset("readings/place")[: len(kind)], kind, _READING_KINDS
    places = result.dataset("sensors/place")
    kind = np.zeros(len(places), int) if counts is None else 1 * (counts == 0)
    kind[result.dataset("validation/sensor") if "validation/sensor" in result.datasets else []] = 2
    return "sensors", places, kind, _SENSOR_KINDS


def moments(result: Result, group: str, rows: Ints, states: Ints) -> tuple[Floats, Floats, Floats | None]:
    """The mean, the standard deviation and the truth. `group` is empty for the filter's, or ends with a slash."""
    mean, variance = (read_part(result, group + name, rows, states) for name in ("mean", "variance"))
    known = "truth" in result.datasets and group in ("", "smoothed/")
    return mean, np.sqrt(np.maximum(variance, 0)), read_part(result, "truth", rows, states) if known else None


def band(
    panel: Axes,
    along: Any,
    mean: Floats,
    deviation: Floats,
    truth: Floats | None,
    colour: str = ESTIMATE,
    label: str = "",
) -> None:
    few = "o" if len(mean) < 20 else ""
    panel.plot(along, mean, few + "-", color=colour, linewidth=1.1, markersize=3, label=label or "estimate")
    low = mean - 2 * deviation
    high = mean + 2 * deviation
    width = None if label else "± 2 standard deviations"
    panel.fill_between(along, low, high, color=colour, alpha=0.25, linewidth=0, label=width)
    if truth is not None:
        panel.plot(along, truth, few + "-", color=TRUTH, linewidth=0.7, markersize=2, label="truth")


def _range(values: Floats, share: float = 0.002, margin: float = 0) -> tuple[float, float]:
    low, high = np.quantile(values[np.isfinite(values)], [share, 1 - share]) if np.isfinite(values).any() else (0, 1)
    room = margin * (high - low) if high > low else max(abs(low) * 0.05, 1e-12)
    return float(low - room), float(high + room)


def _height(canvas: Canvas, count: int) -> float:
    return float(np.clip(9.5 / count * canvas.slenderness, 1.5, 4.2)) + 1.4
