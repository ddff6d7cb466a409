"""Gathers a result's pictures and figures, and fills the template. The template escapes all text."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import tomlkit

from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.registry import METHODS
from dkf_mpi.loop.screen import Status
from dkf_mpi.loop.summary import misfit_warning, scores
from dkf_mpi.report import checks, fields
from dkf_mpi.report.canvas import Canvas, canvas_of
from dkf_mpi.report.pictures import embedded
from dkf_mpi.store.notes import read_notes
from dkf_mpi.store.result import Result, open_result, run_of
from dkf_mpi.store.slabs import writing
from dkf_mpi.store.validation import validation_scores
from dkf_mpi.version import __version__

NAME = "report.html"
_FRAMES = 24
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
    innovations = checks.Innovations.of(result) if done else None
    series = {name: result.dataset(name) for name in _SERIES if name in result.datasets}
    figures = scores(series, done) if done else None
    validation = validation_scores(result)
    network = fields.network(result, canvas, notes, innovations.given if innovations else None) if done else None
    stored = len(result.step) > 0
    plan = METHODS.get(result.method, Plan)
    return {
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
        "frames": _within_budget(list(_frames(result, canvas))) if stored else [],
        "histories": stored and embedded(fields.histories(result, canvas)),
        "network": network and embedded(network),
        "calibration": figures and figures["observed"] and embedded(checks.calibration(result, innovations)),
        "statuses": innovations and [[s.name.lower() for s in Status], innovations.by_status.sum(axis=1).tolist()],
        "sensors": innovations and innovations.least_fitting(result.sensor_ids),
        "twin": done and "rmse" in series and embedded(checks.twin(result)),
        "validation": validation,
        "withheld": validation and embedded(checks.withheld(result)),
        "notes": notes,
        "phases": notes and embedded(checks.phases(notes["phases"])),
        "case": tomlkit.dumps(result.case)[:_CASE_CHARACTERS],
    }


_SERIES = ("loglikelihood", "observed", "chi_square", "rmse", "spread", "rejected")


def _frames(result: Result, canvas: Canvas) -> Iterator[dict[str, str]]:
    rows = fields.evenly_picked(len(result.step), _FRAMES)
    for step, time, figure in zip(
        result.step[rows], result.time[rows], fields.frames(result, canvas, rows), strict=True
    ):
        when = (
            str(time.astype("datetime64[s]")).removesuffix("T00:00:00")
            if isinstance(time, np.datetime64)
            else _cell(time)
        )
        yield {"label": f"step {step}" + f", time {when}" * (when != str(step)), "picture": embedded(figure)}


def _within_budget(frames: list[dict[str, str]]) -> list[dict[str, str]]:
    most = _FRAME_BYTES // max(len(frame["picture"]) for frame in frames)
    return [frames[at] for at in fields.evenly_picked(len(frames), most)]


def _cell(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)[:_LABEL_CHARACTERS]
