"""Several named fields on the same nodes. The states are one field after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Flags, Floats, Ints, Sparse, distinct, entry_rows, pattern, with_columns
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.draws import Sampler
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.operators import Operator, Readout


@dataclass(frozen=True, kw_only=True)
class Layers(Geometry):
    base: Geometry  # of the nodes
    fields: tuple[str, ...]
    units: tuple[str, ...] = ()  # of each field, if any are given

    def __post_init__(self) -> None:
        object.__setattr__(self, "placed", self.base.placed)
        object.__setattr__(self, "globe", self.base.globe)

    @property
    def of_nodes(self) -> Geometry:
        return self.base

    @property
    def size(self) -> int:
        return self.base.size * len(self.fields)

    @property
    def solid(self) -> bool:
        return self.base.solid

    @property
    def periods(self) -> tuple[float, ...]:
        return self.base.periods

    def points(self, index: Ints) -> Floats:
        return self.base.points(index % self.nodes)

    def formula_points(self, index: Ints) -> Floats:
        return self.base.formula_points(index % self.nodes)

    def centres(self, group: Ints, points: Floats, weights: Floats, count: int) -> Floats:
        return self.base.centres(group, points, weights, count)

    def interpolation(self, places: Floats) -> tuple[Sparse, Flags]:
        """Of the first field."""
        weights, outside = self.base.interpolation(places)
        return with_columns(weights, weights.indices, self.size), outside

    def description(self) -> dict[str, Array]:
        named = {"fields/name": np.array(self.fields, object)}
        return self.base.description() | named | ({"fields/units": np.array(self.units, object)} if self.units else {})


def _by_field(index: Ints, nodes: int) -> Iterator[tuple[int, Ints, Ints]]:
    """Each field that occurs among these states, with their positions and their nodes."""
    field, node = np.divmod(index, nodes)
    for number in np.flatnonzero(np.bincount(field)):
        at = np.flatnonzero(field == number)
        yield int(number), at, node[at]


class Stacked:
    """An operator for each field, and nothing between them."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self._parts = parts
        self._nodes = parts[0].shape[0]
        self.shape = (self._nodes * len(parts),) * 2

    def rows(self, index: Ints) -> Sparse:
        blocks = [sp.csr_array((0, self.shape[1]))]
        order = [index[:0]]
        for field, at, nodes in _by_field(index, self._nodes):
            rows = self._parts[field].rows(nodes)
            blocks.append(with_columns(rows, rows.indices + np.int64(field * self._nodes), self.shape[1]))
            order.append(at)
        return sp.vstack(blocks, format="csr")[np.argsort(np.concatenate(order))]


class ByField(Covariance):
    """A covariance for each field, and none between them."""

    def __init__(self, parts: Sequence[Covariance]) -> None:
        self.parts = parts
        self._nodes = parts[0].size
        self.size = self._nodes * len(parts)
        self.correlation = max(parts, key=_range).correlation

    def block(self, rows: Ints, columns: Ints) -> Floats:
        result = np.zeros((len(rows), len(columns)))
        across = {field: rest for field, *rest in _by_field(columns, self._nodes)}
        for field, at, nodes in _by_field(rows, self._nodes):
            if field in across:
                there, others = across[field]
                result[np.ix_(at, there)] = self.parts[field].block(nodes, others)
        return result

    def diagonal(self, index: Ints) -> Floats:
        result = np.empty(len(index))
        for field, at, nodes in _by_field(index, self._nodes):
            result[at] = self.parts[field].diagonal(nodes)
        return result

    def of_sums(self, weights: Sparse) -> Floats:
        result = np.zeros((weights.shape[0],) * 2)
        for field, part in enumerate(self.parts):
            own = weights[:, field * self._nodes : (field + 1) * self._nodes]
            if len(sums := np.flatnonzero(np.diff(own.indptr))):
                result[np.ix_(sums, sums)] += part.of_sums(own[sums])
        return result

    def sampler(self, index: Ints) -> Sampler:
        samplers = [(field, at, self.parts[field].sampler(nodes)) for field, at, nodes in _by_field(index, self._nodes)]

        def draw(key: int) -> Floats:
            keys = np.random.SeedSequence(key).generate_state(len(self.parts), np.uint64).tolist()
            result = np.empty(len(index))
            for field, at, sampler in samplers:
                result[at] = sampler(keys[field])
            return result

        return draw

    def links(self) -> Sparse | None:
        links = [part.links() for part in self.parts]
        if all(each is None for each in links):
            return None
        unlinked = sp.csr_array((self._nodes, self._nodes), dtype=bool)
        return sp.block_diag([unlinked if each is None else each for each in links], format="csr")


