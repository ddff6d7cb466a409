"""The coarse space of the reduced filter."""

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Sparse, listing
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.meshes import read_mesh
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.filters.reduced.fine import Basis
from dkf_mpi.filters.registry import METHODS
from dkf_mpi.models.fem.assembly import Assembler
from dkf_mpi.models.fem.operators import Blocks, ElementMatrix, Space
from dkf_mpi.models.operators import Identity, Operator, StoredMatrix
from dkf_mpi.models.system import System
from dkf_mpi.parallel.team import Team


def read_basis(sources: Sources, section: FilterSection, system: System, states: Roster) -> Basis | None:
    space = system.geometry.elements
    needed = section.method in METHODS and METHODS[section.method].can.use_coarse_space
    if section.basis is not None:
        prolongation = sources.matrix("filter.basis", section.basis, states, sources.roster("coarse states"))
        if prolongation.shape[0] != system.states:
            name = sources.name("filter.basis", section.basis)
            raise InputError(f"{name}: {prolongation.shape[0]} rows for {system.states} states. It needs one for each.")
    elif space is not None and (section.coarse_mesh is not None or (needed and space.mesh.halved)):
        prolongation = _from_meshes(sources, section, space)
    else:
        return None
    return Basis(prolongation, _inner_product(sources, section.inner_product, space, states))


def _from_meshes(sources: Sources, section: FilterSection, space: Space) -> Sparse:
    fixed = space.fixed[:]
    if section.coarse_mesh is None:
        nodal = space.mesh.prolongation()
    else:
        coarse = read_mesh(sources, "filter.coarse_mesh", section.coarse_mesh)
        if coarse.dimension != space.mesh.dimension:
            raise InputError(f"filter.coarse_mesh: it needs the model's {space.mesh.dimension} dimensions.")
        nodal, outside = coarse.interpolation(space.mesh.nodes[:], Team.alone())
        if outside.any():
            raise InputError(
                f"filter.coarse_mesh: nodes {listing(np.flatnonzero(outside))} lie outside it. Enlarge it."
            )
    basis = sp.kron(sp.eye_array(len(space.fields)), nodal, format="csr")
    # A coarse function that stands on a fixed node is not free either.
    on_fixed = (basis[np.flatnonzero(fixed)] > 0.999).sum(axis=0)
    basis = sp.csr_array(sp.diags_array(1.0 * ~fixed) @ basis)
    return basis[:, np.flatnonzero((on_fixed == 0) & (abs(basis).sum(axis=0) > 0))]


def _inner_product(sources: Sources, value: object, space: Space | None, states: Roster) -> Operator:
    if value is None:
        return Identity(states.size)
    if isinstance(value, str) and value in ("mass", "energy"):
        if space is None:
            raise InputError(f'filter.inner_product: "{value}" needs kind = "fem". Give a matrix instead.')
        unit = np.ones((1, space.mesh.dimension))
        first = {"mass": 1.0} if value == "mass" else {"transport": 1.0, "mass": float(not space.fixed.any())}
        blocks: Blocks = [[first]] if len(space.fields) == 1 else [[first, {}], [{}, {"mass": 1.0}]]
        return ElementMatrix(space, Assembler(space.mesh, unit, 0 * unit), blocks, on_fixed=0)
    matrix = sources.matrix("filter.inner_product", value, states, states)
    name = sources.name("filter.inner_product", value)
    if matrix.shape != (states.size, states.size) or abs(matrix - matrix.T).max() > 1e-8 * abs(matrix).max():
        raise InputError(f"{name}: it must be a symmetric matrix of {states.size} × {states.size}.")
    return StoredMatrix(matrix)
