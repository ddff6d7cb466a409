"""Tells when the covariance form is about to lose digits.

A covariance's entries are rounded in proportion to its variances. That is harmless while the process noise or the
sensors' own noise hides it, so each variance is held against these. No test depends on the units.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from dkf_mpi.arrays import Flags, Floats, Ints, Sparse
from dkf_mpi.models.covariance import PINNED_VARIANCE
from dkf_mpi.models.draws import normal
from dkf_mpi.parallel.team import Team

#: The ratio of variances up to which the covariance form keeps about ten digits.
RANGE = 1e6
DIRECT_RANGE = 1e16  # the same for a sensor of one state, thanks to Joseph's form
_PROBES = 4
_STEPS_IN_VIEW = 8


class Digits:
    """Of one model. Arrays are whole, and the same on every rank. All but `too_sharp` is collective."""

    def __init__(
        self,
        team: Team,
        H: Sparse,
        sensor_noise: Floats,
        initial: Floats,
        adjoint: Callable[[Floats], Floats],
        process_noise: Callable[[], Floats],
    ) -> None:
        """`adjoint` multiplies rows by E⁻¹ F, and `process_noise` gives E⁻¹ Q E⁻ᵀ. Neither communicates."""
        self._team = team
        self._H = H
        self._magnitudes = abs(H)
        self._sensor_noise = sensor_noise
        self._process_noise = process_noise

        def resolution() -> Floats:
            noise = sensor_noise
            if not noise.all():  # such a sensor's innovation still holds a step's process noise
                noise = np.where(noise > 0, noise, H.multiply(H @ process_noise()).sum(axis=1))
            return _resolution(H, noise, adjoint)

        seen = team.on_leader(resolution)
        self._resolution = np.where(np.isinf(seen) & (initial > PINNED_VARIANCE), initial, seen)

    @cached_property
    def _own_noise(self) -> Floats:
        return self._team.on_leader(lambda: _own_variances(self._process_noise()))

    @cached_property
    def _floors(self) -> Floats:
        """For each state, the variance below which nothing matters."""
        return np.maximum(self._resolution, self._own_noise)

    @property
    def deviations(self) -> Floats:
        """The floors for the square-root form; zero if a sensor without noise could take rounding for news."""
        return np.sqrt(self._floors) * (self._sensor_noise.all() or self._own_noise.all())

    @property
    def widest(self) -> Floats:
        """The variances beyond which a prior is `too_wide`."""
        return RANGE * self._floors

    def too_wide(self, variance: Floats, limit: float = RANGE) -> bool:
        """Whether a prior with these variances may hide a small one that matters later."""
        # The first test spares most cases the cost of the floors.
        return bool(np.any(variance > limit * self._resolution) and np.any(variance > limit * self._floors))

    def too_sharp(self, seen: Ints, innovations: Floats, before: Floats, after: Floats, limit: float = RANGE) -> bool:
        """Whether an update cancels too much. `innovations` has each sensor's variance given those before it."""
        terms = (self._magnitudes @ np.sqrt(before))[seen] ** 2 + self._sensor_noise[seen]
        if np.any(limit * innovations <= terms):
            return True
        fallen = limit * after < before
        return bool(fallen.any() and np.any(fallen & ~self._read_sharply(seen, before)))

    def _read_sharply(self, seen: Ints, variance: Floats) -> Flags:
        """The states whose fall is the work of a sensor of their own."""
        alone = seen[np.diff(self._H.indptr)[seen] == 1]
        entry = self._H.indptr[alone]
        states = self._H.indices[entry]
        signal = self._H.data[entry] ** 2 * variance[states]
        noise = self._sensor_noise[alone]
        sharp = (noise == 0) | ((RANGE / 100 * noise < signal) & (signal < DIRECT_RANGE * noise))
        return np.isin(np.arange(len(variance)), states[sharp])


def _own_variances(covariance: Floats) -> Floats:
    """Each component's variance given all others, or zero if the matrix is singular."""
    variance = np.maximum(covariance.diagonal(), 0)
    if np.count_nonzero(covariance) == np.count_nonzero(variance):
        return variance
    noisy = np.flatnonzero(variance > PINNED_VARIANCE)
    root, failed = lapack.dpotrf(covariance[np.ix_(noisy, noisy)])
    variance[noisy] = 0 if failed or not len(noisy) else 1 / np.sum(lapack.dtrtri(root)[0] ** 2, axis=1)
    return variance


def _resolution(H: Sparse, noise: Floats, adjoint: Callable[[Floats], Floats]) -> Floats:
    """About the variance to which one row of readings would fix each state if all others were known.

    The row is the best of the first few that depend on the state. The variance is infinite if none does.
    """
    sensors, states = H.shape
    draws = normal(0, np.arange(sensors * _PROBES)).reshape(sensors, _PROBES)
    probes = np.ascontiguousarray((H.T @ (draws / np.sqrt(np.maximum(noise, 1e-200))[:, None])).T)
    precision = np.zeros(states)
    age = np.zeros(states, np.int64)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        while True:
            seen = np.mean(probes**2, axis=0)
            age += (age > 0) | (seen > 0)
            watched = (age > 0) & (age <= _STEPS_IN_VIEW)
            if not watched.any():
                return 1 / precision
            precision[watched] = np.fmax(precision, seen)[watched]
            probes = adjoint(probes)
