"""The model behind a map: a few fields, each with its persistence and a sum of kernels, and the sensors' noise."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dkf_mpi.analysis.mapping.chain import Chain
from dkf_mpi.arrays import Floats
from dkf_mpi.models.anisotropy import stretch
from dkf_mpi.models.correlation import Correlation

#: The share of a kernel's variance that is added at each place, so that places may coincide.
JITTER = 1e-7


@dataclass(frozen=True)
class Term:
    variance: float
    kernel: str
    length: float

    def __call__(self, distance: Floats) -> Floats:
        return self.variance * Correlation(self.kernel, self.length)(distance)


@dataclass(frozen=True)
class Part:
    """A field. A persistence of 0 or 1 is not fitted, nor is an `own` of 0."""

    name: str
    persistence: float
    terms: tuple[Term, ...]
    own: float = 0.0  # the variance that each site has to itself

    @property
    def fades(self) -> bool:
        return 0 < self.persistence < 1

    @property
    def shared(self) -> float:
        return sum(term.variance for term in self.terms)

    @property
    def unshared(self) -> float:
        return self.own + JITTER * self.shared

    def between(self, distance: Floats) -> Floats:
        """The covariance of different sites."""
        return sum((term(distance) for term in self.terms), np.zeros_like(distance))


@dataclass(frozen=True)
class Design:
    parts: tuple[Part, ...]
    noise: float
    compass: Floats
    #: log(aspect) times the cosine and sine of twice the angle, which is smooth at no anisotropy; empty for none
    skew: tuple[float, ...] = ()

    @property
    def aspect(self) -> float:
        return math.exp(math.hypot(*self.skew))

    @property
    def angle(self) -> float:
        return math.degrees(math.atan2(self.skew[1], self.skew[0])) / 2 % 180 if self.skew else 0.0

    def distances(self, points: Floats, others: Floats) -> Floats:
        if not self.skew:
            return cdist(points, others)
        matrix = stretch(self.compass, self.aspect, self.angle)
        return cdist((points - others[0]) @ matrix, (others - others[0]) @ matrix)

    def chain(self, points: Floats, known: dict[Hashable, Floats] | None = None) -> Chain:
        """`known` keeps the correlations, for designs at the same points that differ in a number or two."""
        known = {} if known is None else known
        covariances = np.array([part.unshared * np.eye(len(points)) for part in self.parts])
        if self.skew not in known:
            known[self.skew] = self.distances(points, points)
        for covariance, part in zip(covariances, self.parts, strict=True):
            for term in part.terms:
                if (key := (term.kernel, term.length, self.skew)) not in known:
                    known[key] = Correlation(term.kernel, term.length)(known[self.skew])
                covariance += term.variance * known[key]
        persistence = np.array([part.persistence for part in self.parts])
        return Chain(persistence, covariances, np.full(len(points), self.noise))

    def coordinates(self) -> Iterator[tuple[str, float]]:
        """The kind and value of each number that is fitted. All but the skew are logarithms."""
        for part in self.parts:
            if part.fades:
                yield "time", -math.log(-math.log(part.persistence))
            if part.own:
                yield "variance", math.log(part.own)
            for term in part.terms:
                yield "variance", math.log(term.variance)
                yield "length", math.log(term.length)
        yield "variance", math.log(self.noise)
        for value in self.skew:
            yield "skew", value

    def at(self, coordinates: Floats) -> "Design":
        numbers = iter(np.exp(coordinates).tolist())
        parts = []
        for part in self.parts:
            persistence = math.exp(-1 / next(numbers)) if part.fades else part.persistence
            own = next(numbers) if part.own else 0.0
            terms = tuple(Term(next(numbers), term.kernel, next(numbers)) for term in part.terms)
            parts.append(Part(part.name, persistence, terms, own))
        return Design(tuple(parts), next(numbers), self.compass, tuple(map(math.log, numbers)))
