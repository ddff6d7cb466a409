"""Tells someone who runs on one rank how to use the other cores, if that would pay."""

import os
import time
from collections.abc import Callable

import psutil

from dkf_mpi.cli.common import say
from dkf_mpi.parallel.team import Team, usable_cores

# In seconds of processor time.
_SAMPLE = 1.0
_LEAST_RUN = 4.0  # starting ranks takes a second or two
_LEAST_STEP = 0.005  # below it, ranks would mostly wait for each other
_THREADED = 1.3  # cores in use; above it, BLAS has found the others


class IdleCores:
    """It judges the run once, by its first steps."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._cores = min(len(usable_cores()), psutil.cpu_count(logical=False) or 1)
        self._decided = team.size > 1 or self._cores == 1 or "DKF_INDEPENDENT_TASKS" in os.environ
        self._start: tuple[int, float, float] | None = None

    def watching(self, progress: Callable[[int, int], None]) -> Callable[[int, int], None]:
        def both(done: int, total: int) -> None:
            if not self._decided:
                self._look(done, total)
            progress(done, total)

        return both

    def _look(self, done: int, total: int) -> None:
        self._start = self._start or (done, time.process_time(), time.monotonic())
        first, worked_before, began = self._start
        worked = time.process_time() - worked_before
        if done == first or worked < _SAMPLE:
            return
        self._decided = True
        step = worked / (done - first)
        threaded = worked > _THREADED * (time.monotonic() - began)
        if step >= _LEAST_STEP and step * (total - first) >= _LEAST_RUN and not threaded:
            cores = self._cores
            start = f"mpiexec -n {cores} dkf-mpi run, or launch/dkf -n {cores} run"
            say(self._team, f"this run uses one of {cores} cores; to use all, start it with {start}")
