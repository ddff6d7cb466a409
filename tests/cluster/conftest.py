"""Tests on two SLURM nodes, with whichever MPI this environment has. .ci/site runs them."""

import pytest
from mpi4py import MPI
from support import slurm as local


@pytest.fixture(scope="session")
def slurm():
    with local.cluster(nodes=("n1", "n2"), cpus=1) as cluster:
        cluster.environment["SRUN_MPI"] = "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"
        cluster.environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
        yield cluster
