"""What every covariance can do, and the plainest one."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.csgraph import connected_components

from dkf_mpi.arrays import (
    Floats,
    Ints,
    Sparse,
    compress_columns,
    pieces,
)
from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.draws import Sampler, normal


class Covariance(ABC):
    size: int
    #: the kernel behind it, if any
    correlation: Correlation | None = None

    @abstractmethod
    def block(self, rows: Ints, columns: Ints) -> Floats:
        """A dense submatrix."""

    @abstractmethod
    def sampler(self, index: Ints) -> Sampler:
        """Draws these components; a key gives the same vector whichever are asked for."""

    @abstractmethod
    def links(self) -> Sparse | None:
        """The pattern of correlations that the user spelled out; None if there are none."""

    def band(self, index: Ints, width: int) -> Floats:
        """Entry (i, k) is the covariance of index[i] and index[i + k], or 0 past the end of the index."""
        result = np.zeros((len(index), width + 1))
        for part in pieces(len(index), max(128, width)):
            rows = index[part]
            strip = np.zeros((len(rows), len(rows) + width))
            columns = index[part.start : part.stop + width]
            strip[:, : len(columns)] = self.block(rows, columns)
            result[part] = sliding_window_view(strip, width + 1, axis=1).diagonal().T
        return result

    def diagonal(self, index: Ints) -> Floats:
        return self.band(index, 0)[:, 0]

    def of_sums(self, weights: Sparse) -> Floats:
        """W C Wᵀ, dense: the covariance of a few weighted sums of the components."""
        W, index = compress_columns(weights)
        across = [W @ self.block(index, index[part]) for part in pieces(len(index), 2048)]
        return W @ np.hstack(across).T if across else np.zeros((W.shape[0], W.shape[0]))

    def unloaded(self) -> "Covariance | None":
        """C, if this is E C Eᵀ with the model's E."""
        return None

    @cached_property
    def groups(self) -> Ints | None:
        """A label for each component such that different labels are independent; None if all are."""
        if self.correlation is not None:
            return np.zeros(self.size, np.int64)
        links = self.links()
        return None if links is None else connected_components(links, directed=False)[1].astype(np.int64)


class Diagonal(Covariance):
    def __init__(self, variance: Floats) -> None:
        self.variance = variance
        self.size = len(variance)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return (rows[:, None] == columns) * self.variance[rows, None]

    def band(self, index: Ints, width: int) -> Floats:
        result = np.zeros((len(index), width + 1))
        result[:, 0] = self.variance[index]
        return result

    def of_sums(self, weights: Sparse) -> Floats:
        W, index = compress_columns(weights)
        W.data *= np.sqrt(self.variance[index])[W.indices]
        return (W @ W.T).toarray()

    def sampler(self, index: Ints) -> Sampler:
        deviation = np.sqrt(self.variance[index])
        return lambda key: deviation * normal(key, index)

    def links(self) -> None:
        return None
