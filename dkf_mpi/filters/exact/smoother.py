"""The exact smoother: in adjoint form, and from the first step at which that would lose digits, in information form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.exact.adjoint import Shrunk, Transition, explained_variance, take_in_sensors
from dkf_mpi.filters.exact.digits import RANGE
from dkf_mpi.filters.exact.filter import ROOT, ExactFilter
from dkf_mpi.filters.exact.information import Information
from dkf_mpi.filters.exact.products import times_transpose
from dkf_mpi.filters.exact.root import Root, matrix_root
from dkf_mpi.filters.method import Smoothed
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.steady import SteadyState
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.readings import Readings
from dkf_mpi.parallel.transpose import transposed


@dataclass(frozen=True, kw_only=True, eq=False)
class Hindsight(Belief):
    """Arrays have a row for each owned state. `vectors` has a column for the run, and then one for each twin."""

    shared = ("as_information",)
    as_information: Ints
    #: Λ and λ; or Aᵀ and z, where the run's z is about x less the inputs' share, and a twin's about x − x⁻
    matrix: Floats
    vectors: Floats
    #: to go from the one form to the other: P, and x⁻ less the inputs' share
    covariance: Floats
    centre: Floats


class ExactSmoother(ExactFilter):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._transition = Derived(Transition.of, "dynamics")
        self._settling = SteadyState(self.team)
        #: what the inputs and the forcing have added to the latest prior's mean
        self._drive: Floats = np.zeros(len(self.layout.owned))

    def initial(self) -> Gaussian:
        self._drive = np.zeros(len(self.layout.owned))
        return super().initial()

    def pack_prior(self, prior: Gaussian) -> Packed:
        rows = prior.carried.get(ROOT)
        beside = np.zeros((len(prior.mean), 2)) if rows is None else rows[:, :2]
        vectors = np.column_stack([prior.mean, self._drive, beside])
        own = {"vectors": vectors, "matrix": prior.covariance if rows is None else rows[:, 2:]}
        return Packed(own, {"rooted": np.array([rows is not None], np.int64)})

    def restore_prior(self, read: Callable[[Packed], None], led_by: Model | None) -> Gaussian:
        vectors = np.empty((len(self._P), 4))
        rooted = np.empty(1, np.int64)
        read(Packed({"vectors": vectors, "matrix": self._P}, {"rooted": rooted}))
        self._drive = vectors[:, 1]
        self._root = self._led_by = None
        if rooted[0]:
            self._hold(Root.from_rows(self.team.allgatherv(np.hstack([vectors[:, 2:], self._P]))), self._P)
        self._gather_prior_variance()
        self.steady.forget()
        return self._prior_belief(vectors[:, 0].copy(), None)

    def blank_hindsight(self, twins: int) -> Hindsight:
        return Hindsight(
            as_information=np.zeros(1, np.int64),
            matrix=np.zeros_like(self._P),
            vectors=np.zeros((len(self._P), 1 + twins)),
            covariance=np.zeros_like(self._P),
            centre=np.zeros(len(self._P)),
        )

    def smooth(
        self, prior: Gaussian, model: Model, values: Floats, later: Belief | None, twins: Floats, increments: Floats
    ) -> Smoothed[Gaussian]:
        later = later or self.blank_hindsight(twins.shape[1])
        assert isinstance(later, Hindsight)
        self._watch(model, values, later)
        posterior = prior if self._settling.reached else self.update(prior, model, values)[0]
        if self._rooted is None and not later.as_information[0] and self._adjoint_kept_digits(model, later):
            return self._by_adjoint(prior, model, values, later, twins)
        self._settling.forget()
        return self._by_information(posterior, model, values, later, twins, increments[:, 1:])

    def gain_times(self, innovations: Floats) -> Floats:
        if (update := self._rooted) is None:
            return super().gain_times(innovations)
        prior = Root.centred(update.prior.offset, update.prior.U)
        gained = self.team.on_leader(lambda: self._of_sensors(update.model, innovations).applied(prior)[1])
        return gained[self._own_columns]

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        product = super().covariance_times(belief, columns)
        if not isinstance(belief, Shrunk):
            return product
        return product - super().covariance_times(belief, belief.adjoint @ self.team.allgatherv(product))

    def reading_variance(self, belief: Gaussian, readings: Readings) -> Floats:
        variance = super().reading_variance(belief, readings)
        if readings.pointwise or not isinstance(belief, Shrunk):
            return variance
        PHt = times_transpose(belief.covariance, self._sensors(readings.model).H)
        explained = self.team.allreduce(np.einsum("ij,ij->j", PHt, belief.adjoint @ self.team.allgatherv(PHt)))
        return np.maximum(variance - explained[readings.sensors.owned], 0)

    def covariance_among(self, belief: Gaussian, states: Ints) -> Floats:
        if not isinstance(belief, Shrunk):
            return super().covariance_among(belief, states)
        columns = self.covariance_times(belief, np.equal.outer(self.layout.owned, states).astype(float))
        return self.gathered(states, lambda own: columns[own])

    def _advance(self, belief: Gaussian, model: Model, inputs: Floats | None) -> Floats:
        driven = model.B is not None or model.forcing is not None
        still = np.zeros(len(belief.mean))
        self._drive = self.propagators(model)(still, inputs) if driven else still
        return super()._advance(belief, model, inputs)

    def _diagonal(self, belief: Gaussian) -> Floats:
        return belief.variance if isinstance(belief, Shrunk) else super()._diagonal(belief)

    def _watch(self, model: Model, values: Floats, later: Hindsight) -> None:
        """Λ can settle only while P, the model and the gaps stay the same. Then the last step's gain serves too."""
        changed = model.revision != self._revision or not np.array_equal(self._P, later.covariance)
        if self.team.any(changed):
            self._settling.forget()
        self._settling.see_network(~np.isnan(values))

    def _adjoint_kept_digits(self, model: Model, later: Hindsight) -> bool:
        """Finds Λ and the variances. Only if they are sound does it put Λ and P in `later`."""
        if self._settling.reached:
            return True
        team = self.team
        P = self._P
        transition = self._transition(model)
        adjoint = transition.after(later.matrix, self._adjoint)
        transition.after(transposed(team, adjoint, out=self._spare), adjoint)
        before = self._variances(adjoint)
        self._white_H = self._gain.whitened(self._sensors(model).H.toarray())
        take_in_sensors(team, adjoint, self._white_H, self._gain.W, self._own_columns, self._spare)
        self._variance = self._variances(P) - explained_variance(team, P, adjoint)
        terms = np.square(P, out=self._spare) @ team.allgatherv(before + self._variances(adjoint))
        if team.any(not np.all(self._variances(P) + terms <= RANGE * self._variance)):
            return False
        np.copyto(later.matrix, adjoint)
        np.copyto(later.covariance, P)
        if self._settling.watching:
            self._settling.see_variance(self._variances(adjoint), lambda: self._entries(adjoint))
        return True

    def _by_adjoint(
        self, prior: Gaussian, model: Model, values: Floats, later: Hindsight, twins: Floats
    ) -> Smoothed[Gaussian]:
        gather = self.team.allgatherv
        innovations = np.column_stack([values - self._sensors(model).H @ gather(prior.mean), twins])
        vectors = self._transition(model).after(gather(later.vectors).T.copy()).T
        vectors = vectors + self._white_H.T @ (self._gain.whitened(innovations) - self._gain.W @ vectors)
        corrections = self._P @ vectors
        mean = prior.mean + corrections[:, 0]
        belief = Shrunk(mean=mean, covariance=self._P, adjoint=later.matrix, variance=self._variance, updated=True)
        hindsight = replace(later, vectors=vectors[self._own_columns].copy(), centre=prior.mean - self._drive)
        return Smoothed(belief, hindsight, corrections[:, 1:])

    def _by_information(
        self, posterior: Gaussian, model: Model, values: Floats, later: Hindsight, twins: Floats, increments: Floats
    ) -> Smoothed[Gaussian]:
        team = self.team
        own = self._own_columns
        self._require_room()
        gained = team.allgatherv(increments)
        drive = team.allgatherv(self._drive)
        root = self._posterior_root(posterior)
        ahead = self._information_ahead(later, model)

        def on_leader() -> tuple[Floats, Floats, Information]:
            A, z = ahead()
            centres = np.column_stack([root.offset, np.zeros_like(gained)])
            U, corrections = Information(A, z - A @ centres).applied(root)
            so_far = Information(A, z + A @ np.column_stack([np.zeros(len(gained)), gained]))
            A, z = so_far.joined(self._of_sensors(model, np.column_stack([values, twins])))
            z[:, 0] -= A @ drive
            missing = ((0, A.shape[1] - len(A)), (0, 0))
            return U, corrections, Information(np.pad(A, missing), np.pad(z, missing))

        U, corrections, (A, z) = team.on_leader(on_leader)
        mean = self._hold(Root.centred(root.offset + corrections[:, 0], U), self._S)
        np.copyto(later.matrix, A.T[own])
        hindsight = replace(later, as_information=np.ones(1, np.int64), vectors=np.ascontiguousarray(z[own]))
        return Smoothed(self._posterior_belief(mean), hindsight, (gained + corrections[:, 1:])[own])

    def _posterior_root(self, posterior: Gaussian) -> Root:
        if self._rooted is not None:
            return self._rooted.posterior
        S = self.team.allgatherv(self._S)
        return Root.centred(self.team.allgatherv(posterior.mean), self.team.on_leader(lambda: matrix_root(S)))

    def _information_ahead(self, later: Hindsight, model: Model) -> Callable[[], Information]:
        """Gathers the hindsight, for the first rank to take it back through the model."""
        matrix, vectors = (self.team.allgatherv(part) for part in (later.matrix, later.vectors))
        adjoint = not later.as_information[0]
        P, centre = (self.team.allgatherv(part if adjoint else part[:0]) for part in (later.covariance, later.centre))

        def taken_back() -> Information:
            if adjoint and matrix.any():
                A, z = Information.of_adjoint(P, matrix, vectors)
                z[:, 0] += A @ centre
            else:
                A, z = matrix.T[matrix.any(axis=0)], vectors[matrix.any(axis=0)]
            transition = self._transition(model)
            A = transition.solved(np.ascontiguousarray(A))
            noise = np.vstack([self._noise_root(model) @ A.T, np.eye(len(A))])
            return Information(times_transpose(A, transition.Ft), z).whitened(noise)

        return taken_back

    def _of_sensors(self, model: Model, values: Floats) -> Information:
        """Those that the latest update used, with a column of values for each run."""
        sensors = self._sensors(model)
        update = self._rooted
        used, deviations = (update.used, update.deviations) if update else (self._gain.seen, self._gain.L.diagonal())
        return Information.of_sensors(sensors.H[used].toarray(), sensors.noise(used), deviations, values[used])

    @cached_property
    def _adjoint(self) -> Floats:
        return np.empty_like(self._P)
