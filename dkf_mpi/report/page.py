"""Gathers a result's pictures and figures, and fills the template. The template escapes all text."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomlkit

from dkf_mpi.case.readings.quality import Status
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.registry import METHODS
from dkf_mpi.loop.summary import misfit_warning, scores
from dkf_mpi.report import checks, fields, histories
from dkf_mpi.report.canvas import Canvas, canvas_of
from dkf_mpi.report.maps import map_section
from dkf_mpi.report.pictures import embedded
from dkf_mpi.store.notes import read_notes
from dkf_mpi.store.places import field_names, field_units
from dkf_mpi.store.result import Estimate, Result, open_result, read_part, run_of
from dkf_mpi.store.slabs import writing
from dkf_mpi.store.validation import contenders, validation_scores
from dkf_mpi.version import __version__

NAME = "report.html"
_FRAMES = 24
_FEWEST_FRAMES = 6
_FRAME_BYTES = 7_000_000
_CASE_CHARACTERS = 200_000
_LABEL_CHARACTERS = 200


def write_report(folder: Path) -> Path:
    result = open_result(folder)
    assert result.path is not None
    path = result.path.with_name(NAME)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["cell"] = _cell
    template = environment.from_string(files(__package__).joinpath("template.html").read_text(encoding="utf-8"))
    page = template.render(_contents(result))
    draft = path.with_name(f".{NAME}.part")
    with writing(path):
        draft.write_text(page, encoding="utf-8", errors="replace")
        draft.replace(path)
    return path


def _contents(result: Result) -> dict[str, Any]:
    assert result.path is not None
    notes = read_notes(result.path.parent, run_of(result))
    done = len(result.loglikelihood)
    canvas = canvas_of(result)
    canvases = _named_canvases(result, canvas)
    innovations = checks.Innovations.of(result) if done else None
    series = {name: result.dataset(name) for name in _SERIES if name in result.datasets}
    figures = scores(series, done) if done else None
    validation = validation_scores(result)
    network = fields.network(result, canvas, notes, innovations.given if innovations else None) if done else None
    stored = len(result.step) > 0
    plan = METHODS.get(result.method, Plan)
    if mapped := map_section(result.path.parent):  # the other fields are only parts of the first
        canvases = {"": canvas}
    return {
        "map": mapped,
        "title": result.path.parent.name,
        "version": __version__,
        "result": result,
        "done": done,
        "settings": {key: value for key, value in result.case["filter"].items() if key != "method"},
        "figures": figures,
        "warning": figures
        and figures["innovations_fit"] is False
        and misfit_warning(figures["innovation_ratio"], plan.remedy_for_overconfidence),
        "remark": plan.remark + canvas.remark,
        "frames": mapped["frames"] if mapped else _frames(result, canvases) if stored else [],
        "histories": stored and {name: embedded(histories.of_states(result, each)) for name, each in canvases.items()},
        "forecast": _last_forecast(result, canvases),
        "summaries": stored and result.summaries and embedded(histories.of_summaries(result)),
        "network": network and embedded(network),
        "calibration": figures and figures["observed"] and embedded(checks.calibration(result, innovations)),
        "statuses": innovations and [[s.name.lower() for s in Status], innovations.by_status.sum(axis=1).tolist()],
        "sensors": innovations
        and "readings/step" not in result.datasets
        and innovations.least_fitting(result.sensor_ids),
        "twin": done and "rmse" in series and embedded(checks.twin(result)),
        "validation": validation,
        "contenders": validation and [[name, *map(row.get, _SCORES)] for name, row in contenders(validation).items()],
        "withheld": validation and embedded(checks.withheld(result)),
        "notes": notes,
        "phases": notes and embedded(checks.phases(notes["phases"])),
        "case": tomlkit.dumps(result.case)[:_CASE_CHARACTERS],
    }


_SCORES = ("rmse", "bias", "coverage", "crps")
_SERIES = ("loglikelihood", "observed", "chi_square", "rmse", "spread", "rejected")


def _named_canvases(result: Result, canvas: Canvas) -> dict[str, Canvas]:
    """One for each field, under its caption. A single field needs none."""
    names = field_names(result)
    captions = [
        name * (len(names) > 1) + f" ({u})" * bool(u) for name, u in zip(names, field_units(result), strict=True)
    ]
    return {caption: canvas.moved(at * result.states // len(names)) for at, caption in enumerate(captions)}


def _frames(result: Result, canvases: dict[str, Canvas]) -> list[dict[str, Any]]:
    groups = {"": "filtered", "smoothed/": "given all rows"} if _reached(result, "smoothed") else {"": ""}
    rows = fields.evenly_picked(len(result.step), max(_FRAMES // (len(groups) * len(canvases)), _FEWEST_FRAMES))
    films = {
        ", ".join(filter(None, [field, kind])): list(map(embedded, fields.frames(result, canvas, group, rows)))
        for field, canvas in canvases.items()
        for group, kind in groups.items()
    }
    most = _FRAME_BYTES // sum(max(map(len, film)) for film in films.values())
    return [
        {"label": _label(result, rows[at]), "pictures": {caption: film[at] for caption, film in films.items()}}
        for at in fields.evenly_picked(len(rows), max(most, 1))
    ]


def _last_forecast(result: Result, canvases: dict[str, Canvas]) -> dict[str, Any] | None:
    if result.forecast is None or not _reached(result, "forecast"):
        return None
    last = np.array([len(result.forecast.step) - 1])
    pictures = {name: embedded(next(fields.frames(result, c, "forecast/", last))) for name, c in canvases.items()}
    return {"label": _label(result.forecast, last[0]), "pictures": pictures}


def _reached(result: Result, group: str) -> bool:
    """Whether the run has filled both ends of the group."""
    name = f"{group}/mean"
    return name in result.datasets and bool(np.isfinite(read_part(result, name, np.array([0, -1]), np.arange(1))).all())


def _label(estimate: Result | Estimate, row: int) -> str:
    step = estimate.step[row]
    time = estimate.time[row]
    dated = isinstance(time, np.datetime64)
    when = str(time.astype("datetime64[s]")).removesuffix("T00:00:00") if dated else _cell(time)
    return f"step {step}" + f", time {when}" * (when != str(step))


def _cell(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)[:_LABEL_CHARACTERS]
