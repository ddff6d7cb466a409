"""A run's strides: where they must end, and what they leave in the result."""

import numpy as np

from dkf_mpi.arrays import Array, Floats
from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.quality import Status
from dkf_mpi.loop.backward import Smoother
from dkf_mpi.loop.estimates import Estimates
from dkf_mpi.loop.screen import Screen
from dkf_mpi.loop.steps import Stepper, Strode, until_checkpoint
from dkf_mpi.store.recorder import Recorder


class Strides:
    """Everything here is collective."""

    def __init__(
        self, case: Case, stepper: Stepper, recorder: Recorder, estimates: Estimates, smoother: Smoother | None
    ) -> None:
        self._output = case.settings.output
        self._stepper = stepper
        self._team = stepper.method.team
        self._recorder = recorder
        self._estimates = estimates
        self._smoother = smoother
        contents = recorder.contents
        summarised = contents.stored[: None if contents.summaries else 0]
        #: the steps whose whole belief is needed
        self._ends = np.union1d(np.append(contents.covariance_stored, summarised), [contents.steps - 1])

    def take(self, first: int) -> int:
        """Returns the number of steps, which is 0 if the first must be taken by itself.

        What needs the last step's belief is still to be recorded.
        """
        if self._output.samples or not self._stepper.can_stride:
            return 0
        stop = int(self._ends[np.searchsorted(self._ends, first)]) + 1
        stop = min(stop, first + until_checkpoint(self._output.checkpoint_every, first))
        strode = self._stepper.stride(first, stop, priors=self._smoother is not None)
        if strode is None:
            return 0
        with self._team.meter.phase("score"):
            for name, values in self._series(strode).items():
                self._recorder.series[name][first : first + strode.steps] = values
        with self._team.meter.phase("output"):
            self._record(first, strode)
        return strode.steps

    @property
    def _screen(self) -> Screen:
        assert isinstance(self._stepper.screen, Screen)
        return self._stepper.screen

    def _series(self, strode: Strode) -> dict[str, Floats]:
        stride, truths = strode
        evidence = stride.evidence
        series = {
            "loglikelihood": evidence.loglikelihood,
            "observed": evidence.values,
            "chi_square": evidence.chi_square,
        }
        if self._screen.gate:
            rejected = self._screen.tables()["status"] == Status.REJECTED
            series["rejected"] = self._team.allreduce(rejected.sum(axis=1, dtype=float))
        if truths is not None:
            series["rmse"] = np.sqrt(np.mean((stride.means - truths) ** 2, axis=1))
            series["spread"] = np.sqrt(stride.variances.mean(axis=1))
        return series

    def _record(self, first: int, strode: Strode) -> None:
        stride, truths = strode
        fields = {"mean": stride.means, "variance": stride.variances}
        self._estimates.record_rows("", first, fields if truths is None else fields | {"truth": truths})
        runs: dict[str, tuple[int, Array]] = {
            name: (0, table.ravel()) for name, table in self._screen.whole_tables().items() if table.size
        }
        self._recorder.record_runs(first, runs)
        if self._smoother is not None:
            self._smoother.after_stride(first, stride)
