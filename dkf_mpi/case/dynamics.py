"""From [model] to the matrices of a step and the states' places."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from dkf_mpi.arrays import Flags, Sparse, entry_rows, listing
from dkf_mpi.case.fem import read_fem
from dkf_mpi.case.fields import overlaid
from dkf_mpi.case.grids import is_anchored, read_grid
from dkf_mpi.case.keys.model import FemModel, GridModel, LayeredModel, LorenzModel, MatrixModel, Model, PythonModel
from dkf_mpi.case.labels.roster import OPEN, Roster
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.nonlinear import read_lorenz, read_python
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.states import listed_states, places_of, with_fields
from dkf_mpi.case.steps import Stepwise
from dkf_mpi.case.transport import read_transport
from dkf_mpi.errors import InputError
from dkf_mpi.models.dynamics import Dynamics, stacked
from dkf_mpi.models.geometry import Points
from dkf_mpi.models.operators import Identity, Operator, StoredMatrix, combined, whole
from dkf_mpi.parallel.layout import even_runs

Kind = TypeVar("Kind", bound=LayeredModel)


def read_dynamics(sources: Sources, model: Model, stations: Points | None) -> tuple[Stepwise[Dynamics], Roster]:
    """Also the states, to which the other inputs are matched."""
    listed = listed_states(sources, "model.coordinates", getattr(model, "coordinates", None))
    anchored = listed.sites is not None or stations is not None
    states = sources.roster("states") if getattr(model, "fields", None) else listed
    read: Callable[[], Dynamics]
    if isinstance(model, FemModel):
        read = read_fem(sources, model)
        anchored = True
    elif isinstance(model, LorenzModel | PythonModel):
        flowing = read_lorenz(model) if isinstance(model, LorenzModel) else read_python(sources, model, listed)
        read = partial(replace, flowing)
    elif isinstance(model, GridModel):
        grid = read_grid(sources, model, stations)
        anchored = is_anchored(model, stations)
        cells = replace(sources.roster("cells", grid.size), sites=Sites(grid, anchored))
        read = _field_by_field(sources, model, lambda name, own: read_transport(sources, name, own, cells))
    elif model.tables:
        read = _field_by_field(sources, model, lambda name, own: _matrices(sources, name, own, listed, listed))
    else:
        read = _matrices(sources, "model", model, states, listed)
    of_nodes = sources.steps.stepwise(read)
    geometry = of_nodes().geometry
    nodes = replace(listed, size=geometry.size, sites=Sites(geometry, anchored))
    if not isinstance(model, LayeredModel) or model.fields is None:
        return of_nodes, nodes
    states = with_fields(sources, model, nodes, states)
    return sources.steps.stepwise(lambda: replace(of_nodes(), geometry=states.geometry)), states


def _field_by_field(
    sources: Sources, model: Kind, read: Callable[[str, Kind], Callable[[], Dynamics]]
) -> Callable[[], Dynamics]:
    """Fields that do not act on each other. `read` is given the name of a field's table, and its keys."""
    if model.fields is None:
        return read("model", model)
    parts = []
    for field in model.fields:
        name = f"model.fields.{field}" if model.tables else "model"
        parts.append(read(name, overlaid(sources, name, model, model.tables.get(field, {}), type(model))))
    return lambda: stacked([part() for part in parts])


def read_input_matrix(sources: Sources, model: Model, states: Roster, inputs: Roster) -> StoredMatrix | None:
    if model.B is None:
        return None
    B = sources.operator("model.B", model.B, states, inputs)
    if B.shape[0] != states.size:
        raise InputError(
            f"{sources.name('model.B', model.B)}: {B.shape[0]} rows for {states.size} states. It needs one for each."
        )
    if (space := states.geometry.elements) is not None:
        B = StoredMatrix(_on_free_states(sources, B.matrix, space.fixed[:]))
    dt = (model.dt or 1) if isinstance(model, MatrixModel) else 1
    return combined((dt * sources.steps.stretch(), B))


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


def _matrices(
    sources: Sources, section: str, model: MatrixModel, roster: Roster, listed: Roster
) -> Callable[[], Dynamics]:
    fields = len(model.fields or [None])

    def square(key: str, size: int | None = None) -> StoredMatrix:
        value = getattr(model, key)
        if isinstance(value, int | float) and listed.size != OPEN:
            value = value * sp.eye_array(size or fields * listed.size)
        matrix = sources.operator(f"{section}.{key}", value, roster, roster, defines=True)
        name = sources.name(f"{section}.{key}", value)
        rows, columns = matrix.shape
        if rows != columns or rows != (size or rows):
            raise InputError(
                f"{name}: it is {rows} × {columns}, and must be {f'{size} × {size}' if size else 'square'}."
            )
        return matrix

    steps = sources.steps
    given = steps.stepwise(lambda: square("A" if model.F is None else "F"))
    states = given().shape[0]
    mass = steps.stepwise(lambda: Identity(states) if model.E is None else square("E", states))
    theta = 0 if model.dt is None else 1 if model.theta is None else model.theta

    def stepped(share: float) -> StoredMatrix:
        assert model.dt is not None
        return combined((1, mass()), (share * model.dt * steps.stretch(), given()))

    def read_E() -> Operator | None:
        if model.E is None and not theta:
            return None
        E = stepped(-theta) if theta else mass()
        _require_regular_pattern(sources, E)
        return E

    E = steps.stepwise(read_E)
    F = steps.stepwise(lambda: given() if model.dt is None else stepped(1 - theta))
    E()
    geometry = places_of(listed, states, fields)
    return lambda: Dynamics(F(), geometry, E())


def _require_regular_pattern(sources: Sources, E: Operator) -> None:
    """A full diagonal settles it without the whole."""
    with sources.collectively() as team:
        run = even_runs(team, E.shape[0]).owned
        rows = E.rows(run)
        if not team.any(np.sum(run[entry_rows(rows)] == rows.indices) < len(run)):
            return
        unmatched = team.on_leader(lambda: np.flatnonzero(maximum_bipartite_matching(whole(E)) < 0))
    if len(unmatched):
        raise InputError(f"model.E is singular: no equation determines states {listing(unmatched)}. Correct it.")
