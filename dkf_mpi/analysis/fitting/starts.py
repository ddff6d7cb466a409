"""Starting values that the data suggest, in place of guesses that are far off."""

import numpy as np

from dkf_mpi.analysis.fitting.likelihood import Likelihood
from dkf_mpi.analysis.fitting.objective import Objective, Space
from dkf_mpi.arrays import Floats
from dkf_mpi.models.geometry import Geometry

_SAMPLE = 1000  # nodes
_LONGEST = 10.0  # times the domain's extent


def informed_start(likelihood: Likelihood, space: Space, start: Floats, geometry: Geometry) -> Floats:
    """Collective. Scales the variances together until the innovations fit them, and tries a length that is beyond the
    domain, or below its resolution, at a tenth of the domain. Each change is kept if it gains."""
    objective = Objective(likelihood, space, start)
    if space.variances.any() and likelihood.innovation_ratio > 0:
        objective(objective.within(start + np.log(likelihood.innovation_ratio) * space.variances))
    lengths = [(axis, each) for axis, each in enumerate(likelihood.parameters) if each.key.endswith(".length")]
    if lengths:
        points = geometry.points(np.arange(0, geometry.nodes, geometry.nodes // _SAMPLE + 1))
        extent = float(np.linalg.norm(np.ptp(points, axis=0)))
        for axis, length in lengths:
            if extent and not extent / geometry.nodes < length.start < _LONGEST * extent:
                objective(
                    objective.within(np.where(objective.axes[axis], length.position(extent / 10), objective.best))
                )
    return objective.best
