"""From kind = "fem" to the matrices of a θ-method step."""

from collections.abc import Callable, Iterator

import numpy as np

from dkf_mpi.arrays import Floats, Ints, distinct, listing
from dkf_mpi.case.coefficients import read_coefficients
from dkf_mpi.case.formulas import evaluate, on_nodes
from dkf_mpi.case.keys.model import FemModel
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.meshes import read_mesh
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.fem.assembly import Assembler, load_shares, load_vector
from dkf_mpi.models.fem.mesh import Mesh
from dkf_mpi.models.fem.operators import Adjacency, Blocks, ElementMatrix, Forcing, Space
from dkf_mpi.models.geometry import Points
from dkf_mpi.parallel.indexed import computed, joined, zero_but_at


def read_fem(sources: Sources, model: FemModel) -> Callable[[], Dynamics]:
    mesh = read_mesh(sources, "model.mesh", model.mesh, model.refine)
    space, is_lifted = _space(sources, model, mesh)
    nodes = sources.roster("nodes", len(mesh.nodes))
    nodes.sites = Sites(Points(mesh.nodes))
    given = [1.0 if model.equation == "wave" else 0.0] if model.diffusion is None else model.diffusion
    diffusion = read_coefficients(sources, "model.diffusion", given, nodes, mesh.dimension)
    velocity = read_coefficients(sources, "model.velocity", model.velocity, nodes, mesh.dimension)
    assembler = sources.steps.stepwise(lambda: Assembler(mesh, _columns(diffusion()), _columns(velocity())))

    load = _load(sources, model, space)

    def at_step() -> Dynamics:
        dt = model.dt * sources.steps.stretch()
        E = ElementMatrix(space, assembler(), _blocks(model, model.theta * dt), on_fixed=1)
        F = ElementMatrix(space, assembler(), _blocks(model, (model.theta - 1) * dt), on_fixed=0)
        forcing = Forcing(E, F, dt, load) if load is not None or is_lifted else None
        return Dynamics(F, space, E, forcing, patterns=(Adjacency(space),) * 2)

    return at_step


def _blocks(model: FemModel, dt: float) -> Blocks:
    """M + dt K for the system M x' + K x = f."""
    if model.equation == "advection-diffusion":
        return [[{"mass": 1 + dt * model.decay, "transport": dt}]]
    restoring = {"transport": dt, "mass": dt * model.decay}
    return [[{"identity": 1}, {"identity": -dt}], [restoring, {"mass": 1 + dt * model.damping}]]


def _space(sources: Sources, model: FemModel, mesh: Mesh) -> tuple[Space, bool]:
    """Also whether any node is held at other than 0."""
    fields = ("displacement", "velocity") if model.equation == "wave" else ("field",)
    if len(mesh.unused):
        sources.warnings.append(f"model.mesh: nodes {listing(mesh.unused)} are in no element, and stay at 0")
    conditions = list(_conditions("model.dirichlet", model.dirichlet, mesh))
    held = distinct(np.concatenate([mesh.unused, *(facets.ravel() for facets, _ in conditions)]))
    values = np.zeros(len(held))
    for facets, given in conditions:
        values[np.searchsorted(held, facets)] = given
    size = len(fields) * len(mesh.nodes)
    fixed = (len(mesh.nodes) * np.arange(len(fields))[:, None] + held).ravel()
    flags = zero_but_at(size, fixed, np.ones(len(fixed), bool))
    return Space(mesh=mesh, fields=fields, fixed=flags, fixed_values=zero_but_at(size, held, values)), bool(
        values.any()
    )


def _load(sources: Sources, model: FemModel, space: Space) -> Floats | None:
    """Of the sources and fluxes, which act on the last field."""
    mesh = space.mesh
    size = len(mesh.nodes)
    terms = [load_vector(mesh, on_nodes(sources, "model.source", model.source, space))] if model.source else []
    for facets, flux in _conditions("model.neumann", model.neumann, mesh):
        nodes, at = np.unique(facets.ravel(), return_inverse=True)
        if flux.any():
            terms.append(zero_but_at(size, nodes, np.bincount(at, load_shares(mesh, facets, flux).ravel())))
    if not terms:
        return None
    total = computed(size, lambda nodes: np.sum([term[nodes] for term in terms], axis=0))
    return joined([*[np.broadcast_to(0.0, size)] * (len(space.fields) - 1), total])


def _conditions(key: str, conditions: dict[str, float | str], mesh: Mesh) -> Iterator[tuple[Ints, Floats]]:
    """Each tag's facets, and the values at their nodes."""
    for tag, formula in conditions.items():
        if tag not in mesh.tags:
            known = f"Its tags are {', '.join(mesh.tags)}." if mesh.tags else "It has none; add physical groups."
            raise InputError(f"{key}.{tag}: the mesh has no such boundary tag. {known}")
        facets = mesh.tags[tag]
        nodes = distinct(facets)
        yield facets, evaluate(f"{key}.{tag}", formula, mesh.nodes[nodes])[np.searchsorted(nodes, facets)]


def _columns(by_axis: tuple[Floats | float, ...]) -> Floats:
    """One row if they are constant, else a row for each node."""
    sizes = [len(values) for values in by_axis if not isinstance(values, int | float)]
    if not sizes:
        return np.array([by_axis], float)

    def rows(nodes: Ints) -> Floats:
        found = [np.full(len(nodes), each) if isinstance(each, int | float) else each[nodes] for each in by_axis]
        return np.column_stack(found).astype(float)

    return computed(sizes[0], rows)
