"""The exact filter: in covariance form, and in square-root form for as long as that one would lose digits.

The first rank does the square-root form's work. P and S are filled in from the root, for all that reads them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints, listing
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.belief import Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.exact.covariance_form import CovarianceForm
from dkf_mpi.filters.exact.digits import RANGE
from dkf_mpi.filters.exact.reflections import ROUNDING, lengths
from dkf_mpi.filters.exact.root import Root, covariance_root, matrix_root
from dkf_mpi.filters.plan import Plan
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.models.model import Derived, Model
from dkf_mpi.models.readings import Readings
from dkf_mpi.models.sensors import noise_remedy
from dkf_mpi.parallel.resources import require_memory

ROOT = "square_root"  # its name among what a belief carries
_RETURN = RANGE / 10  # so that the forms do not take turns
_TRUSTED = 1e15  # times its floor; the rounding of a larger deviation can pass for a reading of it


class RootedUpdate(NamedTuple):
    prior: Root
    posterior: Root
    model: Model
    used: Ints  # the sensors that said something new
    deviations: Floats  # of their innovations


class ExactFilter(CovarianceForm):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        #: the latest belief, while it is in square-root form
        self._root: Root | None = None
        #: the model that led from S to P, if one did
        self._led_by: Model | None = None
        #: the latest update, if that was in square-root form
        self._rooted: RootedUpdate | None = None
        self._noise_root = Derived(lambda model: covariance_root(model.Q), "Q")
        self._prior_variance: Floats = np.empty(0)  # of all states
        self._warned = False

    def initial(self) -> Gaussian:
        self._root = self._led_by = None
        belief = super().initial()
        model = self.system.model
        if not self._too_wide(model):
            return belief
        self._require_room()
        start = self.system.initial
        floors = self._digits(model).deviations

        def root() -> Root:
            U = covariance_root(start.covariance)
            return Root.centred(np.array(start.mean, float), U).compressed(np.zeros_like(U), floors)

        self._hold(self.team.on_leader(root), self._P)
        return self._prior_belief(belief.mean, None)

    def restore(self, read: Callable[[Packed], None]) -> Gaussian:
        self._root = None
        rows = np.full((len(self.layout.owned), self.system.states + 2), np.nan)
        belief = super().restore(
            lambda packed: read(Packed(packed.own | {ROOT: rows}, packed.shared, (*packed.optional, ROOT)))
        )
        return belief if self.team.any(np.isnan(rows).any()) else replace(belief, carried={ROOT: rows})

    def reading_variance(self, belief: Gaussian, readings: Readings) -> Floats:
        if ROOT not in belief.carried or readings.pointwise:
            return super().reading_variance(belief, readings)
        return lengths(readings.of(belief.carried[ROOT])[:, 2:].T) ** 2

    def covariance_times(self, belief: Gaussian, columns: Floats) -> Floats:
        if ROOT not in belief.carried:
            return super().covariance_times(belief, columns)
        sources = belief.carried[ROOT][:, 2:]
        return sources @ self.team.allreduce(sources.T @ columns)

    def _advance(self, belief: Gaussian, model: Model, inputs: Floats | None) -> Floats:
        if self._root is None:
            mean = super()._advance(belief, model, inputs)
            self._led_by = model
            if self.steady.reached or not self._too_wide(model):
                return mean
            root = self._rooted_prior(mean, model)
        else:
            offset = self.propagators(model)(self._root.offset[self._own_columns], inputs)
            root = self._predicted(self._root, offset, model)
        return self._hold(root, self._P)

    def _assimilate(self, prior: Gaussian, model: Model, values: Floats, steady: bool) -> tuple[Floats, Evidence]:
        with self.team.meter.phase("update"):
            seen = np.flatnonzero(~np.isnan(values))
            self._rooted = None
            if self._root is None and (steady or self._update_covariance(model, seen, self._prior_variance)):
                return self._corrected(prior, model, values)
            # The pause could not see a small variance change beneath a large one.
            self.steady.forget()
            return self._update_root(self._root or self._rooted_prior(prior.mean, model), model, seen, values)

    def _update_root(self, prior: Root, model: Model, seen: Ints, values: Floats) -> tuple[Floats, Evidence]:
        sensors = self._sensors(model)
        floors = self._digits(model).deviations
        if len(seen):
            self._warn_if_vast(lengths(prior.U), floors)
        root, innovations = self.team.on_leader(
            lambda: prior.updated(sensors.H[seen], sensors.noise(seen), values[seen], floors)
        )
        used, deviations, white, contradicting = innovations
        if len(contradicting):
            raise NumericalError(
                f"sensors {listing(seen[contradicting])} have no noise of their own, yet contradict what is "
                f"known exactly. {noise_remedy(model.R, seen[contradicting])}"
            )
        self._rooted = RootedUpdate(prior, root, model, seen[used], deviations)
        mean = self._hold(root, self._S)
        digits = self._digits(model)
        before, after = (lengths(each.U) ** 2 for each in (prior, root))
        if not self.team.any(
            digits.too_wide(before, _RETURN)
            or len(used) < len(seen)
            or digits.too_sharp(seen[used], deviations**2, before, after, _RETURN)
        ):
            self._root = None
        return mean, Evidence(len(used), 2 * np.log(deviations).sum(), float(white @ white))

    def _rooted_prior(self, mean: Floats, model: Model) -> Root:
        """P may have lost digits already, so the prediction is made again from S."""
        self._require_room()
        covariance = self.team.allgatherv(self._P if self._led_by is None else self._S)
        U = self.team.on_leader(lambda: matrix_root(covariance))
        root = Root.centred(self.team.allgatherv(mean), U)
        return root if self._led_by is None else self._predicted(root, mean, self._led_by)

    def _predicted(self, root: Root, own_offset: Floats, model: Model) -> Root:
        """The offset has been advanced already."""
        dynamics = self._dynamics(model)
        offset = self.team.allgatherv(own_offset)
        floors = self._digits(model).deviations

        def predicted() -> Root:
            noise = self._noise_root(model)
            U = np.ascontiguousarray(np.vstack([(dynamics.F @ root.U.T).T, noise]))
            rounding = np.zeros_like(U)
            if dynamics.E is None:
                rounding[: len(root.U)] = ROUNDING * (abs(dynamics.F) @ np.abs(root.U).T).T
            else:
                dynamics.E.solve(U)
            _require_finite(lengths(U) ** 2)
            return Root(offset, U, np.pad(root.weights, (0, len(noise)))).compressed(rounding, floors)

        return self.team.on_leader(predicted)

    def _hold(self, root: Root, covariance: Floats) -> Floats:
        """Fills in the root's covariance, and returns its mean."""
        self._root = root
        np.matmul(root.U[:, self._own_columns].T, root.U, out=covariance)
        return root.mean[self._own_columns]

    def _too_wide(self, model: Model) -> bool:
        self._gather_prior_variance()
        return self._digits(model).too_wide(self._prior_variance)

    def _gather_prior_variance(self) -> None:
        self._prior_variance = self.team.allgatherv(self._variances(self._P))
        _require_finite(self._prior_variance)

    def _warn_if_vast(self, deviations: Floats, floors: Floats) -> None:
        vast = np.flatnonzero((deviations > _TRUSTED * floors) & (floors > 0))
        if len(vast) and not self._warned:
            self._warned = True
            self.team.warn(
                f"states {listing(vast)} have over 1e30 times the variance that the sensors resolve, from a vague "
                "prior or a long gap. If no sensor ever sees some combination of them, its variance may come out too "
                "small. Lower the variance under [initial], or damp the model."
            )

    def _require_room(self) -> None:
        n = self.system.states
        size = (n + self.system.sensors) ** 2
        require_memory(
            self.team,
            8.0 * (6 * self._P.size + 3 * n * n + 12 * size * self.team.leads),
            "the square-root form, which a vague prior, a sharp sensor or a long gap calls for here,",
            "Lower the variance under [initial], or raise that under [observations].",
        )

    def _carried(self, updated: bool) -> dict[str, Floats]:
        return {} if self._root is None else {ROOT: self._root.rows(self._own_columns)}

    def _adopt(self, belief: Gaussian) -> None:
        self._root = self._led_by = None
        super()._adopt(belief)
        if ROOT in belief.carried:
            self._root = Root.from_rows(self.team.allgatherv(belief.carried[ROOT]))
        if not belief.updated:
            self._gather_prior_variance()

    def _posterior_as_prior(self) -> None:
        super()._posterior_as_prior()
        self._led_by = None
        self._gather_prior_variance()


def _require_finite(variance: Floats) -> None:
    if not np.isfinite(variance).all():
        raise NumericalError(
            "the covariance has overflowed. Check the model for unstable states that no sensor sees, "
            "or that a long gap in the readings leaves unseen."
        )
