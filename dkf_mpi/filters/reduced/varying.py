"""Aalto's Algorithm 2.3, in square-root form.

The coarse estimate is kept as ξ, of unit covariance, and the lift N = Q S̃^½ gives E(x | x̃) = mean + N ξ.
A step appends the gain's columns to A N, and keeps the combinations that Π can see. So S̃ is never inverted,
and the prior covariance S enters only as S Hᵀ and its diagonal.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Array, Floats
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.base import DiagonalFilter
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.reduced.blocks import padded, row_squares
from dkf_mpi.filters.reduced.fine import FineModel
from dkf_mpi.filters.reduced.online import Gain
from dkf_mpi.models.extras import Extra

_UNSEEN = 1e-7  # of the largest singular value; S̃'s pseudo-inverse has its cut-off at the square


class VaryingFilter(DiagonalFilter):
    def __init__(self, fine: FineModel, coarse: int, initial: Floats, noise: Floats) -> None:
        system = fine.system
        self._fine = fine
        self._coarse = coarse
        self.layout = fine.layout
        self.sensors = np.arange(system.sensors)
        self._R = system.model.R.block(self.sensors, self.sensors)
        self.propagate = fine.propagate
        self._prior_mean = np.array(system.initial.mean[self.layout.owned])
        self._lift: Floats = np.zeros((len(initial), 0), order="F")
        self._estimate: Floats = np.zeros(0)
        #: Aᵏ times the factors of the initial covariance and of the noise
        self._factors, self._initial_rank = np.asfortranarray(np.hstack([initial, noise])), initial.shape[1]
        #: what the noise has added to S Hᵀ and to diag S
        self._noise_SHt, self._noise_variance = (
            np.zeros((len(initial), system.sensors), order="F"),
            np.zeros(len(initial)),
        )
        self._inputs: Floats = np.zeros(0 if system.model.B is None else system.model.B.shape[1])

    @property
    def mean(self) -> Floats:
        return self._prior_mean + self._lift @ self._estimate

    @property
    def variance(self) -> Floats:
        total = self._noise_variance + row_squares(self._factors[:, : self._initial_rank])
        return np.maximum(total - row_squares(self._lift), 0)

    def predict(self, inputs: Floats | None) -> None:
        fine = self._fine
        noise = self._factors[:, self._initial_rank :]
        with fine.team.meter.phase("offline"):
            self._inputs = self._inputs if inputs is None else inputs
            self._prior_mean = fine.propagate(self._prior_mean, inputs)
            self._noise_SHt += fine.combine(noise, fine.observe(noise))
            self._noise_variance += row_squares(noise)
            self._factors = fine.advance(self._factors)
            self._lift = fine.advance(self._lift)

    def update(self, values: Floats) -> Evidence:
        with self._fine.team.meter.phase("offline"):
            self._gain = self._design(~np.isnan(values))
        with self._fine.team.meter.phase("online"):
            estimate, evidence = self._gain.apply(padded(self._estimate, self._coarse), values)
            self._estimate = estimate[: self._lift.shape[1]]
        return evidence

    def snapshot(self) -> dict[str, Array]:
        c = self._coarse
        leads = self._fine.team.leads
        self._saved = {
            "prior_mean": self._prior_mean,
            "lift": np.ascontiguousarray(padded(self._lift, len(self._lift), c)),
            "factors": np.ascontiguousarray(self._factors),
            "noise_SHt": np.ascontiguousarray(self._noise_SHt),
            "noise_variance": self._noise_variance,
            "estimate": np.append(padded(self._estimate, c), self._lift.shape[1])[: None if leads else 0],
        }
        return self._saved

    def restored(self) -> None:
        estimate = self._fine.team.broadcast(self._saved["estimate"])
        rank = int(estimate[-1])
        self._estimate = estimate[:rank]
        self._lift = np.asfortranarray(self._saved["lift"][:, :rank])
        self._factors, self._noise_SHt = (np.asfortranarray(self._saved[name]) for name in ("factors", "noise_SHt"))

    def extras(self) -> dict[str, Extra]:
        c = self._coarse
        m = len(self.sensors)
        shapes = Gain.shapes(c, m) | {"inputs": self._inputs.shape}
        each = {f"gains/{name}": Extra("each", shape) for name, shape in shapes.items()}
        n = self.layout.size
        return each | {"gains/lift": Extra("stored", (n, c)), "gains/prior_mean": Extra("stored", (n,))}

    def extra_values(self, name: str) -> Iterator[tuple[int, Array]]:
        name = name.removeprefix("gains/")
        first = int(self.layout.owned[:1].sum())
        if name == "lift":
            yield first * self._coarse, padded(self._lift, len(self._lift), self._coarse)
        elif name == "prior_mean":
            yield first, self._prior_mean
        elif self._fine.team.leads:
            yield 0, self._inputs if name == "inputs" else getattr(self._gain, name)

    def _design(self, present: Array) -> Gain:
        """Also moves the lift on."""
        fine = self._fine
        N = self._lift
        c = self._coarse
        m = len(present)
        initial = self._factors[:, : self._initial_rank]
        HN = fine.observe(N)
        cross = (self._noise_SHt + fine.combine(initial, fine.observe(initial)) - fine.combine(N, HN))[:, present]
        Sigma = fine.observe(cross)[present] + self._R[np.ix_(present, present)]
        whitening = np.zeros((m, m))
        whitening[np.ix_(present, present)] = _inverse_root(Sigma, row_squares(HN[present]))
        columns = np.empty((len(N), N.shape[1] + len(Sigma)), order="F")
        columns[:, : N.shape[1]] = N
        columns[:, N.shape[1] :] = fine.combine(cross, whitening[np.ix_(present, present)])
        seen = fine.project(columns)
        coarse, mix = fine.team.on_leader(lambda: _visible(seen))
        self._lift = fine.combine(columns, mix)
        gain = np.zeros((c, m))
        gain[: len(mix), present] = mix[:, N.shape[1] :]
        return Gain(
            transition=padded(mix[:, : N.shape[1]], c, c),
            gain=gain,
            prediction=padded(HN, m, c),
            offset=fine.observe(self._prior_mean),
            whitening=whitening,
            coefficients=padded(fine.in_basis(coarse), c, c),
        )


def _inverse_root(Sigma: Floats, explained: Floats) -> Floats:
    """The inverse Cholesky factor of the innovations' covariance, a difference from which `explained` was taken."""
    if not len(Sigma):
        return Sigma
    root, failed = scipy.linalg.lapack.dpotrf((Sigma + Sigma.T) / 2, lower=True)
    if failed or not np.all(root.diagonal() ** 2 > 1e-11 * (explained + Sigma.diagonal())):
        raise NumericalError(
            'the innovations\' covariance is singular to rounding. Method "reduced" needs sensors with noise, a '
            "stable model and a prior that is not vastly wider than the sensors; otherwise use another method."
        )
    return scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)


def _visible(seen: Floats) -> tuple[Floats, Floats]:
    """U s and Vᵀ of the singular values that count, with signs that do not depend on rounding."""
    U, s, Vt = np.linalg.svd(seen, full_matrices=False)
    rank = int(np.sum(s > _UNSEEN * s.max(initial=0)))
    sign = np.where(np.sqrt(np.arange(2, len(U) + 2)) @ U[:, :rank] < 0, -1, 1)
    return U[:, :rank] * (s[:rank] * sign), Vt[:rank] * sign[:, None]
