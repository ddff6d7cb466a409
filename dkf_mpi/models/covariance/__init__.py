"""The spellings of a covariance, behind one interface."""

from dkf_mpi.models.covariance.base import Covariance, Diagonal
from dkf_mpi.models.covariance.blocks import equal_sized, inverse_root, stacked_blocks
from dkf_mpi.models.covariance.derived import PINNED_VARIANCE, Factored, Loaded, Pinned
from dkf_mpi.models.covariance.explicit import Explicit
from dkf_mpi.models.covariance.kernel import Kernel

__all__ = [
    "PINNED_VARIANCE",
    "Covariance",
    "Diagonal",
    "Explicit",
    "Factored",
    "Kernel",
    "Loaded",
    "Pinned",
    "equal_sized",
    "inverse_root",
    "stacked_blocks",
]
