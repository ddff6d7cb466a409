"""The serial ensemble square-root filter (Whitaker and Hamill, 2002), on one rank's states.

A belief is a mean x and perturbations X, a column for each of N members. One sensor at a time, with its
perturbations Y = H X in units of its noise:

    s = Y Yᵀ / (N − 1) + 1       K = ρ ∘ X Yᵀ / ((N − 1) s)
    x ← x + K (y − H x)          X ← X − K Y / (1 + 1 / √s)

ρ is the taper of the localization. A prediction takes each member through the model, with noise of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.fft

from dkf_mpi.arrays import Flags, Floats, Ints
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.ensemble.inflation import NONLINEAR_SURPLUS, read_alone, restrain
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.models.covariance import Diagonal
from dkf_mpi.models.draws import Purpose, Sampler, key_for, keys_for, uniform
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.probes import Probes
from dkf_mpi.models.propagator import Products
from dkf_mpi.models.readings import Readings

if TYPE_CHECKING:
    from dkf_mpi.filters.ensemble.plan import EnsemblePlan

_WIDEST = 1e26  # a prediction's variance over its sensor's noise, at which the members keep three digits


@dataclass(frozen=True, kw_only=True, eq=False)
class Ensemble(Belief):
    mean: Floats
    perturbations: Floats  # owned states × members
    surplus: Floats  # by which inflation has raised each variance, net of the updates
    step: int = 0  # on which its draws depend
    #: whether the inflation of its step is still to come
    awaits_inflation: bool = False

    def pack(self) -> Packed:
        return Packed(super().pack().own, {"step": np.array([self.step], np.int64)}, ("surplus",))


class EnsembleFilter(Method[Ensemble]):
    """`sensors` holds whole groups of correlated sensors, of which the analysis takes some."""

    def __init__(self, plan: "EnsemblePlan") -> None:
        super().__init__(plan)
        self._settings = plan.settings
        self._noise = plan.noise
        self._analysis = plan.update
        self._joint = plan.joint
        self._taken = np.searchsorted(self.sensors, plan.update.sensors)
        self._read = Products(self.team, self.layout, self.system.structure, "H", self.sensors)
        self._disturbance = Derived(self._noise_sampler, "Q")
        for derived in (self.propagators, self._read, self._disturbance):
            derived(self.system.model)

    def initial(self) -> Ensemble:
        start = self.system.initial
        owned = self.layout.owned
        perturbations = self._draws(start.covariance.sampler(owned), 0)
        return Ensemble(mean=np.array(start.mean[owned]), perturbations=perturbations, surplus=np.ones(len(owned)))

    def restore(self, read: Callable[[Packed], None]) -> Ensemble:
        count = len(self.layout.owned)
        perturbations = np.empty((count, self._settings.members))
        belief = Ensemble(mean=np.empty(count), perturbations=perturbations, surplus=np.ones(count), updated=True)
        packed = belief.pack()
        read(packed)
        return replace(belief, step=int(packed.shared["step"][0]))

    def mean(self, belief: Ensemble) -> Floats:
        return belief.mean

    def variance(self, belief: Ensemble) -> Floats:
        return _variance(belief.perturbations)

    def predict(self, belief: Ensemble, model: Model, inputs: Floats | None) -> Ensemble:
        if self._settings.rotate:
            with self.team.meter.phase("predict"):
                belief = replace(belief, perturbations=self._rotated(belief))
        return self.advance(belief, model, inputs)

    def advance(self, belief: Ensemble, model: Model, inputs: Floats | None) -> Ensemble:
        """A prediction in which each member stays itself, as a covariance between times needs."""
        step = belief.step + 1
        with self.team.meter.phase("noise"):
            sampler = self._disturbance(model)
            noise = None if sampler is None else self._draws(sampler, step)
        with self.team.meter.phase("predict"):
            members = belief.perturbations
            members += belief.mean[:, None]
            members = np.ascontiguousarray(self.propagators(model)(members, inputs, noise, belief.step))
            mean = members.mean(axis=1)
            members -= mean[:, None]
        return Ensemble(mean=mean, perturbations=members, surplus=belief.surplus, step=step, awaits_inflation=True)

    def update(self, belief: Ensemble, model: Model, values: Floats) -> tuple[Ensemble, Evidence]:
        with self.team.meter.phase("update"):
            present = ~np.isnan(values)
            X = belief.perturbations
            # Inflation offsets the update's sampling error, so a row without values gets none.
            if not (belief.awaits_inflation and self._settings.inflation != 1 and self.team.any(present.any())):
                return replace(belief, updated=True), self._analyse(belief, model, values)
            forecast = _variance(X)
            X *= self._settings.inflation
            evidence = self._analyse(belief, model, values)
            most = 1.0 if self.system.structure.linear else NONLINEAR_SURPLUS
            exempt = read_alone(self._read(model), present, len(X))
            surplus = restrain(X, forecast, _variance(X), belief.surplus, most, exempt)
        return replace(belief, surplus=surplus, awaits_inflation=False, updated=True), evidence

    def predicted(self, belief: Ensemble, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        inflation = self._settings.inflation if belief.awaits_inflation else 1
        return readings.of(belief.mean), inflation**2 * self.reading_variance(belief, readings)

    def reading_variance(self, belief: Ensemble, readings: Readings) -> Floats:
        return _variance(readings.of(belief.perturbations))

    def probed(self, belief: Ensemble, probes: Probes, insist: bool = True) -> Floats:
        inflation = self._settings.inflation if belief.awaits_inflation else 1
        return inflation**2 * _variance(probes.of(belief.perturbations))

    def covariance_among(self, belief: Ensemble, states: Ints) -> Floats:
        X = self.gathered(states, lambda own: belief.perturbations[own])
        return X @ X.T / (X.shape[1] - 1)

    def covariance_times(self, belief: Ensemble, columns: Floats) -> Floats:
        X = belief.perturbations
        return X @ self.team.allreduce(X.T @ columns) / (X.shape[1] - 1)

    def white_readings(self, belief: Ensemble, model: Model, present: Flags) -> Floats:
        """The perturbations as this rank's share of the sensors sees them, in units of their noise."""
        T = self._noise(model).whitening(present).T
        return (T @ self._read(model)(belief.perturbations))[self._taken]

    def _analyse(self, belief: Ensemble, model: Model, values: Floats, earlier: Ensemble | None = None) -> Evidence:
        """Updates the belief's arrays in place; or uses it up, to update the same members at an earlier step."""
        target = earlier or belief
        read = self._read(model)
        taken = self._taken
        present = ~np.isnan(values)
        white = self._noise(model).whitening(present)
        serial = present[taken]
        parts = []
        if self._joint is not None:
            readings = read(belief.perturbations)[taken], (read(belief.mean) - values)[taken]
            parts.append(self._joint(model, belief.perturbations, belief.mean, *readings))
            if earlier is not None:
                self._joint(model, earlier.perturbations, earlier.mean, *readings)
            serial &= ~self._joint.takes
        excess = np.where(serial, white(read(belief.mean) - values)[taken], np.nan)
        Y = self.white_readings(belief, model, present)
        parts.append(self._analysis(target.perturbations, target.mean, Y, excess))
        excess, variance = np.hstack(parts)
        seen = ~np.isnan(variance)
        count, log_determinant, chi_square, lost = self.team.sum(
            present[taken].sum(),
            np.log(variance[seen]).sum() + white.log_variance[taken].sum(),
            np.sum(excess[seen] ** 2 / variance[seen]),
            np.sum(variance[seen] > _WIDEST),
        )
        if lost:
            raise NumericalError(
                "the members' spread is over 1e13 times a sensor's noise, which is lost in their rounding. The cause "
                "is a vague prior, a sharp sensor, or a long gap in an unstable model. Lower the variance under "
                '[initial], raise that under [observations], or for a linear model set filter.method = "exact".'
            )
        return Evidence(int(count), log_determinant, chi_square)

    def _noise_sampler(self, model: Model) -> Sampler | None:
        owned = self.layout.owned
        silent = isinstance(model.Q, Diagonal) and not self.team.any(model.Q.variance[owned].any())
        return None if silent else model.Q.sampler(owned)

    def _rotated(self, belief: Ensemble) -> Floats:
        """Mixes the members, keeping their mean and covariance: a shuffle, then random signs on their cosine modes."""
        members = self._settings.members
        draws = uniform(key_for(self._settings.seed, Purpose.ROTATION, belief.step), np.arange(2 * members))
        modes = scipy.fft.dct(belief.perturbations.take(np.argsort(draws[:members]), axis=1), norm="ortho")
        modes *= np.where(draws[members:] < 0.5, -1, 1)
        return scipy.fft.idct(modes, norm="ortho", overwrite_x=True)

    def _draws(self, sampler: Sampler, step: int) -> Floats:
        """Centred, so that they add no sampling error to the mean."""
        keys = keys_for(self._settings.seed, Purpose.MEMBERS, step, self._settings.members)
        draws = np.array([sampler(key) for key in keys])
        draws -= draws.mean(axis=0)
        return np.ascontiguousarray(draws.T)


def _variance(perturbations: Floats) -> Floats:
    return np.einsum("ij,ij->i", perturbations, perturbations) / (perturbations.shape[1] - 1)
