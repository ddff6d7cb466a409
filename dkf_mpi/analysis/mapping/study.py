"""From a record of readings to the files of its map."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.analysis.mapping.canvas import Canvas
from dkf_mpi.analysis.mapping.cases import CASE, write_case
from dkf_mpi.analysis.mapping.choice import Chosen, choose_model
from dkf_mpi.analysis.mapping.files import MAP, POINTS, Estimate, write_map, write_points
from dkf_mpi.analysis.mapping.record import Record
from dkf_mpi.analysis.mapping.validation import cross_validate, doubts
from dkf_mpi.analysis.mapping.windows import Targets, estimate_at, window_width
from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.result import Result
from dkf_mpi.store.slabs import writing

_EFFORT = 5e11  # multiplications for the stations' smoother, and as many for the cells
_CELLS = (600, 2500, 40_000)  # the fewest, the usual number and the most
_CELLS_A_STATION = 25
_MOST_VALUES = 12_000_000  # of one of the map's fields
_SMALL_GRID = 1500  # cells with readings, up to which they are taken as stations
_OVERSHOOT = 0.25  # of the readings' range
_KEPT = ("model", "validation")  # in the map's attributes


class Voice(NamedTuple):
    say: Callable[[str], None]
    progress: Callable[[], AbstractContextManager[Callable[[int, int], None]]]


def make_map(team: Team, record: Record, folder: Path, voice: Voice) -> dict[str, Any]:
    """Collective."""
    steps, stations = record.values.shape
    grid = record.canvas.as_grid() if record.canvas and stations > _SMALL_GRID else None
    chosen = choose_model(team, record, grid is not None, voice.say)
    canvas = record.canvas or _canvas(record, chosen)
    voice.say("cross-validating")
    validation = cross_validate(team, record, chosen)
    team.warn(*doubts(validation))
    facts = {"stations": stations, "steps": steps, "model": _described(chosen), "validation": validation}
    facts["grid"] = dict(zip(canvas.names[::-1], canvas.shape, strict=True))

    def write(task: Callable[[], object]) -> None:
        with team.together(), writing(folder):
            if team.leads:
                task()

    write(lambda: write_case(folder, record, chosen, grid))
    places, sites = _targets(record, None if grid else canvas)
    estimate = _in_station_space(team, record, chosen, places, sites, voice) if len(places) else None
    if (wanted := record.wanted) and estimate:
        write(lambda: write_points(folder / POINTS, wanted.ids, record.times, estimate.at(slice(len(wanted.ids)))))

    def write_cells(cells: Estimate) -> None:
        team.warn(*_implausible(record, cells.mean))
        write_map(folder / MAP, canvas, record.times, cells, {key: json.dumps(facts[key]) for key in _KEPT})

    if grid is None and estimate:
        write(lambda: write_cells(estimate.at(slice(len(places) - len(canvas.places), None))))
    result = _run(team, folder, voice)
    if grid is not None:
        write(lambda: write_cells(_from_result(record, chosen, result).at(grid[1])))
    return facts | {"method": result.method, "output": str(folder)}


def _canvas(record: Record, chosen: Chosen) -> Canvas:
    """Fine enough for the stations' spacing, as far as time and the file's size allow."""
    steps, stations = record.values.shape
    fields = len(chosen.design.parts)
    states = fields * window_width(stations, steps, fields, _EFFORT)
    fewest, usual, most = _CELLS
    cells = min(max(usual, _CELLS_A_STATION * stations), most, _MOST_VALUES / steps, _EFFORT / (steps * states**2))
    places = record.places if record.wanted is None else np.vstack([record.places, record.wanted.places])
    return Canvas.around(places, record.globe, max(int(cells), fewest, 2 * stations))


def _targets(record: Record, canvas: Canvas | None) -> tuple[Floats, Ints]:
    """The places that were asked for, then the cells; and the station that each one is, or -1."""
    places = [np.zeros((0, 2))]
    sites = [np.zeros(0, np.int64)]
    if record.wanted:
        places.append(record.wanted.places)
        sites.append(record.wanted.stations)
    if canvas:
        places.append(canvas.places)
        sites.append(np.full(len(places[-1]), -1))
        if record.cells is not None:
            sites[-1][record.cells] = np.arange(len(record.cells))
    return np.vstack(places), np.concatenate(sites)


def _in_station_space(
    team: Team, record: Record, chosen: Chosen, places: Floats, sites: Ints, voice: Voice
) -> Estimate:
    voice.say(f"smoothing, for {len(places)} places")
    design = chosen.design
    steps, stations = record.values.shape
    width = window_width(stations, steps, len(design.parts), _EFFORT)
    targets = Targets(record.as_points(places).coordinates, sites)
    departures = chosen.departures(record.values)
    with voice.progress() as progress:
        mean, variance = estimate_at(
            team, design, record.geometry.coordinates, np.arange(steps), departures, targets, width, progress
        )
    return _estimate(record, chosen, *chosen.transform.of_field(mean + chosen.levels[:, None], variance))


def _run(team: Team, folder: Path, voice: Voice) -> Result:
    with team.quiet():
        case = load_case(team.on_leader(lambda: Document.read(folder / CASE)), team)
    with voice.progress() as forward, voice.progress() as backward:
        request = Request(
            folder,
            overwrite=True,
            announce=lambda choice: voice.say(f"running the fitted case, by method {choice.method}"),
            progress=forward,
            backward_progress=backward,
        )
        return run_case(team, case, request)


def _from_result(record: Record, chosen: Chosen, result: Result) -> Estimate:
    group = "smoothed/" * (len(record.values) > 1)
    return _estimate(record, chosen, result.dataset(f"{group}mean"), result.dataset(f"{group}variance"))


def _estimate(record: Record, chosen: Chosen, mean: Floats, variance: Floats) -> Estimate:
    """From the field's moments in the readings' units."""
    reading_variance = variance + chosen.transform.scatter(mean, variance)
    return Estimate(np.maximum(mean, record.floor), np.sqrt(variance), np.sqrt(reading_variance))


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
