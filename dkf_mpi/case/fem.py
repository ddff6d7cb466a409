"""From kind = "fem" to the matrices of a θ-method step."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, listing
from dkf_mpi.case.coefficients import read_coefficients
from dkf_mpi.case.formulas import evaluate
from dkf_mpi.case.keys.model import FemModel
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.meshes import read_mesh
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_cells
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.fem.assembly import Assembler, load_vector
from dkf_mpi.models.fem.mesh import Mesh
from dkf_mpi.models.fem.operators import Adjacency, Blocks, ElementMatrix, Forcing, Space
from dkf_mpi.models.geometry import Points


def read_fem(sources: Sources, model: FemModel) -> Callable[[], Dynamics]:
    mesh = read_mesh(sources, "model.mesh", model.mesh)
    prolongation = None
    require_cells("model.refine", len(mesh.cells) * 2 ** (mesh.dimension * model.refine))
    for _ in range(model.refine):
        mesh, step = mesh.refined()
        prolongation = step if prolongation is None else sp.csr_array(step @ prolongation)
    space = _space(sources, model, mesh, prolongation)

    nodes = sources.roster("nodes", len(mesh.nodes))
    nodes.sites = Sites(Points(mesh.nodes))
    given = [1.0 if model.equation == "wave" else 0.0] if model.diffusion is None else model.diffusion
    diffusion = read_coefficients(sources, "model.diffusion", given, nodes, mesh.dimension)
    velocity = read_coefficients(sources, "model.velocity", model.velocity, nodes, mesh.dimension)
    assembler = sources.steps.stepwise(lambda: Assembler(mesh, _columns(diffusion()), _columns(velocity())))

    load = np.zeros((len(space.fields), len(mesh.nodes)))
    if model.source:
        load[-1] = load_vector(mesh, mesh.cells, evaluate("model.source", model.source, mesh.nodes))
    for facets, flux in _conditions("model.neumann", model.neumann, mesh):
        load[-1] += load_vector(mesh, facets, flux)

    def at_step() -> Dynamics:
        dt = model.dt * sources.steps.stretch()
        E = ElementMatrix(space, assembler(), _blocks(model, model.theta * dt), on_fixed=1)
        F = ElementMatrix(space, assembler(), _blocks(model, (model.theta - 1) * dt), on_fixed=0)
        forcing = Forcing(E, F, dt * load.ravel()) if load.any() or space.fixed_values.any() else None
        return Dynamics(F, space, E, forcing, patterns=(Adjacency(space),) * 2)

    return at_step


def _blocks(model: FemModel, dt: float) -> Blocks:
    """M + dt K for the system M x' + K x = f."""
    if model.equation == "advection-diffusion":
        return [[{"mass": 1 + dt * model.decay, "transport": dt}]]
    restoring = {"transport": dt, "mass": dt * model.decay}
    return [[{"identity": 1}, {"identity": -dt}], [restoring, {"mass": 1 + dt * model.damping}]]


def _space(sources: Sources, model: FemModel, mesh: Mesh, prolongation: Sparse | None) -> Space:
    fields = ("displacement", "velocity") if model.equation == "wave" else ("field",)
    fixed = np.diff(mesh.cells_at.indptr) == 0
    values = np.zeros((len(fields), len(mesh.nodes)))
    if fixed.any():
        sources.warnings.append(f"model.mesh: nodes {listing(np.flatnonzero(fixed))} are in no element, and stay at 0")
    for facets, value in _conditions("model.dirichlet", model.dirichlet, mesh):
        fixed[facets] = True
        values[0, facets] = value[facets]
    return Space(
        mesh=mesh,
        fields=fields,
        fixed=np.tile(fixed, len(fields)),
        fixed_values=values.ravel(),
        prolongation=prolongation,
    )


def _conditions(key: str, conditions: dict[str, float | str], mesh: Mesh) -> Iterator[tuple[Ints, Floats]]:
    for tag, formula in conditions.items():
        if tag not in mesh.tags:
            known = f"Its tags are {', '.join(mesh.tags)}." if mesh.tags else "It has none; add physical groups."
            raise InputError(f"{key}.{tag}: the mesh has no such boundary tag. {known}")
        nodes = distinct(mesh.tags[tag])
        values = np.zeros(len(mesh.nodes))
        values[nodes] = evaluate(f"{key}.{tag}", formula, mesh.nodes[nodes])
        yield mesh.tags[tag], values


def _columns(by_axis: tuple[Floats | float, ...]) -> Floats:
    """One row if they are constant, else a row for each node."""
    return np.column_stack(np.broadcast_arrays(*by_axis)).astype(float)
