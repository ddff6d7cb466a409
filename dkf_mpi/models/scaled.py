"""A multiple of a covariance, as the noise of a longer or a shorter step is."""

from collections.abc import Callable

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.models.covariance import Covariance, Diagonal
from dkf_mpi.models.draws import Sampler


class Scaled(Covariance):
    def __init__(self, inner: Covariance, factor: float) -> None:
        self.inner = inner
        self.factor = factor
        self.size = inner.size
        self.correlation = inner.correlation

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self.factor * self.inner.block(rows, columns)

    def band(self, index: Ints, width: int) -> Floats:
        return self.factor * self.inner.band(index, width)

    def diagonal(self, index: Ints) -> Floats:
        return self.factor * self.inner.diagonal(index)

    def of_sums(self, weights: Sparse) -> Floats:
        return self.factor * self.inner.of_sums(weights)

    def sampler(self, index: Ints) -> Sampler:
        inner = self.inner.sampler(index)
        return lambda key: self.factor**0.5 * inner(key)

    def links(self) -> Sparse | None:
        return self.inner.links()


def scaled(covariance: Covariance, factor: float) -> Covariance:
    if factor == 1:
        return covariance
    return Diagonal(factor * covariance.variance) if isinstance(covariance, Diagonal) else Scaled(covariance, factor)


class Entries:
    """Some entries of a covariance. They are evaluated again only for one that is no multiple of the last."""

    def __init__(self, evaluate: Callable[[Covariance], Floats]) -> None:
        self._evaluate = evaluate
        self._kept: tuple[Covariance, Floats] | None = None

    def __call__(self, covariance: Covariance) -> Floats:
        if isinstance(covariance, Scaled):
            return covariance.factor * self(covariance.inner)
        if self._kept is None or self._kept[0] is not covariance:
            self._kept = covariance, self._evaluate(covariance)
        return self._kept[1]
