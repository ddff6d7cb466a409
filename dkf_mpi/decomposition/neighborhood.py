"""Which states are near each other, counted in hops, and how the model's scales compare with a hop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Ints, Sparse, distinct, restricted
from dkf_mpi.decomposition.hops import hop_graph
from dkf_mpi.models.covariance import Covariance
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.team import Team

_THIN = 4  # cells along an axis that does not count as a dimension
_JUMP = 4  # cells within which a hop crosses a mask, since correlated noise does
_SAMPLES = 15
_PROBE_HOPS = 6
_CROWDED = 5000
_AT_ONE_LENGTH = 0.48  # matern32's correlation


@dataclass(frozen=True)
class Extent:
    dimension: int
    correlation_hops: float  # the noise's correlation length
    local: bool  # whether a few hops reach only a modest number of states


class Neighborhood:
    """On a grid a hop is a step along an axis. Otherwise it follows F, and joins nearby correlated states.

    Named fields go together: a hop leads from a node to another, and reaches all the fields there.
    """

    def __init__(self, structure: Structure, tight: bool = False, in_clusters: bool = False) -> None:
        """If `tight`, a correlation between states that lie two couplings apart is no hop.

        With `in_clusters`, states without places are put in patches by all ranks together.
        """
        self.in_clusters = in_clusters
        self.structure = structure
        self._tight = tight
        self._geometry = structure.geometry
        self._correlated = structure.correlated
        self._nodes = None if structure.of_nodes is structure else Neighborhood(structure.of_nodes, tight, in_clusters)

    @property
    def of_nodes(self) -> "Neighborhood":
        return self._nodes or self

    def rows(self, states: Ints) -> Sparse:
        """The states within one hop of each, itself included."""
        if self._nodes is not None:
            hops = self._nodes.rows(states % self._geometry.nodes)
            return sp.hstack([hops] * self._geometry.layers, format="csr")
        grid = self._geometry.lattice
        if grid is None:
            return self.graph[states]
        columns = [states]
        for axis, sign in grid.directions():
            found = grid.shifted(states, axis, sign)
            for steps in range(2, _JUMP + 1) if grid.mask is not None and self._correlated else ():
                found[found < 0] = grid.shifted(states[found < 0], axis, sign * steps)
            columns.append(np.where(found < 0, states, found))
        indices = np.column_stack(columns).ravel()
        parts = np.ones(len(indices), bool), indices, np.arange(len(states) + 1) * len(columns)
        return sp.csr_array(parts, shape=(len(states), grid.size))

    def grow(self, states: Ints, hops: int) -> Ints:
        """All states within so many hops of these, sorted."""
        reached = frontier = distinct(states)
        for _ in range(hops):
            frontier = np.setdiff1d(distinct(self.rows(frontier).indices), reached, assume_unique=True)
            if not len(frontier):
                break
            reached = distinct(np.concatenate([reached, frontier]))
        return reached

    def among(self, states: Ints) -> Sparse:
        """The hops between the given sorted states, in their local numbering."""
        return restricted(self.rows(states), states)

    def share_out(self, team: Team) -> None:
        """Collective. Finds the hops together, where each rank would otherwise find and hold them all."""
        near = self.of_nodes
        if near._geometry.lattice is None and "graph" not in vars(near):
            near.graph = hop_graph(team, near.structure, self._tight)

    @cached_property
    def graph(self) -> Sparse:
        """Every hop of a model that is not a grid."""
        return hop_graph(Team.alone(), self.structure, self._tight)

    @cached_property
    def extent(self) -> Extent:
        """From the case alone, on a fixed sample of states."""
        if self._nodes is not None:
            return self._nodes.extent
        n = self.structure.states
        grid = self._geometry.lattice
        hops = max([self._correlation_hops(covariance) for covariance in self._correlated[:1]], default=0)
        if grid is not None:
            return Extent(max(1, sum(count > _THIN for count in grid.shape)), hops, True)
        sizes = np.median([[len(shell) for shell in sample] for sample in self._sampled_shells], axis=0)
        # A shell's size grows as its radius to the power of the dimension less one.
        dimension = 1 + round(np.log2(max(sizes[_PROBE_HOPS] / max(sizes[_PROBE_HOPS // 2], 1), 1)))
        if sizes.sum() > n / 5 > 300:  # the outer shells have met the edges, which balls feel less
            dimension = max(dimension, round(np.log2(sizes.sum() / sizes[: _PROBE_HOPS // 2 + 1].sum())))
        local = dimension <= 3 and sizes[:4].sum() < min(_CROWDED / 2, max(n / 2, 500))
        return Extent(min(dimension, 3), hops, local)

    @cached_property
    def longest_range(self) -> float:
        """The correlation length in hops, of the noise or of the initial state."""
        if self._nodes is not None:
            return self._nodes.longest_range
        others = [self._correlation_hops(covariance) for covariance in self._correlated[1:]]
        return max([self.extent.correlation_hops, *others])

    @property
    def hop_length(self) -> float:
        """A typical hop's distance, where hops vary and a kernel makes distance matter; otherwise 0."""
        if self._nodes is not None:
            return self._nodes.hop_length
        kernel = self._correlated[0].correlation if self._correlated else None
        if kernel is None or self._geometry.lattice is not None or not self.extent.correlation_hops:
            return 0.0
        return kernel.length / self.extent.correlation_hops

    @cached_property
    def _sampled_shells(self) -> list[list[Ints]]:
        centres = distinct((2 * np.arange(_SAMPLES) + 1) * self.structure.states // (2 * _SAMPLES))
        return [self._shells(centre) for centre in centres]

    def _shells(self, centre: int) -> list[Ints]:
        """The states at exactly 0, 1, ... hops; empty once there are too many to be of use."""
        shells = [np.array([centre])]
        reached = np.array([centre])
        for _ in range(_PROBE_HOPS):
            frontier = shells[-1] if len(reached) < min(_CROWDED, self.structure.states) else shells[-1][:0]
            shells.append(np.setdiff1d(self.rows(frontier).indices, reached) if len(frontier) else frontier)
            reached = np.concatenate([reached, shells[-1]])
        return shells

    def _correlation_hops(self, covariance: Covariance) -> float:
        geometry = self._geometry
        if covariance.correlation is not None and (grid := geometry.lattice) is not None:
            return covariance.correlation.length / min(
                (step for step, count in zip(grid.spacing, grid.shape, strict=True) if count > 1),
                default=1,
            )
        estimates = []
        for sample in self._sampled_shells:
            centre = sample[0]
            outer = [shell[:200] for shell in sample[1:] if len(shell)]
            if outer and covariance.correlation is not None and geometry.placed:
                radius = np.linalg.norm(geometry.points(outer[-1]) - geometry.points(centre), axis=1).max()
                estimates.append(covariance.correlation.length * len(outer) / radius if radius else 0)
            elif outer:
                others = np.concatenate(outer)
                variances = covariance.diagonal(np.concatenate([centre, others]))
                found = np.abs(covariance.block(centre, others)[0])
                strong = found > _AT_ONE_LENGTH * np.sqrt(variances[0] * variances[1:])
                shell_of = np.repeat(np.arange(len(outer)), [len(shell) for shell in outer])
                estimates.append(len(distinct(shell_of[strong])))
        return float(np.median(estimates)) if estimates else 0.0
