"""The covariance of a sum of independent fields, such as a smooth one of long range and a rough one of short."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.models.anisotropy import Stretched
from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.covariance import Covariance, Diagonal, Kernel
from dkf_mpi.models.draws import Sampler
from dkf_mpi.models.geometry import Geometry


class Sum(Covariance):
    def __init__(self, terms: Sequence[Covariance]) -> None:
        self.terms = terms
        self.size = terms[0].size
        kernels = [term.correlation for term in terms if term.correlation is not None]
        self.correlation = max(kernels, key=lambda kernel: kernel.length, default=None)
        self._evaluated = _merged(terms)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        result = self._evaluated[0].block(rows, columns)
        for term in self._evaluated[1:]:
            result += term.block(rows, columns)
        return result

    def band(self, index: Ints, width: int) -> Floats:
        return np.sum([term.band(index, width) for term in self._evaluated], axis=0)

    def diagonal(self, index: Ints) -> Floats:
        return np.sum([term.diagonal(index) for term in self.terms], axis=0)

    def of_sums(self, weights: Sparse) -> Floats:
        return np.sum([term.of_sums(weights) for term in self._evaluated], axis=0)

    def sampler(self, index: Ints) -> Sampler:
        samplers = [term.sampler(index) for term in self.terms]

        def draw(key: int) -> Floats:
            keys = np.random.SeedSequence(key).generate_state(len(samplers), np.uint64).tolist()
            return np.sum([sampler(own) for sampler, own in zip(samplers, keys, strict=True)], axis=0)

        return draw

    def links(self) -> Sparse | None:
        links = [each for term in self.terms if (each := term.links()) is not None]
        return sum(links[1:], links[0]) if links else None


@dataclass(frozen=True)
class _Mixture(Correlation):
    """Named after its first part."""

    parts: tuple[tuple[float, Correlation], ...]

    def __call__(self, distance: Floats) -> Floats:
        result = np.zeros_like(distance)
        for share, correlation in self.parts:
            result += share * correlation(distance)
        return result


def _merged(terms: Sequence[Covariance]) -> Sequence[Covariance]:
    """Kernels of one variance each that measure alike become one, so that distances are found once."""
    kernels = [term for term in terms if isinstance(term, Kernel) and not term.variance.strides[0]]
    if len(kernels) < len(terms) or not all(_alike(kernels[0].geometry, each.geometry) for each in kernels):
        return terms
    total = sum(each.variance[0] for each in kernels)
    smooth = np.array([each.variance[0] * (1 - each.nugget) for each in kernels])
    if not smooth.any():
        return terms
    first = kernels[0]
    parts = tuple(zip(smooth / smooth.sum(), (each.correlation for each in kernels), strict=True))
    mixture = _Mixture(first.correlation.name, first.correlation.length, parts)
    nugget = sum(each.variance[0] * each.nugget for each in kernels) / total
    return [Kernel(np.broadcast_to(total, first.size), mixture, first.geometry, nugget)]


def _alike(one: Geometry, other: Geometry) -> bool:
    if isinstance(one, Stretched) and isinstance(other, Stretched):
        return one.plain is other.plain and np.array_equal(one.matrix, other.matrix)
    return one is other


def summed(terms: Sequence[Covariance]) -> Covariance:
    if len(terms) == 1:
        return terms[0]
    variances = [term.variance for term in terms if isinstance(term, Diagonal)]
    return Diagonal(np.sum(variances, axis=0)) if len(variances) == len(terms) else Sum(terms)
