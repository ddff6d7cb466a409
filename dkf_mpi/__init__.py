"""Kalman filtering for fields too large for a dense covariance, under MPI."""

from typing import TYPE_CHECKING, Any

from dkf_mpi.errors import DkfError, InputError, NumericalError, StorageError
from dkf_mpi.parallel import leaving as _leaving
from dkf_mpi.version import __version__

if TYPE_CHECKING:
    from dkf_mpi.api import Estimate, Filter, OnlineFilter, Result, open_result, run

__all__ = [
    "DkfError",
    "Estimate",
    "Filter",
    "InputError",
    "NumericalError",
    "OnlineFilter",
    "Result",
    "StorageError",
    "__version__",
    "open_result",
    "run",
]

_leaving.watch_exit_if_launched()


def __getattr__(name: str) -> Any:
    """Importing the package must not start MPI: `--help` runs on login nodes that forbid it."""
    if name not in __all__:
        raise AttributeError(f"module 'dkf_mpi' has no attribute {name!r}")
    from dkf_mpi import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
