"""From kind = "grid" to the matrices of a θ-method step."""

from collections.abc import Callable
from dataclasses import replace

from dkf_mpi.case.coefficients import read_coefficients
from dkf_mpi.case.keys.model import GridModel
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.grid import Grid, Transport


def read_transport(sources: Sources, section: str, model: GridModel, cells: Roster) -> Callable[[], Dynamics]:
    grid = cells.geometry
    assert isinstance(grid, Grid)
    axes = len(grid.shape)
    diffusion = read_coefficients(sources, f"{section}.diffusion", model.diffusion, cells, axes)
    velocity = read_coefficients(sources, f"{section}.velocity", model.velocity, cells, axes)
    theta = model.theta
    stencil = Transport(grid, -1.0, (1.0,) * axes, (0.0,) * axes, 0.0, absorbing=False)
    patterns = stencil if theta < 1 else replace(stencil, dt=0.0), stencil if theta else None

    def at_step() -> Dynamics:
        stretch = sources.steps.stretch()
        dt = model.dt * stretch
        F = Transport(grid, dt, diffusion(), velocity(), model.decay, model.boundary == "dirichlet")
        if dt * (1 - 2 * theta) > F.longest_stable_step * (1 + 1e-12):
            longest = f"{F.longest_stable_step / (1 - 2 * theta):.4g}"
            remedy = (
                f"Lower it to {longest} or less" if stretch == 1 else f"Add empty rows, so that none passes {longest}"
            )
            raise InputError(
                f"model.dt: the explicit step {dt:g} is unstable with this diffusion, velocity and spacing. "
                f"{remedy}, or set model.theta = 1."
            )
        E = replace(F, dt=-theta * dt) if theta else None
        return Dynamics(replace(F, dt=(1 - theta) * dt), grid, E, patterns=patterns)

    return sources.steps.stepwise(at_step)
