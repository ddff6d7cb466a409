"""The covariance of a sum of independent fields, such as a smooth one of long range and a rough one of short."""

from collections.abc import Sequence

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.draws import Sampler


class Sum(Covariance):
    def __init__(self, terms: Sequence[Covariance]) -> None:
        self.terms = terms
        self.size = terms[0].size
        kernels = [term.correlation for term in terms if term.correlation is not None]
        self.correlation = max(kernels, key=lambda kernel: kernel.length, default=None)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        result = self.terms[0].block(rows, columns)
        for term in self.terms[1:]:
            result += term.block(rows, columns)
        return result

    def band(self, index: Ints, width: int) -> Floats:
        return np.sum([term.band(index, width) for term in self.terms], axis=0)

    def diagonal(self, index: Ints) -> Floats:
        return np.sum([term.diagonal(index) for term in self.terms], axis=0)

    def of_sums(self, weights: Sparse) -> Floats:
        return np.sum([term.of_sums(weights) for term in self.terms], axis=0)

    def sampler(self, index: Ints) -> Sampler:
        samplers = [term.sampler(index) for term in self.terms]

        def draw(key: int) -> Floats:
            keys = np.random.SeedSequence(key).generate_state(len(samplers), np.uint64).tolist()
            return np.sum([sampler(own) for sampler, own in zip(samplers, keys, strict=True)], axis=0)

        return draw

    def links(self) -> Sparse | None:
        links = [each for term in self.terms if (each := term.links()) is not None]
        return sum(links[1:], links[0]) if links else None


def summed(terms: Sequence[Covariance]) -> Covariance:
    if len(terms) == 1:
        return terms[0]
    variances = [term.variance for term in terms if isinstance(term, Diagonal)]
    return Diagonal(np.sum(variances, axis=0)) if len(variances) == len(terms) else Sum(terms)
