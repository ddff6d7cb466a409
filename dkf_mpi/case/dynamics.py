"""From [model] to the transition matrix and the states' places."""

import math

import numpy as np

from dkf_mpi.case.coordinates import read_coordinates
from dkf_mpi.case.limits import require_grid
from dkf_mpi.case.schema import GridModel, MatrixModel
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.grid import Grid, Transport
from dkf_mpi.models.operators import Operator, StoredMatrix


def read_dynamics(sources: Sources, model: MatrixModel | GridModel) -> tuple[Operator, Geometry | None]:
    return _grid(sources, model) if isinstance(model, GridModel) else _matrices(sources, model)


def _matrices(sources: Sources, model: MatrixModel) -> tuple[Operator, Geometry | None]:
    F = sources.matrix("model.F", model.F)
    rows, columns = F.shape
    if rows != columns:
        raise InputError(f"{sources.name('model.F', model.F)}: it is {rows} × {columns}, and must be square.")
    if model.coordinates is None:
        return StoredMatrix(F), None
    return StoredMatrix(F), read_coordinates(sources, "model.coordinates", model.coordinates, rows)


def _grid(sources: Sources, model: GridModel) -> tuple[Operator, Geometry]:
    require_grid(model.shape)
    shape = tuple(model.shape)

    def by_axis(values: list[float]) -> tuple[float, ...]:
        return tuple(values * (len(shape) // len(values)))

    mask = None
    if model.mask is not None:
        values = sources.vector("model.mask", model.mask, math.prod(shape), f"cells of a {shape} grid", shape)
        mask = values.reshape(shape) != 0
        if not mask.any() or not np.isin(values, (0, 1)).all():
            name = sources.name("model.mask", model.mask)
            raise InputError(f"{name}: write 1 for each cell that is a state (at least one) and 0 for the rest.")
    grid = Grid(shape, by_axis(model.spacing), model.boundary == "periodic", mask)
    absorbing = model.boundary == "dirichlet"
    F = Transport(grid, model.dt, by_axis(model.diffusion), by_axis(model.velocity), model.decay, absorbing)
    if model.dt > F.longest_stable_step * (1 + 1e-12):
        raise InputError(
            f"model.dt: the explicit step {model.dt:g} is unstable with this diffusion, velocity and spacing. "
            f"Lower it to {F.longest_stable_step:.4g} or less."
        )
    return F, grid
