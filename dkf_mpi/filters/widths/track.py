"""A method on a sample, stepped forwards, and then back over its last rows."""

import pickle
import weakref
from collections import deque
from collections.abc import Iterator
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.method import Method

_SMOOTHED_ROWS = 5  # an exact step backwards costs the cube of the states
_REGIONS_EVERY = 4  # steps, since windows factor again for them


class Estimate(NamedTuple):
    """With a row for each named field, since each is judged in its own units."""

    mean: Floats
    variance: Floats
    #: the variances of some wide sums, if they were asked for at this step
    regions: Floats

    @property
    def level(self) -> Floats:
        """Each field's mean variance."""
        return np.maximum(self.variance.mean(axis=1), 1e-300)


class _Aside:
    """A prior on disk, since a few of the exact filter's would outweigh a whole run."""

    def __init__(self, packed: Packed) -> None:
        self._file = TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        pickle.dump(packed, self._file, pickle.HIGHEST_PROTOCOL)

    def read(self, target: Packed) -> None:
        self._file.seek(0)
        source = pickle.load(self._file)
        arrays = source.own | source.shared
        for name, array in (target.own | target.shared).items():
            array[...] = arrays[name]


class _Step(NamedTuple):
    number: int
    prior: _Aside
    values: Floats
    increment: Floats


class Track:
    """Its estimates are in the order of the states."""

    def __init__(self, method: Method[Any], smooths: bool, summarises: bool) -> None:
        self._method = method
        self._order = np.argsort(method.layout.owned).reshape(method.system.geometry.layers, -1)
        self._step = 0
        self._past: deque[_Step] | None = deque(maxlen=_SMOOTHED_ROWS) if smooths else None
        #: the whole of each field, and its first half
        regions = [states[:stop] for states in self._order for stop in (None, (len(states) + 1) // 2)]
        self._regions = np.zeros((self._order.size, len(regions) * summarises))
        for column, states in zip(self._regions.T, regions, strict=False):
            column[states] = 1
        self.belief = method.initial()

    def take(self, row: Floats) -> Estimate:
        method = self._method
        if self._step:
            self.belief = method.predict(self.belief, method.system.model_at(self._step - 1), None)
        prior = None if self._past is None else _Aside(method.pack_prior(self.belief))
        predicted = method.mean(self.belief).copy()
        values = row[method.sensors]
        self.belief, _ = method.update(self.belief, method.system.model_at(self._step), values)
        if self._past is not None and prior is not None:
            self._past.append(_Step(self._step, prior, values, method.mean(self.belief) - predicted))
        self._step += 1
        return self._estimate(self.belief, self._step - 1)

    def go_back(self) -> Iterator[Estimate]:
        """The smoothed estimates of the rows before the last, from the latest to the earliest."""
        method = self._method
        self.belief = self.belief.copy()
        no_twins = np.zeros((len(method.sensors), 0))
        later = None
        for step in reversed(self._past or ()):
            led_by = method.system.model_at(step.number - 1) if step.number else None
            prior = method.restore_prior(step.prior.read, led_by)
            model = method.system.model_at(step.number)
            smoothed = method.smooth(prior, model, step.values, later, no_twins, step.increment[:, None])
            if later is not None:
                yield self._estimate(smoothed.belief, step.number)
            later = smoothed.hindsight

    def _estimate(self, belief: Belief, step: int) -> Estimate:
        method = self._method
        regions = np.zeros(0)
        if self._regions.size and step % _REGIONS_EVERY == 0:
            regions = np.sum(self._regions * method.covariance_times(belief, self._regions), axis=0)
        return Estimate(method.mean(belief)[self._order], method.variance(belief)[self._order], regions)