def by_field(parts: Sequence[Covariance]) -> Covariance:
    variances = [part.variance for part in parts if isinstance(part, Diagonal)]
    return Diagonal(np.concatenate(variances)) if len(variances) == len(parts) else ByField(parts)


def correlated_fields(covariance: Covariance, nodes: int) -> list[Covariance]:
    """Those fields' own covariances that are not diagonal, the longest in range first."""
    if isinstance(covariance, ByField):
        parts = covariance.parts
    else:
        parts = [Part(covariance, np.arange(first, first + nodes)) for first in range(0, covariance.size, nodes)]
    return sorted((part for part in parts if not isinstance(part, Diagonal)), key=_range, reverse=True)


def _range(covariance: Covariance) -> float:
    return 0.0 if covariance.correlation is None else covariance.correlation.length


class Part(Covariance):
    """Some components of another covariance."""

    def __init__(self, whole: Covariance, index: Ints, linked: bool = True) -> None:
        self._whole = whole
        self._index = index
        self._linked = linked
        self.size = len(index)
        self.correlation = whole.correlation

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self._whole.block(self._index[rows], self._index[columns])

    def band(self, index: Ints, width: int) -> Floats:
        return self._whole.band(self._index[index], width)

    def of_sums(self, weights: Sparse) -> Floats:
        return self._whole.of_sums(with_columns(weights, self._index[weights.indices], self._whole.size))

    def sampler(self, index: Ints) -> Sampler:
        return self._whole.sampler(self._index[index])

    def links(self) -> Sparse | None:
        links = self._whole.links() if self._linked else None
        return None if links is None else links[self._index][:, self._index]


def within_fields(rows: Sparse, states: Ints, geometry: Geometry) -> Sparse:
    """These states' rows without the entries between named fields, whose size depends on their units."""
    nodes = geometry.of_nodes.size
    own = rows.copy()
    own.data *= own.indices // nodes == states[entry_rows(own)] // nodes
    return own


def _folded(rows: Sparse, nodes: int) -> Sparse:
    """The pattern, with a column for each node."""
    folded = with_columns(pattern(rows), rows.indices % nodes, nodes)
    folded.sum_duplicates()
    return folded


class BetweenNodes:
    """The pattern of a matrix on the states: a node reads another if any of their fields do."""

    def __init__(self, operator: Operator, nodes: int) -> None:
        self._operator = operator
        self.shape = (nodes, nodes)

    def rows(self, index: Ints) -> Sparse:
        nodes = self.shape[0]
        firsts = range(0, self._operator.shape[0], nodes)
        fields = (_folded(self._operator.rows(index + np.int64(first)), nodes) for first in firsts)
        return sum(fields, sp.csr_array((len(index), nodes), dtype=bool))


class ReadingNodes:
    """The pattern of an observation matrix: a sensor reads a node if it reads any of its fields."""

    def __init__(self, readout: Readout, geometry: Geometry) -> None:
        self._readout = readout
        self._geometry = geometry
        self.shape = (readout.shape[0], geometry.nodes)

    def rows(self, index: Ints) -> Sparse:
        return _folded(self._readout.rows(index), self.shape[1])

    def readers(self, states: Ints) -> Ints:
        return distinct(self._readout.readers(self._geometry.states_at(states)))
