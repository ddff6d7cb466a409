"""Each subsystem's own estimate and covariance, on its whole cut-point set, for the result."""

from collections.abc import Iterator

import numpy as np

from dkf_mpi.arrays import Array, Floats, distinct
from dkf_mpi.decomposition.subsystems import Decomposition, Subsystem
from dkf_mpi.errors import InputError
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.kernels import band
from dkf_mpi.models.extras import Extra
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.team import Team

_WIDEST = 1000  # positions from a cut-point set's first state to its last


def require_storable(team: Team, decomposition: Decomposition) -> None:
    """Collective."""
    with team.together():
        for subsystem in decomposition.local:
            if (extent := len(_extent(subsystem))) > _WIDEST:
                raise InputError(
                    f"output.subsystems: subsystem {decomposition.name(subsystem.number)} spreads over {extent} "
                    f"states, and a dense covariance is stored for at most {_WIDEST}. Make more and smaller ones "
                    "with filter.subsystems, or read the band from /covariance."
                )


class LocalResults:
    """Making one is collective."""

    def __init__(self, team: Team, decomposition: Decomposition, W: int) -> None:
        self._subsystems = decomposition.local
        self._W = W
        self._positions = distinct(np.concatenate([np.zeros(0, np.int64), *map(_extent, self._subsystems)]))
        self._halo = Halo(team, decomposition.run, self._positions)
        self._count = decomposition.count
        self._size = int(team.max(max((len(each.positions) for each in self._subsystems), default=0))[0])

    def take(self, belief: Gaussian) -> None:
        """Collective. Fetches the shared states' part of an updated belief."""
        self._mean = self._halo.gather(belief.mean)
        self._band = self._halo.gather(belief.covariance[:, : self._W + 1])

    def extras(self) -> dict[str, Extra]:
        shape = self._count, self._size
        axes = "subsystem", "local_state"
        return {
            "subsystems/states": Extra("once", shape, dtype=np.int64),
            "subsystems/mean": Extra("stored", shape, axes=axes),
            "subsystems/covariance": Extra("stored", (*shape, self._size), axes=(*axes, "other_local_state")),
        }

    def values(self, name: str) -> Iterator[tuple[int, Array]]:
        """A smaller set is padded: its states with -1, and its values with NaN."""
        for subsystem in self._subsystems:
            padding = 0, self._size - len(subsystem.positions)
            if name == "subsystems/states":
                piece = np.pad(subsystem.cut_point_set.astype(np.int64), padding, constant_values=-1)
            elif name == "subsystems/mean":
                mean = self._mean[np.searchsorted(self._positions, subsystem.positions)]
                piece = np.pad(mean, padding, constant_values=np.nan)
            else:
                piece = np.pad(self._covariance(subsystem), padding, constant_values=np.nan)
            yield subsystem.number * piece.size, piece

    def _covariance(self, subsystem: Subsystem) -> Floats:
        """The entries beyond the band come from the collapse formula (equation 55)."""
        W = self._W
        extent = _extent(subsystem)
        size = len(extent)
        S = np.zeros((size + W + 1, max(size, W + 1)))
        S[size:, 0] = 1
        inside = np.arange(size)[:, None] + np.arange(W + 1) < size
        S[:size, : W + 1] = self._band[np.searchsorted(self._positions, extent)] * inside
        regression = np.zeros((len(S), W + 1))
        band.project(S, regression, 0, size)
        band.collapse(regression, S, 0, size)
        rows = subsystem.positions - extent[0]
        return S[np.minimum.outer(rows, rows), np.abs(np.subtract.outer(rows, rows))]


def _extent(subsystem: Subsystem) -> Array:
    return np.arange(subsystem.positions[0], subsystem.positions[-1] + 1)
