"""The model behind a map: a few fields, each with its persistence and a sum of kernels, and the sensors' noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from dkf_mpi.analysis.mapping.chain import Chain, Changes
from dkf_mpi.arrays import Floats
from dkf_mpi.models.anisotropy import stretch
from dkf_mpi.models.correlation import Correlation

#: The share of a kernel's variance that is added at each place, so that places may coincide.
JITTER = 1e-7
_DIFFERENCE = 1e-7  # of the skew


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

    def chain(self, points: Floats) -> Chain:
        distance = self.distances(points, points)
        return self._chain([part.between(distance) + part.unshared * np.eye(len(points)) for part in self.parts])

    def differentiated(self, points: Floats) -> tuple[Chain, Changes]:
        """The chain, and its derivatives by the coordinates."""
        count = len(list(self.coordinates()))
        shape = (len(self.parts), len(points), len(points))
        changes = Changes(np.zeros((count, len(self.parts))), np.zeros((count, *shape)), np.zeros(count))
        covariances = np.zeros(shape)
        by_all_lengths = np.zeros(shape)
        distance = self.distances(points, points)
        numbers = iter(range(count))
        for field, part in enumerate(self.parts):
            of_field = changes.covariances[:, field]
            if part.fades:
                changes.log_persistence[next(numbers), field] = -math.log(part.persistence)
            if part.own:
                np.fill_diagonal(of_field[next(numbers)], part.own)
                np.fill_diagonal(covariances[field], part.own)
            for term in part.terms:
                by_variance, by_length = of_field[next(numbers)], of_field[next(numbers)]
                by_variance[:] = term(distance)
                by_length[:] = Correlation(term.kernel, term.length).by_log_length(distance, by_variance)
                np.fill_diagonal(by_variance, (1 + JITTER) * term.variance)
                covariances[field] += by_variance
                by_all_lengths[field] += by_length
        changes.noise[next(numbers)] = self.noise
        for number, move in zip(numbers, _DIFFERENCE * np.eye(len(self.skew)), strict=True):
            moved = replace(self, skew=tuple(move + self.skew)).distances(points, points)
            changes.covariances[number] = by_all_lengths * ((distance - moved) / (_DIFFERENCE * distance + 1e-300))
        return self._chain(covariances), changes

    def _chain(self, covariances: Floats | list[Floats]) -> Chain:
        persistence = np.array([part.persistence for part in self.parts])
        return Chain(persistence, np.asarray(covariances), np.full(len(covariances[0]), self.noise))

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
