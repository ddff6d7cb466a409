"""The stationary reduced filter (Aalto, 2018, section 6.1): its offline stage, and its run on the fine model.

    S = Σ Aᵏ Q Aᵏᵀ               the model's stationary covariance
    N = S Πᵀ (Π S Πᵀ)^(−½)       the lift: E(x | ξ) = mean + N ξ, with Cov ξ = I
    ξ ← Ã ξ + noise              Ã = (Π S Πᵀ)^(−½) Π A N,  Cov noise = I − Ã Ãᵀ

An ordinary Kalman filter then runs on ξ, with the sensors H N.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.reduced.blocks import padded, row_squares
from dkf_mpi.filters.reduced.fine import FineModel, warn_of_lost_digits
from dkf_mpi.filters.reduced.online import CoarseKalman
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.model import Model
from dkf_mpi.models.sensors import noise_remedy

_SETTLED = 1e-12  # of the variance so far
_FIRST_REVIEW = 1024


@dataclass(frozen=True, kw_only=True, eq=False)
class Stationary(Belief):
    prior_mean: Floats  # of the owned states, given no readings
    coarse: Floats  # ξ, with the rows of its covariance below
    #: for the saved gains: what drove the last prediction, and the sensors' prior mean
    inputs: Floats
    offset: Floats

    def pack(self) -> Packed:
        return Packed({"prior_mean": self.prior_mean}, {"coarse": self.coarse})


class StationaryFilter(Method[Stationary]):
    def __init__(self, plan: Plan, fine: FineModel, noise: Floats, most_steps: int) -> None:
        super().__init__(plan)
        system = self.system
        coarse = fine.coarse
        self._fine = fine
        self.propagators = fine.propagators

        cross, variance = _stationary_covariance(fine, coarse, noise, most_steps)
        projected = fine.project(cross)
        values, vectors = fine.team.on_leader(lambda: _principal_axes(projected))
        whiten = padded(vectors / np.sqrt(values), coarse, coarse)
        self._lift = cross @ whiten
        self._unresolved = np.maximum(variance - row_squares(self._lift), 0)
        A = whiten.T @ fine.project(fine.advance(self._lift))
        H = fine.observe(self._lift)
        # Π B U Bᵀ Πᵀ + Π A V̂ Aᵀ Πᵀ is just what keeps the coarse covariance at I.
        Q = np.eye(coarse) - A @ A.T
        R = system.model.R.block(self.sensors, self.sensors)
        try:
            P = scipy.linalg.solve_discrete_are(A.T, H.T, (Q + Q.T) / 2, R)
        except (ValueError, np.linalg.LinAlgError) as error:
            raise NumericalError(
                f"the coarse Riccati equation failed ({error}). {noise_remedy(system.model.R, self.sensors)}"
            ) from None
        self._online = CoarseKalman(A, Q, H, R, P)
        if R.diagonal().all():  # a sensor without noise leaves true zeros
            settled, _ = self._online.update(self._online.initial(), np.zeros(len(R)))
            least = CoarseKalman.lifted_variance(settled, self._lift) + self._unresolved
            warn_of_lost_digits(self.team, self.layout, variance, least)
        driven = system.model.B is not None or system.model.forcing is not None
        resting = not fine.team.any(system.initial.mean[self.layout.owned].any()) and not driven
        self._matrices = self._online._asdict() | {
            "coefficients": padded(fine.in_basis(vectors * np.sqrt(values)), coarse, coarse),
            "resting": np.array([float(resting)]),
        }

    def initial(self) -> Stationary:
        return Stationary(
            prior_mean=np.array(self.system.initial.mean[self.layout.owned]),
            coarse=self._online.initial(),
            inputs=np.zeros(self.system.model.input_count),
            offset=np.zeros(len(self.sensors)),
        )

    def mean(self, belief: Stationary) -> Floats:
        return belief.prior_mean + self._lift @ belief.coarse[0]

    def variance(self, belief: Stationary) -> Floats:
        return CoarseKalman.lifted_variance(belief.coarse, self._lift) + self._unresolved

    def predict(self, belief: Stationary, model: Model, inputs: Floats | None) -> Stationary:
        self.require_planned(model)
        with self.team.meter.phase("offline"):
            prior_mean = self._fine.propagate(belief.prior_mean, inputs)
        with self.team.meter.phase("online"):
            coarse = self._online.predict(belief.coarse)
        inputs = belief.inputs if inputs is None else inputs
        return replace(belief, prior_mean=prior_mean, coarse=coarse, inputs=inputs, updated=False)

    def update(self, belief: Stationary, model: Model, values: Floats) -> tuple[Stationary, Evidence]:
        self.require_planned(model)
        with self.team.meter.phase("offline"):
            offset = self._fine.observe(belief.prior_mean)
        with self.team.meter.phase("online"):
            coarse, evidence = self._online.update(belief.coarse, values - offset)
        return replace(belief, coarse=coarse, offset=offset, updated=True), evidence

    def covariance_with_noise(self, belief: Stationary, model: Model, states: Ints, sensors: Ints) -> Floats:
        coarse = self._online.covariance_with_noise(belief.coarse, sensors)
        return self.gathered(states, lambda own: self._lift[own] @ coarse)

    def extras(self) -> dict[str, Extra]:
        n = self.layout.size
        extras = {name: Extra("once", matrix.shape) for name, matrix in self._matrices.items()} | {
            "lift": Extra("once", (n, self._fine.coarse)),
            "unresolved": Extra("once", (n,)),
            "offset": Extra("each", self.sensors.shape),
            "inputs": Extra("each", (self.system.model.input_count,)),
            "prior_mean": Extra("stored", (n,)),
        }
        return {f"gains/{name}": extra for name, extra in extras.items()}

    def extra_values(self, belief: Stationary, name: str) -> Iterator[tuple[int, Array]]:
        name = name.removeprefix("gains/")
        by_state = {"lift": self._lift, "unresolved": self._unresolved, "prior_mean": belief.prior_mean}
        if name in by_state:
            first = int(self.layout.owned[:1].sum())
            yield first * (self._fine.coarse if name == "lift" else 1), by_state[name]
        elif self.team.leads:
            yield 0, (self._matrices | {"offset": belief.offset, "inputs": belief.inputs})[name]


def _principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    kept = values > 1e-12 * values.max()
    sign = np.where(np.sqrt(np.arange(2, len(values) + 2)) @ vectors < 0, -1, 1)  # the same on any ranks
    return values[kept], (vectors * sign)[:, kept]


def _stationary_covariance(fine: FineModel, coarse: int, W: Floats, most_steps: int) -> tuple[Floats, Floats]:
    """S Πᵀ and diag S for S = Σ Aᵏ W Wᵀ Aᵏᵀ."""
    cross = np.zeros((len(W), coarse), order="F")
    variance = np.zeros(len(W))
    total = reviewed = 0.0
    for step in range(1, most_steps + 1):
        cross += fine.combine(W, fine.project(W))
        variance += row_squares(W)
        added = fine.team.sum(np.sum(W * W))[0]
        total += added
        if added * step <= _SETTLED * total:
            return cross, variance
        if not total < 1e200:
            break
        if step.bit_count() == 1:  # an unstable model at least doubles its variance as the steps double
            if step >= _FIRST_REVIEW and total > 1.999 * reviewed and added * step > 0.999 * total:
                break
            reviewed = total
        W = fine.advance(W)
    raise InputError(
        f"filter.stationary: the model is unstable, or nearly so: its variance still grows after {step} steps, so it "
        "has no stationary state. Add decay or damping, raise filter.max_iterations, or leave stationary out."
    )
