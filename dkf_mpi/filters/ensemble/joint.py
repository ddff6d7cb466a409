"""The localized analysis of sensors that share their noise but not their place.

Whitening would mix their readings, and the mixture has no place to localize at. So each group is taken at once,
with the taper ρ on the ensemble's covariances alone (Whitaker and Hamill, 2002):

    Σ = ρ ∘ Y Yᵀ / (N − 1) + R = V⁻ᵀ diag(s) V⁻¹,  Vᵀ R V = I         C = ρ ∘ X Yᵀ / (N − 1)
    x ← x + C V diag(1 / s) Vᵀ (y − H x)                              X ← X − C V diag(1 / (s + √s)) Vᵀ Y
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial import KDTree

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns, entry_rows, members, pieces, row_indices
from dkf_mpi.filters.ensemble.local import SUPPORT, Places
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.parallel.team import Team

_TOGETHER = 0.02  # half-widths, within which the taper is 1 to three digits


class _Group(NamedTuple):
    positions: Ints  # among the scattered sensors
    rows: Ints  # those within reach: of the scattered sensors, and then of the owned states
    taper: Sparse  # the group's sensors × those rows


def scattered(groups: Ints, places: Places) -> Ints:
    """The sensors of the correlated groups that do not stand at one place."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    apart = np.abs(places.sensors - places.sensors[first[group]])
    far = np.linalg.norm(np.minimum(apart, places.periods - apart), axis=1) > _TOGETHER
    return np.flatnonzero(np.isin(group, group[far]))


class JointAnalysis:
    """Every rank gets the readings of all these sensors, and works through their groups in the same order."""

    def __init__(self, team: Team, places: Places, sensors: Ints, groups: Ints, brought: Ints) -> None:
        """`groups` labels the scattered `sensors`, and `brought` are all sensors whose readings this rank brings."""
        self._team = team
        #: which of the brought sensors are taken here
        self.takes = np.isin(brought, sensors)
        self._order = np.argsort(team.allgatherv(brought[self.takes]))
        periods = np.where(np.isfinite(places.periods), places.periods, 0)
        at = places.sensors[sensors]
        reached = KDTree(np.vstack([at, places.states]), boxsize=periods)
        pairs = KDTree(at, boxsize=periods).sparse_distance_matrix(reached, SUPPORT, output_type="ndarray")
        taper = sp.csr_array((_gaspari_cohn(pairs["v"]), (pairs["i"], pairs["j"])), shape=(len(at), reached.n))
        labels = np.unique(groups, return_inverse=True)[1]
        by_group = members(labels, labels.max() + 1)
        self._groups = []
        for label in range(by_group.shape[0]):
            positions = row_indices(by_group, label)
            near, rows = compress_columns(taper[positions])
            self._groups.append(_Group(positions, rows, near))
        grouped = [sensors[group.positions] for group in self._groups]
        self._noise = Derived(lambda model: [model.R.block(each, each) for each in grouped], "sensors")

    def __call__(self, model: Model, X: Floats, mean: Floats, Y: Floats, excess: Floats) -> tuple[Floats, Floats]:
        """As an `Analysis` does, but with the readings in their own units."""
        readings = self._team.allgatherv(np.column_stack([Y, excess])[self.takes])[self._order]
        ensemble = np.vstack([readings, np.column_stack([X, mean])])  # perturbations, and then a mean
        outcomes: list[Floats] = [np.zeros((2, 0))]
        for group, R in zip(self._groups, self._noise(model), strict=True):
            present = ~np.isnan(readings[group.positions, -1])
            if present.any():
                outcomes.append(_assimilate(ensemble, group, np.flatnonzero(present), R))
        X[:] = ensemble[len(readings) :, :-1]
        mean[:] = ensemble[len(readings) :, -1]
        excess, variance = np.hstack(outcomes)[:, self._team.rank :: self._team.size]
        return excess, variance


def _assimilate(ensemble: Floats, group: _Group, seen: Ints, R: Floats) -> Floats:
    """Updates the rows in place. Returns independent innovations in units of their noise, and their variances."""
    positions = group.positions[seen]
    Y = ensemble[positions, :-1]
    covariance = group.taper[seen]
    sensors = entry_rows(covariance)
    for part in pieces(covariance.nnz, 2**20 // Y.shape[1]):
        near = ensemble[group.rows[covariance.indices[part]], :-1]
        covariance.data[part] *= np.einsum("ij,ij->i", Y[sensors[part]], near) / (Y.shape[1] - 1)
    among = covariance[:, np.searchsorted(group.rows, positions)].toarray()
    signal, V = scipy.linalg.eigh(among, R[np.ix_(seen, seen)], check_finite=False)
    total = 1 + np.maximum(signal, 0)  # round a short ring, the taper is not positive definite
    white = V.T @ ensemble[positions]
    weighted = np.column_stack([white[:, :-1] / (total + np.sqrt(total))[:, None], white[:, -1] / total])
    ensemble[group.rows] -= covariance.T @ (V @ weighted)
    return np.array([white[:, -1], total])


def _gaspari_cohn(z: Floats) -> Floats:
    """Their equation 4.10, for distances of up to two half-widths."""
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, inner, np.maximum(outer, 0))
