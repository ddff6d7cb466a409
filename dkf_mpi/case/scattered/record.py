"""All the readings of a case, sorted by step and cell, and the system that reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, pieces
from dkf_mpi.case.keys.schema import Observations
from dkf_mpi.case.readings.series import BLOCK
from dkf_mpi.case.scattered.batch import Batch
from dkf_mpi.case.scattered.files import Origin
from dkf_mpi.errors import InputError
from dkf_mpi.models.cells import Cells, SeatNoise
from dkf_mpi.models.geometry import Points
from dkf_mpi.models.model import Model
from dkf_mpi.models.system import System
from dkf_mpi.parallel.spool import Spool


@dataclass(frozen=True)
class Outline:
    """What every rank knows of the readings. Its size depends on the cells and steps alone."""

    origin: Origin
    cells: Cells
    #: where each step's readings start, and then their number; the same among the withheld ones
    starts: Ints
    withheld_starts: Ints
    #: for each step, a checksum of all but the values
    arrangements: Array
    #: a usual one among the readings' own, if all have one
    own_variance: float | None
    deciles: Floats  # the first and last, of the values


@dataclass(frozen=True)
class Scattered:
    """Nothing here is collective."""

    outline: Outline
    spool: Spool
    #: points that span the readings' places
    extent: Points
    width = 1  # as `Blocks`

    @property
    def name(self) -> str:
        return self.outline.origin.name

    @property
    def steps(self) -> int:
        return len(self.outline.starts) - 1

    def sizes(self, steps: int) -> dict[str, int]:
        """For a summary of so many steps."""
        starts = self.outline.starts[: steps + 1]
        return {"sensors": int(np.diff(starts).max(initial=0)), "readings": int(starts[-1])}

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """All values as one column."""
        return ((part, self.spool.view(part)["value"][:, None]) for part in pieces(int(self.outline.starts[-1]), BLOCK))

    def place(self, row: int, column: int = 0) -> str:
        step = np.searchsorted(self.outline.starts, row, "right") - 1
        return f"step {step}, {self.outline.origin.shown(self.spool.view(slice(row, row + 1))['row'][0])}"

    def batch(self, step: int, variance: float) -> Batch:
        """It is empty after the last step."""
        first, last = self.outline.starts[np.minimum([step, step + 1], self.steps)]
        return Batch(self.outline.cells, self.spool.view(slice(first, last)), variance)

    def read_by(self, system: System, section: Observations) -> System:
        """A system without sensors, with the seats as its own. Readings that stay as they are let a filter pause."""
        cells = self.outline.cells
        given = section.variance if isinstance(section.variance, int | float) else None
        variance = self.outline.own_variance or given
        if variance is None or not 0 < variance < np.inf:
            raise InputError(f"observations.variance: {given} cannot serve the readings of {self.name}. Raise it.")
        R = SeatNoise(cells, float(variance))

        def model_at(step: int) -> Model:
            model = system.model_at(step)
            arrangement = int(self.outline.arrangements[step]) if step < self.steps else None
            revision = model.revision._replace(sensors=arrangement)
            return replace(model, H=self.batch(step, variance), R=R, revision=revision)

        structure = replace(system.structure, readout=cells, changes=True)
        return System(structure, model_at(0), system.initial, model_at, self.steps)


def batch_of(model: Model) -> Batch:
    assert isinstance(model.H, Batch)
    return model.H
