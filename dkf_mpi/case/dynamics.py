"""From [model] to the matrices of a step and the states' places."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from dkf_mpi.arrays import Flags, Sparse, listing
from dkf_mpi.case.fem import read_fem
from dkf_mpi.case.fields import overlaid
from dkf_mpi.case.grids import is_anchored, read_grid
from dkf_mpi.case.keys.model import FemModel, GridModel, LayeredModel, LorenzModel, MatrixModel, Model, PythonModel
from dkf_mpi.case.labels.roster import OPEN, Roster
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.nonlinear import read_lorenz, read_python
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.states import listed_states, places_of, with_fields
from dkf_mpi.errors import InputError
from dkf_mpi.models.dynamics import Dynamics, stacked
from dkf_mpi.models.geometry import Points
from dkf_mpi.models.grid import Grid, Transport
from dkf_mpi.models.operators import StoredMatrix

Kind = TypeVar("Kind", bound=LayeredModel)


def read_dynamics(sources: Sources, model: Model, stations: Points | None) -> tuple[Dynamics, Roster]:
    """Also the states, to which the other inputs are matched."""
    listed = listed_states(sources, "model.coordinates", getattr(model, "coordinates", None))
    anchored = listed.sites is not None or stations is not None
    states = sources.roster("states") if getattr(model, "fields", None) else listed
    if isinstance(model, FemModel):
        dynamics = read_fem(sources, model)
        anchored = True
    elif isinstance(model, LorenzModel):
        dynamics = read_lorenz(model)
    elif isinstance(model, PythonModel):
        dynamics = read_python(sources, model, listed)
    elif isinstance(model, GridModel):
        grid = read_grid(sources, model, stations)
        dynamics = _field_by_field(sources, model, lambda name, own: _transport(name, own, grid))
        anchored = is_anchored(model, stations)
    elif model.tables:
        dynamics = _field_by_field(sources, model, lambda name, own: _matrices(sources, name, own, listed, listed))
    else:
        dynamics = _matrices(sources, "model", model, states, listed)
    nodes = replace(listed, size=dynamics.geometry.size, sites=Sites(dynamics.geometry, anchored))
    if not isinstance(model, LayeredModel) or model.fields is None:
        return dynamics, nodes
    states = with_fields(sources, model, nodes, states)
    return replace(dynamics, geometry=states.geometry), states


def _field_by_field(sources: Sources, model: Kind, read: Callable[[str, Kind], Dynamics]) -> Dynamics:
    """Fields that do not act on each other. `read` is given the name of a field's table, and its keys."""
    if model.fields is None:
        return read("model", model)
    parts = []
    for field in model.fields:
        name = f"model.fields.{field}" if model.tables else "model"
        parts.append(read(name, overlaid(sources, name, model, model.tables.get(field, {}), type(model))))
    return stacked(parts)


def read_input_matrix(sources: Sources, model: Model, states: Roster, inputs: Roster) -> StoredMatrix | None:
    if model.B is None:
        return None
    B = sources.matrix("model.B", model.B, states, inputs)
    if B.shape[0] != states.size:
        raise InputError(
            f"{sources.name('model.B', model.B)}: {B.shape[0]} rows for {states.size} states. It needs one for each."
        )
    if (space := states.geometry.elements) is not None:
        B = _on_free_states(sources, B, space.fixed)
    return StoredMatrix(B * (model.dt or 1) if isinstance(model, MatrixModel) else B)


def _on_free_states(sources: Sources, B: Sparse, fixed: Flags) -> Sparse:
    """A boundary condition holds a fixed node whatever the load on it."""
    free = sp.csr_array(sp.diags_array(1.0 * ~fixed) @ B)
    free.eliminate_zeros()
    if len(idle := np.setdiff1d(B.indices, free.indices)):
        sources.warnings.append(
            f"model.B: its columns {listing(idle)} act only on nodes that are held fixed, and so have no effect. "
            "To drive a boundary, take it out of model.dirichlet."
        )
    return free


def _matrices(sources: Sources, section: str, model: MatrixModel, roster: Roster, listed: Roster) -> Dynamics:
    fields = len(model.fields or [None])

    def square(key: str, size: int | None = None) -> Sparse:
        value = getattr(model, key)
        if isinstance(value, int | float) and listed.size != OPEN:
            value = value * sp.eye_array(size or fields * listed.size)
        matrix = sources.matrix(f"{section}.{key}", value, roster, roster, defines=True)
        name = sources.name(f"{section}.{key}", value)
        rows, columns = matrix.shape
        if rows != columns or rows != (size or rows):
            raise InputError(
                f"{name}: it is {rows} × {columns}, and must be {f'{size} × {size}' if size else 'square'}."
            )
        return matrix

    F = square("A" if model.F is None else "F")
    states = F.shape[0]
    E = None if model.E is None else square("E", states)
    if model.dt is not None:
        theta = 1 if model.theta is None else model.theta
        mass = sp.eye_array(states) if E is None else E
        E = mass - theta * model.dt * F if theta else E
        F = mass + (1 - theta) * model.dt * F
    if E is not None and len(unmatched := np.flatnonzero(maximum_bipartite_matching(sp.csr_array(E)) < 0)):
        raise InputError(f"model.E is singular: no equation determines states {listing(unmatched)}. Correct it.")
    return Dynamics(StoredMatrix(F), places_of(listed, states, fields), None if E is None else StoredMatrix(E))


def _transport(section: str, model: GridModel, grid: Grid) -> Dynamics:
    def by_axis(values: list[float]) -> tuple[float, ...]:
        if len(values) not in (1, len(grid.shape)):
            raise InputError(f"[{section}]: diffusion and velocity need one number, or one for each axis")
        return tuple(values * (len(grid.shape) // len(values)))

    absorbing = model.boundary == "dirichlet"
    F = Transport(grid, model.dt, by_axis(model.diffusion), by_axis(model.velocity), model.decay, absorbing)
    if model.dt * (1 - 2 * model.theta) > F.longest_stable_step * (1 + 1e-12):
        raise InputError(
            f"model.dt: the explicit step {model.dt:g} is unstable with this diffusion, velocity and spacing. "
            f"Lower it to {F.longest_stable_step / (1 - 2 * model.theta):.4g} or less, or set model.theta = 1."
        )
    E = replace(F, dt=-model.theta * model.dt) if model.theta else None
    return Dynamics(replace(F, dt=(1 - model.theta) * model.dt), grid, E)
