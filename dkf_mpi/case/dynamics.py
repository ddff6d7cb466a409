"""From [model] to the matrices of a step and the states' places."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from dkf_mpi.arrays import Flags, Sparse, listing
from dkf_mpi.case.fem import read_fem
from dkf_mpi.case.grids import is_anchored, read_grid
from dkf_mpi.case.keys.model import FemModel, GridModel, LorenzModel, MatrixModel, Model, PythonModel
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.nonlinear import read_lorenz, read_python
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.states import listed_states, places_of
from dkf_mpi.errors import InputError
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.geometry import Points
from dkf_mpi.models.grid import Grid, Transport
from dkf_mpi.models.operators import StoredMatrix


def read_dynamics(sources: Sources, model: Model, stations: Points | None) -> tuple[Dynamics, Roster]:
    """Also the states, to which the other inputs are matched."""
    states = listed_states(sources, "model.coordinates", getattr(model, "coordinates", None))
    anchored = states.sites is not None or stations is not None
    if isinstance(model, FemModel):
        dynamics = read_fem(sources, model)
        anchored = True
    elif isinstance(model, LorenzModel):
        dynamics = read_lorenz(model)
    elif isinstance(model, PythonModel):
        dynamics = read_python(sources, model, states)
    elif isinstance(model, GridModel):
        dynamics = _transport(model, read_grid(sources, model, stations))
        anchored = is_anchored(model, stations)
    else:
        dynamics = _matrices(sources, model, states)
    return dynamics, replace(states, size=dynamics.F.shape[0], sites=Sites(dynamics.geometry, anchored))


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


def _matrices(sources: Sources, model: MatrixModel, listed: Roster) -> Dynamics:
    def square(key: str, size: int | None = None) -> Sparse:
        matrix = sources.matrix(f"model.{key}", getattr(model, key), listed, listed, defines=True)
        name = sources.name(f"model.{key}", getattr(model, key))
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
    return Dynamics(StoredMatrix(F), places_of(listed, states), None if E is None else StoredMatrix(E))


def _transport(model: GridModel, grid: Grid) -> Dynamics:
    def by_axis(values: list[float]) -> tuple[float, ...]:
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
