"""Khan and Moura's spatial decomposition (section III): a run of states for each rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Ints, Sparse, compress_columns, distinct, restricted
from dkf_mpi.decomposition.ordering import Ordering, by_position, middles
from dkf_mpi.models.covariance import Factored
from dkf_mpi.models.model import Model
from dkf_mpi.models.sensors import SensorGroups
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.layout import Layout, even_runs
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class LocalModel:
    """x ← F x + D d + G u and y = H x on a cut-point set (equations 36 and 37)."""

    F: Sparse
    D: Sparse
    G: Sparse
    H: Sparse
    internal_inputs: Ints  # the states in d
    noise_inputs: Ints  # the sources in u


class Subsystem:
    def __init__(self, team: Team, structure: Structure, ordering: Ordering, bandwidth: int) -> None:
        self.structure = structure
        self.ordering = ordering
        self.bandwidth = bandwidth
        #: who owns each position along the band
        self.run = even_runs(team, structure.states)
        owned = ordering.states(self.run.owned)
        #: who owns each state
        self.layout = Layout(structure.states, owned, lambda states: self.run.owner(ordering.positions(states)))
        groups = SensorGroups.reading(structure, owned)
        self.groups = groups.keeping(
            self.run.owner(middles(by_position(groups, ordering, structure.states))) == team.rank
        )

    @cached_property
    def cut_point_set(self) -> Ints:
        """The states that its sensors read, extended to its own run and to the band that ends there."""
        run = self.run.owned
        band = np.arange(max(0, run[0] - self.bandwidth), run[-1] + 1) if len(run) else run
        return distinct(np.concatenate([self.groups.states, self.ordering.states(band)]))

    def local_model(self, model: Model) -> LocalModel:
        states = self.cut_point_set
        rows = model.F.rows(states)
        inputs = np.setdiff1d(rows.indices, states)
        if isinstance(model.Q, Factored):
            G, sources = compress_columns(model.Q.factor.rows(states))
        else:
            G = sp.eye_array(len(states), format="csr")
            sources = states
        H = model.H.rows(np.sort(self.groups.sensors))
        return LocalModel(restricted(rows, states), restricted(rows, inputs), G, restricted(H, states), inputs, sources)
