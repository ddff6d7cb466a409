"""What the launcher says about this process, read from the environment. MPI is not needed for it."""

import os
import socket
from typing import TYPE_CHECKING

from dkf_mpi.errors import InputError

if TYPE_CHECKING:
    from dkf_mpi.parallel.team import Team

#: The innermost launcher comes first: mpiexec inside a SLURM job has SLURM's variables too.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched_as() -> tuple[int, int]:
    """The number of tasks, and which of them this is."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def unlaunched_environment() -> dict[str, str]:
    """For a child process, which must not take itself for one of this job's ranks."""
    ours = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "MPI_LOCAL", "DKF_TERMINAL")
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)}


def require_sound_launch(team: "Team") -> None:
    tasks = launched_as()[0]
    if tasks > 1 and team.size == 1 and not os.environ.get("DKF_INDEPENDENT_TASKS"):
        from mpi4py import MPI

        vendor = MPI.get_vendor()[0]
        interface = "pmix" if vendor == "Open MPI" else "pmi2"
        raise InputError(
            f"the launcher started {tasks} tasks, but MPI says that each is alone, so they would all do the same "
            f"work. mpi4py has loaded {vendor}: use its mpiexec, or srun --mpi={interface} (SRUN_MPI in "
            "slurm/site.sh). If the tasks are meant to be separate runs, set DKF_INDEPENDENT_TASKS=1."
        )
