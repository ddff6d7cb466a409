"""An ensemble as its mean and its perturbations, on one rank's states."""

import numpy as np
import scipy.fft

from dkf_mpi.arrays import Array, Flags, Floats, Ints
from dkf_mpi.case.keys.schema import FilterSection
from dkf_mpi.filters.base import DiagonalFilter
from dkf_mpi.filters.ensemble.analysis import Analysis
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.models.covariance import Diagonal
from dkf_mpi.models.draws import Purpose, Sampler, key_for, keys_for, uniform
from dkf_mpi.models.propagator import Product, Propagator
from dkf_mpi.models.readings import Readings
from dkf_mpi.models.sensors import SensorNoise
from dkf_mpi.models.system import System
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


class EnsembleFilter(DiagonalFilter):
    """`sensors` holds whole groups of correlated sensors, of which the analysis takes some."""

    propagate: Propagator

    def __init__(
        self,
        team: Team,
        system: System,
        layout: Layout,
        sensors: Ints,
        noise: SensorNoise,
        analysis: Analysis,
        settings: FilterSection,
    ) -> None:
        self.team = team
        self.layout = layout
        self.sensors = sensors
        self._settings = settings
        self._noise = noise
        self._analysis = analysis
        self._taken = np.searchsorted(sensors, analysis.sensors)
        self.propagate = Propagator(team, layout, system.structure, system.model)
        self._read = Product(team, layout, system.model.H.rows(sensors))
        silent = isinstance(system.model.Q, Diagonal) and not team.any(system.model.Q.variance[layout.owned].any())
        self._disturb = None if silent else system.model.Q.sampler(layout.owned)
        self.step = 0
        self._inflated = True
        self._mean = np.array(system.initial.mean[layout.owned])
        self.perturbations = self._draws(system.initial.covariance.sampler(layout.owned))

    @property
    def mean(self) -> Floats:
        return self._mean

    @property
    def variance(self) -> Floats:
        return _variance(self.perturbations)

    def predict(self, inputs: Floats | None) -> None:
        if self._settings.rotate:
            with self.team.meter.phase("predict"):
                self.perturbations = self._rotated()
        self.advance(inputs)

    def advance(self, inputs: Floats | None) -> None:
        """Collective. A prediction in which each member stays itself, as a covariance between times needs."""
        phase = self.team.meter.phase
        self.step += 1
        with phase("noise"):
            noise = None if self._disturb is None else self._draws(self._disturb)
        with phase("predict"):
            self.perturbations += self._mean[:, None]
            members = np.ascontiguousarray(self.propagate(self.perturbations, inputs, noise, self.step - 1))
            self._mean = members.mean(axis=1)
            members -= self._mean[:, None]
        self.perturbations = members
        self._inflated = False

    def update(self, values: Floats) -> Evidence:
        with self.team.meter.phase("update"):
            present = ~np.isnan(values)
            X = self.perturbations
            # Inflation offsets the update's sampling error, so a row without values gets none.
            if not self._inflated and self._settings.inflation != 1 and self.team.any(present.any()):
                X *= self._settings.inflation
                self._inflated = True
            white = self._noise.whitening(present)
            excess = np.where(present, white(self._read(self._mean) - values), np.nan)[self._taken]
            excess, variance = self._analysis(X, self._mean, self.white_readings(present), excess)
            seen = ~np.isnan(variance)
            count, log_determinant, chi_square = self.team.sum(
                present[self._taken].sum(),
                np.log(variance[seen]).sum() + white.log_variance[self._taken].sum(),
                np.sum(excess[seen] ** 2 / variance[seen]),
            )
        return Evidence(int(count), log_determinant, chi_square)

    def predicted(self, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        inflation = 1 if self._inflated else self._settings.inflation
        return readings.of(self._mean), inflation**2 * self.reading_variance(readings)

    def reading_variance(self, readings: Readings) -> Floats:
        return _variance(readings.of(self.perturbations))

    def white_readings(self, present: Flags) -> Floats:
        """Collective. The perturbations as this rank's share of the sensors sees them, in units of their noise."""
        return (self._noise.whitening(present).T @ self._read(self.perturbations))[self._taken]

    def snapshot(self) -> dict[str, Array]:
        self._saved_step = np.array([self.step] * self.team.leads, np.int64)
        return {"mean": self._mean, "perturbations": self.perturbations, "step": self._saved_step}

    def restored(self) -> None:
        self.step = int(self.team.broadcast(self._saved_step)[0])

    def _rotated(self) -> Floats:
        """Mixes the members, keeping their mean and covariance: a shuffle, then random signs on their cosine modes."""
        members = self._settings.members
        draws = uniform(key_for(self._settings.seed, Purpose.ROTATION, self.step), np.arange(2 * members))
        modes = scipy.fft.dct(self.perturbations.take(np.argsort(draws[:members]), axis=1), norm="ortho")
        modes *= np.where(draws[members:] < 0.5, -1, 1)
        return scipy.fft.idct(modes, norm="ortho", overwrite_x=True)

    def _draws(self, sampler: Sampler) -> Floats:
        """Centred, so that they add no sampling error to the mean."""
        keys = keys_for(self._settings.seed, Purpose.MEMBERS, self.step, self._settings.members)
        draws = np.array([sampler(key) for key in keys])
        draws -= draws.mean(axis=0)
        return np.ascontiguousarray(draws.T)


def _variance(perturbations: Floats) -> Floats:
    return np.einsum("ij,ij->i", perturbations, perturbations) / (perturbations.shape[1] - 1)
