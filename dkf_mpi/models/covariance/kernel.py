"""A covariance that depends on the distance between places."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

from dkf_mpi.arrays import Floats, Ints, pieces
from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.covariance.base import Covariance
from dkf_mpi.models.draws import Sampler, normal
from dkf_mpi.models.fields import field_sampler
from dkf_mpi.models.geometry import Geometry

_STRIP = 15_000  # entries
_REMEMBERED = 400_000  # entries
_MOST_SHAPES = 32


class Kernel(Covariance):
    """The nugget is the share of each variance that is uncorrelated."""

    correlation: Correlation

    def __init__(self, variance: Floats, correlation: Correlation, geometry: Geometry, nugget: float) -> None:
        self.variance = variance
        self.size = len(variance)
        self.correlation = correlation
        self.geometry = geometry
        self.nugget = nugget
        self._shapes: dict[bytes, Floats] = {}

    def block(self, rows: Ints, columns: Ints) -> Floats:
        """A grid's families are shifted copies of a few shapes, so their blocks are remembered."""
        on_flat_grid = self.geometry.lattice is not None and not self.geometry.globe
        if not (on_flat_grid and 0 < len(rows) ** 2 <= _REMEMBERED / 4 and np.array_equal(rows, columns)):
            return self._evaluated(rows, columns)
        places = self.geometry.ruler(rows)[0]
        shape = np.column_stack([rows - rows[0], places - places[0], self.variance[rows]]).tobytes()
        if shape not in self._shapes:
            if len(self._shapes) == _MOST_SHAPES or sum(block.size for block in self._shapes.values()) > _REMEMBERED:
                self._shapes.clear()
            self._shapes[shape] = self._evaluated(rows, columns)
        return self._shapes[shape].copy()

    def _evaluated(self, rows: Ints, columns: Ints) -> Floats:
        """In strips that stay in the processor's cache; of a symmetric block, only one triangle is worked out."""
        symmetric = np.array_equal(rows, columns)
        starts, weights = self.geometry.ruler(rows)
        ends = starts if symmetric else self.geometry.ruler(columns)[0]
        left = np.sqrt(self.variance[rows])
        right = np.sqrt(self.variance[columns])
        result = np.empty((len(rows), len(columns)))
        for part in pieces(len(rows), _STRIP // max(len(columns), 1) + 1):
            rest = slice(part.start if symmetric else 0, None)
            strip = self.correlation(cdist(starts[part], ends[rest], w=weights))
            if self.nugget:
                strip *= 1 - self.nugget
                strip[rows[part, None] == columns[rest]] += self.nugget
            strip *= np.outer(left[part], right[rest])
            result[part, rest] = strip
            if symmetric:
                result[rest, part] = strip.T
        return result

    def band(self, index: Ints, width: int) -> Floats:
        result = np.zeros((len(index), width + 1))
        for part in pieces(len(index), 8192):
            near = index[part.start : part.stop + width]
            points = self.geometry.points(near)
            deviation = np.sqrt((1 - self.nugget) * self.variance[near])
            if len(near) == part.stop - part.start + width and (step := _even_step(points)) is not None:
                ahead = sliding_window_view(deviation, width + 1)
                np.multiply(ahead * ahead[:, :1], self.correlation(step * np.arange(width + 1)), out=result[part])
                continue
            for k in range(1, min(width + 1, len(near))):
                count = min(part.stop - part.start, len(near) - k)
                distance = np.linalg.norm(points[:count] - points[k : k + count], axis=1)
                result[part][:count, k] = self.correlation(distance) * deviation[:count] * deviation[k : k + count]
        result[:, 0] = self.variance[index]
        return result

    def sampler(self, index: Ints) -> Sampler:
        field = field_sampler(self.correlation, self.geometry, self.size, index)
        smooth, rough = (np.sqrt(share * self.variance[index]) for share in (1 - self.nugget, self.nugget))
        if not self.nugget:
            return lambda key: smooth * field(key)
        return lambda key: smooth * field(key) + rough * normal(key, -1 - index)

    def links(self) -> None:
        return None


def _even_step(points: Floats) -> float | None:
    """The distance from each to the next, if they lie evenly along a line, to their own rounding."""
    line = np.linspace(points[0], points[-1], len(points))
    even = len(points) > 1 and np.abs(points - line).max() <= 4 * np.spacing(np.abs(points).max())
    return float(np.linalg.norm(points[-1] - points[0])) / (len(points) - 1) if even else None
