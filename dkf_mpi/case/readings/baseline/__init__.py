"""A mean or some cycles that are taken out of the readings, perhaps on another scale, and put back into the estimate.

It is a field on the states, fitted by least squares to the readings that the filter hears, as far as their
places and dates support it.
"""

from dkf_mpi.case.readings.baseline.cycles import YEAR, waves
from dkf_mpi.case.readings.baseline.field import Baseline
from dkf_mpi.case.readings.baseline.terms import fit_baseline, read_covariates

__all__ = ["YEAR", "Baseline", "fit_baseline", "read_covariates", "waves"]
