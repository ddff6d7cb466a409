"""The exact filter's and smoother's strides. The first rank takes them, in compiled code.

They end before any step that needs the square-root or the information form.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.evidence import Evidences
from dkf_mpi.filters.exact.digits import DIRECT_RANGE, RANGE
from dkf_mpi.filters.exact.filter import ROOT
from dkf_mpi.filters.exact.smoother import ExactSmoother, Hindsight
from dkf_mpi.filters.recursion import Gaussian
from dkf_mpi.filters.stride import Rows, Stride
from dkf_mpi.kernels import dense
from dkf_mpi.models.operators import whole

T = TypeVar("T")

_SMALL = 300  # states or sensors; a larger step hides Python's cost, and gains from more ranks
_WORK = 2e9  # products in one stride, so that a signal is answered within a second
_ENTRIES = 2**20  # of the arrays of one stride


class StridingExact(ExactSmoother):
    #: what the kernels hold, so that a pause lasts from one stride to the next
    _strode_to: Belief | None = None

    def longest_stride(self, belief: Belief | None, priors: bool) -> int:
        n = self.system.states
        m = self.system.sensors
        rooted = isinstance(belief, Gaussian) and ROOT in belief.carried
        if rooted or max(n, m) > _SMALL or (isinstance(belief, Hindsight) and belief.as_information[0]):
            return 0
        return min(int(_WORK / (n + m) ** 3), _ENTRIES // (4 * (n + m) + n * n * priors))

    def stride(self, belief: Gaussian, rows: Rows, priors: bool) -> tuple[Gaussian, Stride]:
        kernel = self._forward
        gather = self.team.allgatherv
        start = None if belief is self._strode_to else (gather(belief.mean), gather(belief.covariance))

        def on_leader() -> tuple[Stride, Floats]:
            if start is not None:
                kernel.start(*start, belief.updated)
            return self._strode(rows, belief.updated, priors), kernel.covariance()

        stride, S = self._on_leader(on_leader)
        self._strode_to = None
        if not len(stride.means):
            return belief, stride
        self._S[...] = S[self._own_columns]
        self._root = self._rooted = self._led_by = None
        self.steady.forget()
        self._strode_to = belief = self._posterior_belief(stride.means[-1, self._own_columns].copy())
        return belief, stride

    def stride_back(self, priors: Packed, values: Floats, later: Belief | None) -> tuple[Floats, Floats, Belief | None]:
        hindsight = later or self.blank_hindsight(0)
        assert isinstance(hindsight, Hindsight)
        gather = self.team.allgatherv
        start = None if hindsight is self._strode_to else (gather(hindsight.vectors[:, 0]), gather(hindsight.matrix))
        first = np.flatnonzero(priors.shared["rooted"][:, 0]).max(initial=-1) + 1
        vectors, matrices = (self._on_all_states(priors.own[name][first:]) for name in ("vectors", "matrix"))

        def on_leader() -> tuple[Floats, Floats, Floats]:
            if start is not None:
                self._backward.start(*start)
            states = np.empty((2, len(vectors), self.system.states))
            count = self._backward.run(np.ascontiguousarray(values[first:]), vectors[..., 0].copy(), matrices, states)
            return states[:, len(vectors) - count :], *self._backward.hindsight()

        (means, variances), force, adjoint = self._on_leader(on_leader)
        self._strode_to = None
        if not len(means):
            return means, variances, later
        own = self._own_columns
        mean, drive = vectors[-len(means), own, :2].T
        covariance = matrices[-len(means), own].copy()
        self._settling.forget()
        self._strode_to = replace(
            hindsight, matrix=adjoint[own], vectors=force[own, None], covariance=covariance, centre=mean - drive
        )
        return means, variances, self._strode_to

    def _strode(self, rows: Rows, updated: bool, priors: bool) -> Stride:
        """Not collective."""
        n = self.system.states
        values = np.array(rows.values, order="C")
        steps = len(values)
        drives = self._drives(rows.inputs, steps)
        drives[:1] *= updated
        states = np.empty((2, steps, n))
        readings = np.empty((2, *values.shape))
        evidence = np.empty((3, steps))
        means = np.empty((steps * priors, n))
        matrices = np.empty((steps * priors, n, n))
        done = self._forward.run(values, rows.gates, drives, states, readings, evidence, means, matrices)
        mean, variance = states[:, :done]
        predicted, spread = readings[:, :done]
        stride = Stride(Evidences(*evidence[:, :done]), mean, variance, values[:done], predicted, spread)
        if not priors:
            return stride
        vectors = np.zeros((done, n, 4))
        vectors[..., 0] = means[:done]
        vectors[: len(drives), :, 1] = drives[:done]
        packed = Packed({"vectors": vectors, "matrix": matrices[:done]}, {"rooted": np.zeros((done, 1), np.int64)})
        return stride._replace(priors=packed, increments=stride.means - means[:done])

    def _drives(self, inputs: Floats | None, steps: int) -> Floats:
        """What the inputs and the forcing add to each step's mean; no rows if there are none."""
        model = self.system.model
        drives = np.zeros((steps * (model.B is not None or model.forcing is not None), self.system.states))
        if model.B is not None and inputs is not None:
            drives += (whole(model.B) @ inputs.T).T
        if model.forcing is not None:
            drives += model.forcing(np.arange(self.system.states))
        return self._solved(drives)

    def _solved(self, rows: Floats) -> Floats:
        """With E⁻¹ applied to each."""
        rows = np.array(rows, order="C")
        if (E := self._dynamics(self.system.model).E) is not None:
            E.solve(rows)
        return rows

    @cached_property
    def _forward(self) -> dense.SmallFilter:
        """Collective."""
        model = self.system.model
        Q = self._solved(self._solved(self.team.allgatherv(self._dynamics(model).Q)).T)
        widest = self._digits(model).widest
        return dense.SmallFilter(self._step_matrix(), (Q + Q.T) / 2, widest, self._new_gain(whitens_H=False))

    @cached_property
    def _backward(self) -> dense.SmallSmoother:
        return dense.SmallSmoother(self._step_matrix(), self._new_gain(whitens_H=True))

    def _step_matrix(self) -> Floats:
        return self._solved(self._dynamics(self.system.model).F.toarray().T).T

    def _new_gain(self, whitens_H: bool) -> dense.Gain:
        sensors = self._sensors(self.system.model)
        return dense.Gain(sensors.H.toarray(), sensors.noise(self.sensors), RANGE, DIRECT_RANGE, whitens_H)

    def _on_all_states(self, own: Floats) -> Floats:
        """From steps × owned states × anything."""
        if self.team.size == 1:
            return own
        return np.ascontiguousarray(self.team.allgatherv(own.swapaxes(0, 1)).swapaxes(0, 1))

    def _on_leader(self, task: Callable[[], T]) -> T:
        """A broadcast to itself would copy the arrays twice."""
        return task() if self.team.size == 1 else self.team.on_leader(task)
