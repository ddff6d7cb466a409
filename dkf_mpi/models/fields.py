"""Samplers of correlated fields with unit variance. None forms a covariance of more than DENSE_LIMIT points."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft
from scipy.spatial.distance import cdist
from scipy.special import gammaincinv

from dkf_mpi.arrays import Floats, Ints, pieces
from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.draws import Sampler, normal, uniform
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.grid import Grid

DENSE_LIMIT = 1500
_WAVES = 1024
_NEGLIGIBLE = 1e-5  # the correlation at which a moving average is cut off
_LARGEST_STENCIL = 2**21


def field_sampler(correlation: Correlation, geometry: Geometry, size: int, index: Ints) -> Sampler:
    """The choice among the three samplers rests on the case alone, never on the index."""
    if not len(index):
        return lambda _key: np.zeros(0)
    if size <= DENSE_LIMIT:
        everything = np.arange(size)
        points = geometry.points(everything)
        root = _kernel_root(correlation, points.astype(float).tobytes(), size)[index]
        return lambda key: root @ normal(key, everything)
    if (grid := geometry.lattice) is not None and not grid.globe:
        reach = correlation.reach(_NEGLIGIBLE)
        margins = [math.ceil(reach / h) * (n > 1) for n, h in zip(grid.shape, grid.spacing, strict=True)]
        if math.prod(2 * margin + 1 for margin in margins) <= _LARGEST_STENCIL:
            return _MovingAverage(correlation, grid, margins, index)
    return _RandomWaves(correlation, geometry.points(index))


@lru_cache(maxsize=1)
def _kernel_root(correlation: Correlation, places: bytes, size: int) -> Floats:
    """Kept, since the noise and the initial state often share a kernel, as do a twin and its filter."""
    points = np.frombuffer(places).reshape(size, -1)
    return symmetric_root(correlation(cdist(points, points)))


def symmetric_root(covariance: Floats) -> Floats:
    """Unlike a Cholesky factor it exists when singular, and unlike the eigenvectors it is unique."""
    values, vectors = np.linalg.eigh(covariance)
    # The shift keeps rounding in the null space from being magnified by the root.
    roots = np.maximum(values, 0) / np.sqrt(np.abs(values) + 1e-12 * values[..., -1:] + 1e-300)
    return (vectors * roots[..., None, :]) @ vectors.swapaxes(-1, -2)


class _MovingAverage:
    """White noise on the lattice, convolved with the square root of the correlation."""

    def __init__(self, correlation: Correlation, grid: Grid, margins: list[int], index: Ints) -> None:
        lags = np.ix_(*(np.arange(-m, m + 1) * h for m, h in zip(margins, grid.spacing, strict=True)))
        table = correlation(np.sqrt(sum(lag**2 for lag in lags)))
        power = np.maximum(scipy.fft.rfftn(scipy.fft.ifftshift(table)).real, 0)
        stencil = scipy.fft.fftshift(scipy.fft.irfftn(np.sqrt(power), table.shape))

        subscripts = grid.subscripts(index)
        box = [np.arange(at.min(), at.max() + 2 * m + 1) for at, m in zip(subscripts, margins, strict=True)]
        padded = [count + 2 * m for count, m in zip(grid.shape, margins, strict=True)]
        self._noise_index = np.ravel_multi_index(np.ix_(*box), padded)
        self._shape = [scipy.fft.next_fast_len(len(side), real=True) for side in box]
        self._response = scipy.fft.rfftn(stencil, self._shape)
        places = tuple(at - at.min() + 2 * m for at, m in zip(subscripts, margins, strict=True))
        self._places = np.ravel_multi_index(places, self._shape)

    def __call__(self, key: int) -> Floats:
        spectrum = scipy.fft.rfftn(normal(key, self._noise_index), self._shape)
        spectrum *= self._response
        return scipy.fft.irfftn(spectrum, self._shape, overwrite_x=True).ravel()[self._places]


class _RandomWaves:
    """A sum of plane waves, drawn afresh from the correlation's spectrum, so the covariance is exact."""

    def __init__(self, correlation: Correlation, points: Floats) -> None:
        self._correlation = correlation
        self._points = points

    def __call__(self, key: int) -> Floats:
        dimension = self._points.shape[1]
        nu = self._correlation.smoothness
        slots = np.arange((dimension + 3) * _WAVES).reshape(-1, _WAVES)
        quantile, phase, size = uniform(key, slots[:3])
        frequencies = normal(key, slots[3:]) / self._correlation.length
        if math.isfinite(nu):  # Matérn's spectrum is Student's t with 2ν degrees of freedom
            frequencies *= np.sqrt(nu / gammaincinv(nu, quantile))
        amplitudes = np.sqrt(-2 * np.log(size) / _WAVES)
        field = np.empty(len(self._points))
        for part in pieces(len(field), 128):
            angles = np.tile(2 * np.pi * phase, (part.stop - part.start, 1))
            for axis in range(dimension):  # not a matrix product, whose rounding depends on the shape
                angles += self._points[part, axis, None] * frequencies[axis]
            field[part] = np.cos(angles, out=angles) @ amplitudes
        return field
