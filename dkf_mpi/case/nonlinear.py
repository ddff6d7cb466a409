"""From a [model] of kind "lorenz96" or "python" to its step and the states' places."""

import hashlib
import importlib
import inspect
import math
import runpy
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from dkf_mpi.arrays import Floats
from dkf_mpi.case.keys.model import LorenzModel, PythonModel
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.states import places_of
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_grid
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.flows import Lorenz, NoMatrix, UserStep, described
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.grid import Annulus, Grid


def read_lorenz(model: LorenzModel) -> Dynamics:
    require_grid(model.shape)
    shape = tuple(model.shape)
    grid = Grid(shape, (1.0,), periodic=True) if len(shape) == 1 else Annulus(shape, (1.0, 1.0))
    flow = Lorenz(grid, model.forcing, model.mu, model.dt, model.substeps)
    return Dynamics(NoMatrix((grid.size, grid.size)), grid, flow=flow)


def read_python(sources: Sources, model: PythonModel, listed: Roster) -> Dynamics:
    shape = tuple(model.shape or [model.states or 0])
    require_grid(list(shape))
    fields = len(model.fields or [None])
    states = model.states or fields * math.prod(shape)
    geometry: Geometry = Grid(shape, (1.0,) * len(shape), model.periodic)
    if model.coordinates is not None or not model.shape:
        geometry = places_of(listed, states, fields)
    if model.fields and model.shape:
        shape = (fields, *shape)
    function = model.step if callable(model.step) else _imported(sources, model.step)
    sources.objects |= {"model.step": function} | ({"model.parameters": model.parameters} if model.parameters else {})
    name = model.step if isinstance(model.step, str) else getattr(function, "__name__", "the function")
    try:
        timed = "k" in inspect.signature(function).parameters and "k" not in model.parameters
    except ValueError:  # compiled functions need not have a signature
        timed = False

    def advance(state: Floats, step: int) -> object:
        return function(state, **model.parameters, **({"k": step} if timed else {}))

    return Dynamics(NoMatrix((states, states)), geometry, flow=UserStep(name, advance, shape))


def _imported(sources: Sources, reference: str) -> Callable[..., Any]:
    home, _, name = reference.rpartition(":") if ":" in reference else (reference, "", "step")
    is_file = home.endswith(".py")
    path = sources.path(home) if is_file else sources.folder
    if is_file and not path.is_file():
        raise InputError(f"model.step: {path}: no such file. Paths in a case are relative to the case file.")
    sys.path.insert(0, folder := str((path.parent if is_file else path).absolute()))  # for its own imports
    try:
        with redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path)) if is_file else vars(importlib.import_module(home))
    except (Exception, SystemExit) as error:
        raise InputError(f"model.step: loading {home} {described(error)}. Correct it.") from None
    finally:
        sys.path.remove(folder)
    if not callable(names.get(name)):
        raise InputError(f'model.step: {home} has no function {name!r}. Name one, as in "{home}:advance".')
    if source := names.get("__file__"):  # so that a resumed run notices a changed model
        sources.digests["model.step"] = hashlib.sha256(Path(source).read_bytes() + name.encode()).hexdigest()[:16]
    return names[name]
