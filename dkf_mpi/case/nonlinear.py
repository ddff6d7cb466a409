"""From a [model] of kind "lorenz96" or "python" to its step and the states' places; and a function as the sensors."""

import hashlib
import importlib
import inspect
import math
import runpy
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Sparse, pattern
from dkf_mpi.case.keys.model import FunctionKeys, LorenzModel, PythonModel
from dkf_mpi.case.keys.schema import Settings
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.states import places_of
from dkf_mpi.case.steps import Stepwise
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_grid
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.evaluator import Callee, Part
from dkf_mpi.models.flows import Lorenz, NoMatrix, UserStep, described
from dkf_mpi.models.functions import UserFunction
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.grid import Annulus, Grid
from dkf_mpi.models.operators import Readout, whole
from dkf_mpi.models.patterns import Pattern, Stencil, StoredPattern


def read_lorenz(model: LorenzModel) -> Dynamics:
    require_grid(model.shape)
    shape = tuple(model.shape)
    grid = Grid(shape, (1.0,), periodic=True) if len(shape) == 1 else Annulus(shape, (1.0, 1.0))
    flow = Lorenz(grid, model.forcing, model.mu, model.dt, model.substeps)
    return Dynamics(NoMatrix((grid.size, grid.size)), grid, flow=flow)


def read_python(sources: Sources, model: PythonModel, listed: Roster) -> Dynamics:
    """With a pattern, that stands for F until the initial mean is known."""
    shape = _shape(model)
    require_grid(model.shape or list(shape))
    fields = len(model.fields or [None])
    states = math.prod(shape)
    cells = tuple(model.shape or shape)
    grid = Grid(cells, (1.0,) * len(cells), model.periodic)
    geometry = grid if model.shape and model.coordinates is None else places_of(listed, states, fields)
    step = _callee(sources, "model.step", model.step, model)
    flow = UserStep(step.name, lambda state, k: step.call(state, k, None), shape)
    if model.pattern is None and model.reach is None:
        return Dynamics(NoMatrix((states, states)), geometry, flow=flow)
    reads: Pattern
    if model.reach is not None:
        reads = Stencil(grid, fields, model.reach)
    else:
        reads = StoredPattern(_step_pattern(sources, model, listed, states, fields))
    function = _function(sources, "model", step, model, reads, shape)
    return Dynamics(reads, geometry, flow=function if model.local else flow, function=function)


def read_sensing(sources: Sources, settings: Settings, H: Stepwise[Readout], geometry: Geometry) -> UserFunction | None:
    """The entries of H are its pattern."""
    section = settings.observations
    if section.function is None:
        return None
    reads = StoredPattern(pattern(whole(H())).astype(float))
    if H.stamps:
        raise InputError("observations.function: its pattern cannot change. Give one that covers all the steps.")
    if settings.baseline is not None:
        raise InputError("[baseline] does not go with observations.function. Give initial.mean instead.")
    shape = _shape(settings.model) if isinstance(settings.model, PythonModel) else (geometry.size,)
    value = _callee(sources, "observations.function", section.function, section)
    return _function(sources, "observations", value, section, reads, shape)


def _shape(model: PythonModel) -> tuple[int, ...]:
    """In which a function gets the states."""
    if model.shape is None:
        return (model.states or 0,)
    return (len(model.fields), *model.shape) if model.fields else tuple(model.shape)


def _step_pattern(sources: Sources, model: PythonModel, listed: Roster, states: int, fields: int) -> Sparse:
    """One among the nodes holds between all their fields. A state always reads itself."""
    roster = replace(listed) if fields == 1 else sources.roster("states")
    reads = sources.matrix("model.pattern", model.pattern, roster, roster)
    if reads.shape == (states // fields,) * 2:
        reads = sp.kron(np.ones((fields, fields)), reads, format="csr")
        reads.eliminate_zeros()
    if reads.shape != (states, states):
        name = sources.name("model.pattern", model.pattern)
        raise InputError(f"{name}: it is {reads.shape[0]} × {reads.shape[1]}, and must be {states} × {states}.")
    return (pattern(reads) + sp.eye_array(states, dtype=bool)).astype(float)


def _function(
    sources: Sources, section: str, value: Callee, keys: FunctionKeys, reads: Pattern, shape: tuple[int, ...]
) -> UserFunction:
    jacobian = None if keys.jacobian is None else _callee(sources, f"{section}.jacobian", keys.jacobian, keys)
    return UserFunction(value, jacobian, reads, shape, keys.local)


def _callee(sources: Sources, key: str, given: str | Callable[..., Any], keys: FunctionKeys) -> Callee:
    function = given if callable(given) else _imported(sources, key, given)
    parameters = keys.parameters
    sources.objects |= {key: function} | ({f"{key.partition('.')[0]}.parameters": parameters} if parameters else {})
    try:
        timed = "k" in inspect.signature(function).parameters and "k" not in parameters
    except ValueError:  # compiled functions need not have a signature
        timed = False

    def call(states: Floats, step: int, part: Part | None) -> object:
        return function(states, *[part] * keys.local, **parameters, **({"k": step} if timed else {}))

    return Callee(key, given if isinstance(given, str) else getattr(function, "__name__", "the function"), call)


def _imported(sources: Sources, key: str, reference: str) -> Callable[..., Any]:
    """A file or a module alone stands for its function that has the key's name."""
    home, _, name = reference.rpartition(":") if ":" in reference else (reference, "", key.partition(".")[2])
    is_file = home.endswith(".py")
    path = sources.path(home) if is_file else sources.folder
    if is_file and not path.is_file():
        raise InputError(f"{key}: {path}: no such file. Paths in a case are relative to the case file.")
    sys.path.insert(0, folder := str((path.parent if is_file else path).absolute()))  # for its own imports
    try:
        with redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path)) if is_file else vars(importlib.import_module(home))
    except (Exception, SystemExit) as error:
        raise InputError(f"{key}: loading {home} {described(error)}. Correct it.") from None
    finally:
        sys.path.remove(folder)
    if not callable(names.get(name)):
        raise InputError(f'{key}: {home} has no function {name!r}. Name one, as in "{home}:advance".')
    if source := names.get("__file__"):  # so that a resumed run notices a changed model
        sources.digests[key] = hashlib.sha256(Path(source).read_bytes() + name.encode()).hexdigest()[:16]
    return names[name]
