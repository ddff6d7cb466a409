"""A rank's share of the sensors, in groups whose noises are independent of each other."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import (
    Array,
    Flags,
    Floats,
    Ints,
    Sparse,
    compress_columns,
    distinct,
    first_true,
    listing,
    members,
    pattern,
)
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance, Explicit, equal_sized, stacked_blocks
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.operators import Readout
from dkf_mpi.models.structure import Structure
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team

_SINGULAR = 1e-13
NUGGET_ADVICE = "Set observations.nugget to the share of the variance that each sensor has to itself, such as 0.1."


def sensor_layout(states: Layout, H: Readout) -> Layout:
    """A sensor belongs to the owner of the first state that it reads."""

    def first_states(sensors: Ints) -> Ints:
        rows = H.rows(sensors)
        return rows.indices[rows.indptr[:-1]].astype(np.int64)

    readers = distinct(H.readers(states.owned))
    owned = readers[np.isin(first_states(readers), states.owned)]
    return Layout(H.shape[0], owned, lambda sensors: states.owner(first_states(sensors)))


@dataclass(frozen=True)
class SensorGroups:
    sensors: Ints
    group: Ints  # of each sensor
    states: Ints  # all that the sensors read, sorted
    support: Sparse  # groups × states

    @classmethod
    def reading(cls, structure: Structure, states: Ints) -> "SensorGroups":
        """The whole groups that read any of these states."""
        return cls.around(structure, structure.readout.readers(states))

    @classmethod
    def around(cls, structure: Structure, sensors: Ints) -> "SensorGroups":
        """The whole groups of these sensors."""
        labels = structure.sensor_groups
        if labels is None:
            group = np.arange(len(sensors))
        else:
            present = distinct(labels[sensors])
            sensors = np.flatnonzero(np.isin(labels, present))
            group = np.searchsorted(present, labels[sensors])
        H, read = compress_columns(structure.readout.rows(sensors))
        return cls(sensors, group, read, members(group, int(group.max(initial=-1)) + 1) @ pattern(H))

    def keeping(self, kept: Flags) -> "SensorGroups":
        """Only the flagged groups."""
        support, read = compress_columns(self.support[np.flatnonzero(kept)])
        chosen = kept[self.group]
        renumbered = np.cumsum(kept) - 1
        return SensorGroups(self.sensors[chosen], renumbered[self.group[chosen]], self.states[read], support)

    def name(self, group: int) -> str:
        sensors = self.sensors[self.group == group]
        return f"sensor {sensors[0]}" if len(sensors) == 1 else f"the correlated sensors {listing(sensors)}"


@dataclass(frozen=True)
class Whitening:
    """T with Tᵀ T = R⁻¹ over the sensors that reported, and zero at the others."""

    T: Sparse
    log_variance: Floats  # each sensor's share of log det R

    def __call__(self, residual: Floats) -> Floats:
        return self.T @ np.where(np.isnan(residual), 0, residual)


class SensorNoise:
    """The blocks of R for some groups, as the information form needs them."""

    def __init__(self, R: Covariance, groups: SensorGroups, method: str) -> None:
        self._blocks = []
        self._last: tuple[Flags, Whitening] | None = None
        for places in equal_sized(groups.group):
            sensors = groups.sensors[places]
            if sensors.shape[1] == 1:
                blocks = R.diagonal(sensors[:, 0])[:, None, None]
            elif isinstance(R, Explicit):
                blocks = stacked_blocks(R.matrix, sensors)
            else:
                blocks = np.stack([R.block(group, group) for group in sensors])
            if (bad := first_true(_singular(blocks))) is not None:
                fault = "zero variance" if sensors.shape[1] == 1 else "a singular covariance"
                raise InputError(
                    f"observations: {groups.name(groups.group[places[bad, 0]])}: {fault}, which "
                    f'method "{method}" cannot invert. {noise_remedy(R, sensors[bad])}'
                    + ' Or set filter.method = "exact".'
                    * (R.correlation is None)
                )
            self._blocks.append((places, blocks))
        rows = _joined([np.repeat(places, places.shape[1]) for places, _ in self._blocks], np.int32)
        columns = _joined([np.tile(places, places.shape[1]) for places, _ in self._blocks], np.int32)
        # The blocks' entries in the order of a sparse matrix, which is then made anew for each pattern of gaps.
        self._order = np.lexsort((columns, rows))
        self._rows = rows[self._order]
        self._columns = columns[self._order]

    def whitening(self, present: Flags) -> Whitening:
        if self._last is None or not np.array_equal(self._last[0], present):
            self._last = present.copy(), self._whitening(present)
        return self._last[1]

    def _whitening(self, present: Flags) -> Whitening:
        log_variance = np.zeros(len(present))
        inverses = []
        for places, blocks in self._blocks:
            seen = present[places]
            size = places.shape[1]
            both = seen[:, :, None] & seen[:, None, :]
            reported = np.where(both, blocks, np.eye(size))
            root = np.sqrt(reported) if size == 1 else np.linalg.cholesky(reported)
            inverses.append((1 / root if size == 1 else np.tril(np.linalg.inv(root))) * both)
            log_variance[places] = 2 * np.log(root.diagonal(axis1=1, axis2=2))
        values = _joined(inverses, np.float64)[self._order]
        kept = values != 0
        starts = np.searchsorted(self._rows[kept], np.arange(len(present) + 1)).astype(np.int32)
        return Whitening(sp.csr_array((values[kept], self._columns[kept], starts), (len(present),) * 2), log_variance)


def _joined(parts: list[Array], kind: type) -> Array:
    """Flat, also of no parts."""
    return np.concatenate([np.zeros(0, kind), *parts], axis=None, dtype=kind)


def invertible_noise(team: Team, first: Model, groups: SensorGroups, method: str) -> Derived[SensorNoise]:
    """Collective. Gives the groups' noise under each step's model, and checks the first at once."""

    def checked(model: Model) -> SensorNoise:
        with team.together():
            return SensorNoise(model.R, groups, method)

    noise = Derived(checked, "sensors")
    noise(first)
    return noise


def noise_remedy(R: Covariance, sensors: Ints) -> str:
    """What to do when some combination of the readings, with these among them, has no noise."""
    if R.groups is None or not R.diagonal(sensors).all():
        return "Give each sensor some variance under [observations]."
    if R.correlation is not None:
        return f"The kernel gives sensors at one place, or close together, the same noise. {NUGGET_ADVICE}"
    return "Give each sensor some noise of its own: add to the diagonal of observations.matrix, or widen its factor."


def _singular(blocks: Floats) -> Flags:
    variance = blocks.diagonal(axis1=1, axis2=2)
    if blocks.shape[1] == 1 or np.any(variance <= 0):
        return np.any(variance <= 0, axis=1)
    scale = 1 / np.sqrt(variance)
    return np.linalg.eigvalsh(blocks * scale[:, :, None] * scale[:, None, :])[:, 0] < _SINGULAR
