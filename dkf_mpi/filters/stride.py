"""A stride is many steps in one call, for a problem so small that Python's cost would outweigh a step's own.

The model stays the same over it. Arrays have a row for each step, cover all states or all sensors, and are the same
on every rank.
"""

from typing import NamedTuple

from dkf_mpi.arrays import Floats
from dkf_mpi.filters.belief import Packed
from dkf_mpi.filters.evidence import Evidences


class Rows(NamedTuple):
    """What goes into a stride."""

    values: Floats  # NaN in a gap
    gates: Floats  # in standard deviations of the innovation; infinite for none
    inputs: Floats | None  # that lead to each step


class Stride(NamedTuple):
    """The steps that were taken, which may be fewer than the rows, or none."""

    evidence: Evidences
    means: Floats
    variances: Floats
    used: Floats  # the values that passed the gate
    predicted: Floats  # H x before the update
    innovation_variances: Floats
    #: if they were asked for: what `pack_prior` would give on one rank, and what the updates added to the means
    priors: Packed | None = None
    increments: Floats | None = None
