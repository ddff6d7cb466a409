"""A change of variables that puts the sum of a model's fields in the place of the first.

The sum's variance needs the covariances between the fields, which a result does not hold. As a state, it has its own.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Sparse
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance, Factored
from dkf_mpi.models.dynamics import Dynamics
from dkf_mpi.models.layers import Layers
from dkf_mpi.models.operators import StoredMatrix, whole
from dkf_mpi.models.system import Initial


def with_total(
    name: str, dynamics: Dynamics, states: Roster, Q: Covariance, initial: Initial, driven: bool
) -> tuple[Dynamics, Roster, Covariance, Initial]:
    layers = dynamics.geometry
    if not isinstance(layers, Layers) or not name.isidentifier() or name in layers.fields:
        raise InputError("model.total: it names the sum of model.fields. Give those, and it a name of its own.")
    if driven or dynamics.E is not None or dynamics.flow is not None:
        raise InputError("model.total: it needs an explicit linear model without inputs. Leave it out.")
    assert states.sites is not None
    summing = _onto_the_first(layers, 1)
    F = summing @ whole(dynamics.F) @ _onto_the_first(layers, -1)
    F.eliminate_zeros()
    F.sort_indices()
    geometry = replace(layers, fields=(name, *layers.fields[1:]))
    return (
        replace(dynamics, F=StoredMatrix(F), geometry=geometry),
        replace(states, sites=replace(states.sites, geometry=geometry)),
        Factored(StoredMatrix(summing), Q),
        Initial(summing @ initial.mean, Factored(StoredMatrix(summing), initial.covariance)),
    )


def _onto_the_first(layers: Layers, sign: int) -> Sparse:
    """Adds the other fields to the first, or takes them off it."""
    mixing = np.eye(len(layers.fields))
    mixing[0, 1:] = sign
    return sp.kron(sp.csr_array(mixing), sp.eye_array(layers.nodes), format="csr")
