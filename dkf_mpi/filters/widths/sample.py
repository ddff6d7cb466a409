"""A twin experiment on an excerpt of a case, on one rank, against which widths are tried."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.case.keys.schema import FilterSection, Twin
from dkf_mpi.case.load import Case
from dkf_mpi.errors import NumericalError
from dkf_mpi.feeds import TwinFeed
from dkf_mpi.filters.banded.plan import BandedPlan
from dkf_mpi.filters.base import Filter
from dkf_mpi.filters.exact import ExactPlan
from dkf_mpi.filters.tiled.plan import TiledPlan
from dkf_mpi.models.system import System
from dkf_mpi.parallel.team import Team


class Accuracy(NamedTuple):
    excess: float
    calibration: float  # the relative error of the mean variance
    single_state: float  # the largest relative error of any state's variance


class Sample:
    """`present` is steps × sensors. `patch` replaces the tiled filter's, so that a small excerpt has several."""

    def __init__(self, case: Case, system: System, present: Flags, centre: int, patch: int | None) -> None:
        settings = case.settings.model_copy(update={"twin": Twin()})
        self.case = replace(case, system=system, settings=settings, values=None, inputs=None)
        self.team = Team.alone()
        self.centre = centre
        self._present = present
        self._patch = patch

    @property
    def exact_covariance(self) -> Floats:
        return self._exact[0].snapshot()["covariance"]

    def adapted(self, settings: FilterSection) -> FilterSection:
        keys: dict[str, Any] = {"ordering": "given", "inversion": "schur", "fusion": "direct"}
        if self._patch is not None:
            keys["patch"] = max(min(self._patch, settings.patch or self._patch), settings.tile or 1)
        return settings.model_copy(update=keys)

    def accuracy(self, settings: FilterSection) -> Accuracy:
        """Over the later steps, since errors build up."""
        _, rows, (mean, variance) = self._exact
        plan = (BandedPlan if settings.method == "banded" else TiledPlan)(self.team, self.case, self.adapted(settings))
        try:
            found_mean, found_variance = _filtered(plan.build(), rows)
        except NumericalError:
            return Accuracy(np.inf, np.inf, np.inf)
        excess = np.mean((found_mean - mean) ** 2) / variance.mean()
        single = np.abs(found_variance - variance) / np.maximum(variance, 1e-12 * variance.max())
        return Accuracy(float(excess), float(abs(found_variance.mean() / variance.mean() - 1)), float(single.max()))

    @cached_property
    def _exact(self) -> tuple[Filter, Floats, tuple[Floats, Floats]]:
        exact = ExactPlan(self.team, self.case, FilterSection()).build()
        twin = TwinFeed(self.team, self.case, exact.layout, exact.sensors, exact.propagate)
        rows = np.where(self._present, [twin.observe(step, None) for step in range(len(self._present))], np.nan)
        return exact, rows, _filtered(exact, rows)


def _filtered(estimator: Filter, rows: Floats) -> tuple[Floats, Floats]:
    order = np.argsort(estimator.layout.owned)
    means = []
    variances = []
    for step, row in enumerate(rows):
        if step:
            estimator.predict(None)
        estimator.update(row[estimator.sensors])
        means.append(estimator.mean[order])
        variances.append(estimator.variance[order])
    return np.array(means[len(rows) // 3 :]), np.array(variances[len(rows) // 3 :])
