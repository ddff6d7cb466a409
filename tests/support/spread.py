"""Runs in which everything counts as large, so that tiny cases are read in parts and spread over the ranks."""

from contextlib import contextmanager
from unittest.mock import patch

from dkf_mpi import run


@contextmanager
def all_large():
    with (
        patch("dkf_mpi.parallel.indexed.SMALL", 0),
        patch("dkf_mpi.decomposition.hops._ONE_BOX", 100),
        patch("dkf_mpi.decomposition.hops._BOX", 40),
        patch("dkf_mpi.models.solving._FACTORED_BY_EACH_UP_TO", 0),
    ):
        yield


def spread_run(case, *arguments, **keywords):
    with all_large():
        return run(case, *arguments, **keywords)
