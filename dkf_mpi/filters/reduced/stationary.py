"""The offline stage of the stationary filter (Aalto, section 6.1), and its run on the fine model."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Array, Floats
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.filters.base import DiagonalFilter
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.reduced.blocks import padded, row_squares
from dkf_mpi.filters.reduced.fine import FineModel
from dkf_mpi.filters.reduced.online import CoarseKalman
from dkf_mpi.models.extras import Extra

_SETTLED = 1e-12  # of the variance so far
_FIRST_REVIEW = 1024


class StationaryFilter(DiagonalFilter):
    """The coarse coordinates have unit covariance under the model's stationary distribution."""

    def __init__(self, fine: FineModel, coarse: int, noise: Floats, most_steps: int) -> None:
        system = fine.system
        self._fine = fine
        self._coarse = coarse
        self.layout = fine.layout
        self.sensors = np.arange(system.sensors)
        self.propagate = fine.propagate
        self._prior_mean = np.array(system.initial.mean[self.layout.owned])
        self._inputs: Floats = np.zeros(0 if system.model.B is None else system.model.B.shape[1])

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
                f"the coarse Riccati equation failed ({error}). Give the sensors some noise."
            ) from None
        self._matrices = {"transition": A, "noise": Q, "prediction": H, "sensor_noise": R, "prior": P}
        self._online = CoarseKalman(**self._matrices)
        self._matrices["coefficients"] = padded(fine.in_basis(vectors * np.sqrt(values)), coarse, coarse)
        resting = not fine.team.any(self._prior_mean.any()) and system.model.B is None and system.model.forcing is None
        self._matrices["resting"] = np.array([float(resting)])

    @property
    def mean(self) -> Floats:
        return self._prior_mean + self._lift @ self._online.estimate

    @property
    def variance(self) -> Floats:
        return self._online.lifted_variance(self._lift) + self._unresolved

    def predict(self, inputs: Floats | None) -> None:
        with self._fine.team.meter.phase("offline"):
            self._inputs = self._inputs if inputs is None else inputs
            self._prior_mean = self._fine.propagate(self._prior_mean, inputs)
        with self._fine.team.meter.phase("online"):
            self._online.predict()

    def update(self, values: Floats) -> Evidence:
        with self._fine.team.meter.phase("offline"):
            self._offset = self._fine.observe(self._prior_mean)
        with self._fine.team.meter.phase("online"):
            return self._online.update(values - self._offset)

    def snapshot(self) -> dict[str, Array]:
        self._saved = self._online.state()[: None if self._fine.team.leads else 0]
        return {"prior_mean": self._prior_mean, "coarse": self._saved}

    def restored(self) -> None:
        self._online.restore(self._fine.team.broadcast(self._saved))

    def extras(self) -> dict[str, Extra]:
        n = self.layout.size
        shapes = {name: Extra("once", matrix.shape) for name, matrix in self._matrices.items()}
        shapes |= {"lift": Extra("once", (n, self._coarse)), "unresolved": Extra("once", (n,))}
        shapes |= {"offset": Extra("each", self.sensors.shape), "inputs": Extra("each", self._inputs.shape)}
        return {f"gains/{name}": extra for name, extra in (shapes | {"prior_mean": Extra("stored", (n,))}).items()}

    def extra_values(self, name: str) -> Iterator[tuple[int, Array]]:
        name = name.removeprefix("gains/")
        first = int(self.layout.owned[:1].sum())
        if name in ("lift", "unresolved", "prior_mean"):
            yield first * (self._coarse if name == "lift" else 1), getattr(self, f"_{name}")
        elif self._fine.team.leads:
            yield 0, self._matrices[name] if name in self._matrices else getattr(self, f"_{name}")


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
