"""A map's model as an ordinary case, with the tidied readings beside it."""

from pathlib import Path
from typing import Any

import scipy.sparse as sp
import tomlkit

from dkf_mpi.analysis.mapping.choice import Chosen
from dkf_mpi.analysis.mapping.design import Design, Part
from dkf_mpi.analysis.mapping.files import write_readings, write_stations
from dkf_mpi.analysis.mapping.levels import HARMONICS
from dkf_mpi.analysis.mapping.record import Record
from dkf_mpi.arrays import Ints

CASE = "case.toml"
READINGS = "case-readings.nc"
STATIONS = "case-stations.csv"
CELLS = "case-cells.npz"
_TOTAL = "total"
#: In states cubed. The map of stations has been smoothed already, so their case is only if that takes some seconds.
_SMOOTHED_WORK = 3e10
_FILTERED_WORK = 1e12
_STEP_WORK = 2e7
_TILED_WORK = 5e6  # a state
_DENSE = 3000  # states, up to which several fields at scattered places are quickest under the exact filter
_HEADING = """\
# The model that `dkf-mpi map` chose and fitted. [initial] is each field's lasting covariance, and [process_noise] is
# the share of it that is renewed at each step. Lengths are in km on the globe.

"""


def write_case(folder: Path, record: Record, chosen: Chosen, grid: tuple[dict[str, Any], Ints] | None) -> Path:
    """Its states are the stations, or else the cells of `grid`."""
    design = chosen.design
    write_readings(folder / READINGS, record)
    observations: dict[str, Any] = {"values": READINGS, "time_step": "row", "variance": design.noise}
    observations |= {"genuine": list(record.genuine)} if record.genuine else {}
    if grid is None:
        write_stations(folder / STATIONS, record)
        content = _on_stations(design)
        observations |= {"stations": STATIONS} | ({"field": _TOTAL} if len(design.parts) > 1 else {})
    else:
        keys, states = grid
        (part,) = design.parts
        sp.save_npz(folder / CELLS, sp.eye_array(len(states), format="csr")[states[record.cells]])
        content = {"model": keys | {"decay": 1 - part.persistence}} | _covariances(design, part)
        observations |= {"H": CELLS}
    if len(record.values) == 1:  # no step is taken, and a kernel would be evaluated for nothing
        content["process_noise"] = {"variance": design.parts[0].shared}
    content |= {"observations": observations, "baseline": _baseline(chosen)}
    steps, stations = record.values.shape
    if grid is None and len(design.parts) > 1:
        content["filter"] = {"method": "exact" if len(design.parts) * stations <= _DENSE else "tiled"}
    cheap = steps * _step_work(record, design) < _SMOOTHED_WORK
    content["output"] = {"smooth": steps > 1 and (cheap or grid is not None), "covariance": False}
    path = folder / CASE
    path.write_text(_HEADING + tomlkit.dumps(content), encoding="utf-8")
    return path


def affordable_steps(record: Record, design: Design) -> int:
    """Of a case on the stations, whose run adds nothing to the map and must not take much longer."""
    return max(int(_FILTERED_WORK / _step_work(record, design)), 1)


def _step_work(record: Record, design: Design) -> float:
    states = len(design.parts) * len(record.places)
    return (states**3 if states <= _DENSE else _TILED_WORK * states) + _STEP_WORK


def _on_stations(design: Design) -> dict[str, Any]:
    model: dict[str, Any] = {"coordinates": STATIONS}
    if len(design.parts) == 1:
        return {"model": model | {"F": design.parts[0].persistence}} | _covariances(design, design.parts[0])
    model |= {"total": _TOTAL, "fields": {part.name: {"F": part.persistence} for part in design.parts}}
    by_field = {part.name: _covariances(design, part) for part in design.parts}
    return {"model": model} | {
        section: {"fields": {name: sections[section] for name, sections in by_field.items()}}
        for section in ("process_noise", "initial")
    }


def _covariances(design: Design, part: Part) -> dict[str, Any]:
    return {"process_noise": _keys(design, part, 1 - part.persistence**2), "initial": _keys(design, part, 1.0)}


def _keys(design: Design, part: Part, share: float) -> dict[str, Any]:
    if not share:
        return {"variance": 0.0}
    skew = {"aspect": design.aspect, "angle": design.angle} if design.skew else {}
    first, *others = (
        {"variance": share * term.variance, "kernel": term.kernel, "length": term.length} | skew for term in part.terms
    )
    whole = part.terms[0].variance + part.unshared
    return first | {"variance": share * whole, "nugget": part.unshared / whole} | ({"plus": others} if others else {})


def _baseline(chosen: Chosen) -> dict[str, Any]:
    transform = chosen.transform
    cycles = {"kind": "seasonal", "period": chosen.periods, "harmonics": HARMONICS}
    scale = {"transform": transform.kind, "shift": transform.shift} if transform.kind != "none" else {}
    return (cycles if chosen.periods else {"kind": "mean"}) | scale
