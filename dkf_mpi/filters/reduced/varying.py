"""The reduced filter (Aalto, 2018, Algorithm 2.3), in square-root form.

The coarse estimate is kept as ξ, of unit covariance, and the lift N = Q S̃^½ gives E(x | x̃) = mean + N ξ.
A step appends the gain's columns to A N, and keeps the combinations that Π can see. So S̃ is never inverted,
and the prior covariance S enters only as S Hᵀ and its diagonal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.linalg

from dkf_mpi.arrays import Array, Flags, Floats, Ints
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.reduced.blocks import padded, row_squares
from dkf_mpi.filters.reduced.fine import FineModel, warn_of_lost_digits
from dkf_mpi.filters.reduced.online import Gain
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.model import Model

_UNSEEN = 1e-7  # of the largest singular value; S̃'s pseudo-inverse has its cut-off at the square


@dataclass(frozen=True, kw_only=True, eq=False)
class Reduced(Belief):
    """Blocks have a row for each owned state, and are column-major."""

    prior_mean: Floats  # given no readings
    lift: Floats  # N
    estimate: Floats  # ξ
    factors: Floats  # Aᵏ times the factors of the initial covariance and of the noise
    noise_SHt: Floats  # what the noise has added to S Hᵀ
    noise_variance: Floats  # and to diag S
    coarse: int  # the most columns that N can have
    #: for the saved gains: what drove the last prediction, and the last update's gain
    inputs: Floats
    gain: Gain | None = None

    def pack(self) -> Packed:
        own = {
            "prior_mean": self.prior_mean,
            "lift": padded(self.lift, len(self.lift), self.coarse),
            "factors": self.factors,
            "noise_SHt": self.noise_SHt,
            "noise_variance": self.noise_variance,
        }
        estimate = np.append(padded(self.estimate, self.coarse), len(self.estimate))
        return Packed({name: np.ascontiguousarray(array) for name, array in own.items()}, {"estimate": estimate})


class VaryingFilter(Method[Reduced]):
    def __init__(self, plan: Plan, fine: FineModel, initial: Floats, noise: Floats) -> None:
        super().__init__(plan)
        self._fine = fine
        self.propagators = fine.propagators
        self._R = self.system.model.R.block(self.sensors, self.sensors)
        self._first_factors = np.asfortranarray(np.hstack([initial, noise]))
        self._initial_rank = initial.shape[1]
        self._watching = bool(self._R.diagonal().all())  # a sensor without noise leaves true zeros

    def initial(self) -> Reduced:
        count = len(self.layout.owned)
        return Reduced(
            prior_mean=np.array(self.system.initial.mean[self.layout.owned]),
            lift=np.zeros((count, 0), order="F"),
            estimate=np.zeros(0),
            factors=self._first_factors,
            noise_SHt=np.zeros((count, len(self.sensors)), order="F"),
            noise_variance=np.zeros(count),
            coarse=self._fine.coarse,
            inputs=np.zeros(self.system.model.input_count),
        )

    def restore(self, read: Callable[[Packed], None]) -> Reduced:
        blank = self.initial().copy()
        packed = blank.pack()
        read(packed)
        rank = int(packed.shared["estimate"][-1])
        return replace(
            blank,
            lift=np.asfortranarray(packed.own["lift"][:, :rank]),
            estimate=packed.shared["estimate"][:rank],
            factors=np.asfortranarray(packed.own["factors"]),
            noise_SHt=np.asfortranarray(packed.own["noise_SHt"]),
            updated=True,
        )

    def mean(self, belief: Reduced) -> Floats:
        return belief.prior_mean + belief.lift @ belief.estimate

    def variance(self, belief: Reduced) -> Floats:
        return np.maximum(self._prior_variance(belief) - row_squares(belief.lift), 0)

    def predict(self, belief: Reduced, model: Model, inputs: Floats | None) -> Reduced:
        self.require_planned(model)
        fine = self._fine
        noise = belief.factors[:, self._initial_rank :]
        with self.team.meter.phase("offline"):
            belief.noise_SHt[...] += fine.combine(noise, fine.observe(noise))
            belief.noise_variance[...] += row_squares(noise)
            return replace(
                belief,
                prior_mean=fine.propagate(belief.prior_mean, inputs),
                factors=fine.advance(belief.factors),
                lift=fine.advance(belief.lift),
                inputs=belief.inputs if inputs is None else inputs,
                updated=False,
            )

    def update(self, belief: Reduced, model: Model, values: Floats) -> tuple[Reduced, Evidence]:
        self.require_planned(model)
        with self.team.meter.phase("offline"):
            gain, lift = self._design(belief, ~np.isnan(values))
            if self._watching:
                prior = self._prior_variance(belief)
                self._watching = not warn_of_lost_digits(self.team, self.layout, prior, prior - row_squares(lift))
        with self.team.meter.phase("online"):
            estimate, evidence = gain.apply(padded(belief.estimate, belief.coarse), values)
        return replace(belief, lift=lift, estimate=estimate[: lift.shape[1]], gain=gain, updated=True), evidence

    def covariance_with_noise(self, belief: Reduced, model: Model, states: Ints, sensors: Ints) -> Floats:
        coarse = cast(Gain, belief.gain).response(self._R[:, sensors])[: belief.lift.shape[1]]
        return self.gathered(states, lambda own: belief.lift[own] @ coarse)

    def extras(self) -> dict[str, Extra]:
        n = self.layout.size
        c = self._fine.coarse
        shapes = Gain.shapes(c, len(self.sensors)) | {"inputs": (self.system.model.input_count,)}
        each = {f"gains/{name}": Extra("each", shape) for name, shape in shapes.items()}
        return each | {"gains/lift": Extra("stored", (n, c)), "gains/prior_mean": Extra("stored", (n,))}

    def extra_values(self, belief: Reduced, name: str) -> Iterator[tuple[int, Array]]:
        name = name.removeprefix("gains/")
        first = int(self.layout.owned[:1].sum())
        if name == "lift":
            yield first * belief.coarse, padded(belief.lift, len(belief.lift), belief.coarse)
        elif name == "prior_mean":
            yield first, belief.prior_mean
        elif self.team.leads:
            yield 0, belief.inputs if name == "inputs" else getattr(belief.gain, name)

    def _prior_variance(self, belief: Reduced) -> Floats:
        """Given no readings."""
        return belief.noise_variance + row_squares(belief.factors[:, : self._initial_rank])

    def _design(self, belief: Reduced, present: Flags) -> tuple[Gain, Floats]:
        """The step's gain, and the lift after it."""
        fine = self._fine
        N = belief.lift
        rank = N.shape[1]
        c = belief.coarse
        m = len(present)
        both = np.ix_(present, present)

        # P Hᵀ for the error's covariance P = S − N Nᵀ, and the innovations' covariance Σ
        initial = belief.factors[:, : self._initial_rank]
        HN = fine.observe(N)
        PHt = (belief.noise_SHt + fine.combine(initial, fine.observe(initial)) - fine.combine(N, HN))[:, present]
        Sigma = fine.observe(PHt)[present] + self._R[both]
        whitening = np.zeros((m, m))
        whitening[both] = _inverse_root(Sigma, row_squares(HN[present]))

        columns = np.empty((len(N), rank + len(Sigma)), order="F")
        columns[:, :rank] = N
        columns[:, rank:] = fine.combine(PHt, whitening[both])
        seen = fine.project(columns)
        coarse, mix = self.team.on_leader(lambda: _visible(seen))
        on_innovations = np.zeros((c, m))
        on_innovations[: len(mix), present] = mix[:, rank:]
        gain = Gain(
            transition=padded(mix[:, :rank], c, c),
            gain=on_innovations,
            prediction=padded(HN, m, c),
            offset=fine.observe(belief.prior_mean),
            whitening=whitening,
            coefficients=padded(fine.in_basis(coarse), c, c),
        )
        return gain, fine.combine(columns, mix)


def _inverse_root(Sigma: Floats, explained: Floats) -> Floats:
    """The inverse Cholesky factor of the innovations' covariance, a difference from which `explained` was taken."""
    if not len(Sigma):
        return Sigma
    root, failed = scipy.linalg.lapack.dpotrf((Sigma + Sigma.T) / 2, lower=True)
    if failed or not np.all(root.diagonal() ** 2 > 1e-11 * (explained + Sigma.diagonal())):
        raise NumericalError(
            'the innovations\' covariance is singular to rounding. Method "reduced" needs sensors with noise of '
            "their own (under a kernel, set observations.nugget), a stable model and a prior that is not vastly "
            "wider than the sensors; otherwise use another method."
        )
    return scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)


def _visible(seen: Floats) -> tuple[Floats, Floats]:
    """U s and Vᵀ of the singular values that count, with signs that do not depend on rounding."""
    U, s, Vt = np.linalg.svd(seen, full_matrices=False)
    rank = int(np.sum(s > _UNSEEN * s.max(initial=0)))
    sign = np.where(np.sqrt(np.arange(2, len(U) + 2)) @ U[:, :rank] < 0, -1, 1)
    return U[:, :rank] * (s[:rank] * sign), Vt[:rank] * sign[:, None]
