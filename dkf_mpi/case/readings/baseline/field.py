"""A baseline's value at the states and the sensors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Floats, Ints, Sparse, compress_columns
from dkf_mpi.case.keys.baseline import BaselineSection
from dkf_mpi.case.readings.baseline.cycles import cycles_of, waves
from dkf_mpi.case.readings.series import Series
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.system import System
from dkf_mpi.models.transform import Transform

SAMPLE = 20_000  # states, which show how far the domain reaches
AS_READ = Transform()


@dataclass(frozen=True)
class Baseline:
    system: System
    cycles: Floats  # each step's time, with a column for each period that counts it
    harmonics: int
    centre: Floats | None  # of a linear trend in space
    #: the functions of time × those of space; a checkpoint keeps them, since more rows would change the fit
    coefficients: Floats
    covariates: Floats | None = None  # a row for each node
    scale: Transform = AS_READ

    @cached_property
    def transform(self) -> Transform:
        """From the readings to the scale of the baseline and the model."""
        R = self.system.model.R
        some = np.arange(R.size)[:: R.size // SAMPLE + 1]
        return replace(self.scale, noise=float(np.median(R.diagonal(some))) if R.size else 0.0)

    def in_units(self, states: Ints, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Those of the readings. The mean includes the baseline. Fields after the first stay on the model's scale."""
        if self.scale == AS_READ:
            return mean, variance
        first = states < self.system.geometry.nodes
        mean = mean.copy()
        variance = variance.copy()
        mean[first], variance[first] = self.transform.of_field(mean[first], variance[first])
        return mean, variance

    def draws_in_units(self, states: Ints, draws: Floats) -> Floats:
        """The same for draws of the field, a row a state."""
        first = states < self.system.geometry.nodes
        draws = draws.copy()
        draws[first] = self.transform.of_field(draws[first], np.zeros(1))[0]
        return draws

    def over(self, section: BaselineSection, values: Series) -> "Baseline":
        """The same fit, at the times of other values."""
        return replace(self, cycles=cycles_of(section, values))

    def weights(self, step: int) -> Floats:
        """Of the functions of space."""
        return self.weights_over(slice(step, step + 1))[0]

    def weights_over(self, steps: slice) -> Floats:
        """A row for each step."""
        return self.in_time(steps) @ self.coefficients

    def on_states(self, states: Ints) -> Floats:
        """The functions of space, a column each."""
        geometry = self.system.geometry
        columns = np.ones((len(states), 1))
        if self.centre is not None and geometry.placed:
            columns = np.hstack([columns, _from_centre(geometry, states, self.centre)])
        if self.covariates is not None:
            columns = np.hstack([columns, self.covariates[states % geometry.nodes]])
        # A wave's velocities have no baseline.
        return columns * (states[:, None] < geometry.nodes)

    def on_sensors(self, sensors: Ints) -> Floats:
        return self.through(self.system.model.H.rows(sensors))

    def through(self, H: Sparse) -> Floats:
        """The functions of space, as these rows read them."""
        rows, states = compress_columns(H)
        return rows @ self.on_states(states)

    def in_time(self, steps: slice) -> Floats:
        return waves(self.cycles[steps], self.harmonics)


def _from_centre(geometry: Geometry, states: Ints, centre: Floats) -> Floats:
    arms = geometry.places(states) - centre
    if geometry.globe:
        arms[:, 0] = (arms[:, 0] + 180) % 360 - 180
        if (grid := geometry.of_nodes.lattice) is not None and grid.rings[0]:  # a slope would end in a cliff
            east = np.radians(arms[:, 0])
            return np.column_stack([np.sin(east), np.cos(east), arms[:, 1]])
    return arms
