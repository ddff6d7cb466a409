"""From a record of readings to the files of its map."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dkf_mpi.analysis.mapping.canvas import Canvas
from dkf_mpi.analysis.mapping.cases import CASE, affordable_steps, write_case
from dkf_mpi.analysis.mapping.choice import Chosen, choose_model
from dkf_mpi.analysis.mapping.files import MAP, POINTS, Estimate, write_map, write_points
from dkf_mpi.analysis.mapping.places import Smoothed, estimate_of, smoothed, width_for
from dkf_mpi.analysis.mapping.record import Record
from dkf_mpi.analysis.mapping.validation import cross_validate, doubts
from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import RESULT
from dkf_mpi.store.result import Result
from dkf_mpi.store.slabs import writing

_CELLS_EFFORT = 3e11  # multiplications for the cells' variances
_CELLS = (300, 2500, 40_000)  # the fewest, the usual number and the most
_CELLS_A_STATION = 25
_MOST_VALUES = 8_000_000  # of one of the map's fields
_SMALL_GRID = 1500  # cells with readings, up to which they are taken as stations
_OVERSHOOT = 0.25  # of the readings' range

Progress = Callable[[], AbstractContextManager[Callable[[int, int], None]]]


def make_map(
    team: Team, record: Record, folder: Path, say: Callable[[str], None], progress: Progress
) -> dict[str, Any]:
    """Collective."""
    steps, stations = record.values.shape
    grid = record.canvas.as_grid() if record.canvas and stations > _SMALL_GRID else None
    chosen = choose_model(team, record, grid is not None, say)
    say("cross-validating")
    validation = cross_validate(team, record, chosen)
    team.warn(*doubts(validation))
    maker = _Maker(team, record, chosen, folder, say, progress, {"model": _described(chosen), "validation": validation})
    maker.write(lambda: write_case(folder, record, chosen, grid))
    result = maker.through_stations() if grid is None else maker.through_cells(grid[1])
    return {"stations": stations, "steps": steps, **maker.facts, "method": result.method, "output": str(folder)}


@dataclass(frozen=True)
class _Maker:
    """Everything here is collective."""

    team: Team
    record: Record
    chosen: Chosen
    folder: Path
    say: Callable[[str], None]
    progress: Progress
    facts: dict[str, Any] = field(default_factory=dict)

    def through_stations(self) -> Result:
        """The case's states are the fields at the stations, so its result adds nothing to the map."""
        record = self.record
        canvas = record.canvas or self._canvas()
        self._write_map(canvas, self._smoothed_with_points(canvas.places).cells)
        steps = affordable_steps(record, self.chosen.design)
        try:
            with self.team.quiet():  # its remedies are for a case of the user's own, and the map has had its checks
                result = self._run(steps)
        except (InputError, NumericalError) as error:
            raise type(error)(f"{self.folder / MAP} is written, but {CASE} cannot be run: {error}") from None
        if steps < len(record.values):
            self.say(
                f"the map is whole, but to save time {RESULT} has only the first {steps} steps. For the rest: "
                f"dkf-mpi run {self.folder / CASE} -o {self.folder} --resume"
            )
        return result

    def through_cells(self, states: Ints) -> Result:
        """The case's states are the cells, so its result is the map."""
        assert self.record.canvas is not None
        if self.record.wanted:
            self._smoothed_with_points()
        result = self._run()
        group = "smoothed/" * (len(self.record.values) > 1)
        mean, variance = (result.dataset(group + name)[:, states] for name in ("mean", "variance"))
        self._write_map(self.record.canvas, estimate_of(self.record, self.chosen, mean, variance))
        return result

    def write(self, task: Callable[[], object]) -> None:
        with self.team.together(), writing(self.folder):
            if self.team.leads:
                task()

    def _canvas(self) -> Canvas:
        """Fine enough for the stations' spacing, as far as time and the file's size allow."""
        record = self.record
        steps, stations = record.values.shape
        states = len(self.chosen.design.parts) * width_for(record, self.chosen)
        fewest, usual, most = _CELLS
        affordable = min(most, _MOST_VALUES / steps, _CELLS_EFFORT / (steps * states**2))
        cells = min(max(usual, _CELLS_A_STATION * stations), affordable)
        places = record.places if record.wanted is None else np.vstack([record.places, record.wanted.places])
        return Canvas.around(places, record.globe, max(int(cells), fewest, 2 * stations))

    def _smoothed_with_points(self, cells: Floats | None = None) -> Smoothed:
        """The points that were asked for are written on the way."""
        record = self.record
        self.say("smoothing")
        with self.progress() as progress:
            found = smoothed(self.team, record, self.chosen, cells, progress)
        if found.gaps_gain is not None:
            self.facts["gaps_gain"] = found.gaps_gain
        if (wanted := record.wanted) is not None:
            self.write(lambda: write_points(self.folder / POINTS, wanted.ids, record.times, found.points))
        return found

    def _write_map(self, canvas: Canvas, estimate: Estimate) -> None:
        self.team.warn(*_implausible(self.record, estimate.mean))
        kept = {key: json.dumps(self.facts[key]) for key in ("model", "validation")}
        self.write(lambda: write_map(self.folder / MAP, canvas, self.record.times, estimate, kept))
        self.facts["grid"] = dict(zip(canvas.names[::-1], canvas.shape, strict=True))

    def _run(self, steps: int | None = None) -> Result:
        team = self.team
        with team.quiet():  # the readings have been remarked on already
            case = load_case(team.on_leader(lambda: Document.read(self.folder / CASE)), team)
        with self.progress() as forward, self.progress() as backward:
            request = Request(
                self.folder,
                steps,
                overwrite=True,
                announce=lambda choice: self.say(f"running the fitted case, by method {choice.method}"),
                progress=forward,
                backward_progress=backward,
            )
            return run_case(team, case, request)


def _implausible(record: Record, mean: Floats) -> Iterator[str]:
    low = np.nanmin(record.values)
    high = np.nanmax(record.values)
    margin = _OVERSHOOT * (high - low)
    if not low - margin <= mean.min() <= mean.max() <= high + margin:
        yield (
            f"the map runs from {mean.min():.4g} to {mean.max():.4g}, well beyond the readings' {low:.4g} to "
            f"{high:.4g}. Do not trust it far from the stations."
        )


def _described(chosen: Chosen) -> dict[str, Any]:
    design = chosen.design
    fields = {
        part.name: {"persistence": part.persistence, "kernels": list(map(vars, part.terms)), "own_variance": part.own}
        for part in design.parts
    }
    return {
        "transform": chosen.transform.kind,
        "shift": chosen.transform.shift,
        "periods": chosen.periods,
        "fields": fields,
        "aspect": design.aspect,
        "angle": design.angle,
        "noise_variance": design.noise,
    }
