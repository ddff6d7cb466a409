"""A rank's share of its node's cores and memory."""

import math
import os
import resource
import sys
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

from dkf_mpi.errors import InputError
from dkf_mpi.parallel.team import Team, usable_cores

_USABLE = 0.9  # share of a node's memory
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "OMP_NUM_THREADS")


class CoreShare:
    """This rank's share of the cores that it may use. Making one is collective."""

    def __init__(self, team: Team) -> None:
        mine = usable_cores()
        share = max(1, len(mine) // sum(bool(mine & cores) for cores in team.allgather_on_node(mine)))
        for name in _THREAD_VARIABLES:
            asked = os.environ.get(name, "")
            if asked.isdigit() and int(asked) > share:
                team.warn(f"{name}={asked} exceeds a rank's share of the cores; BLAS threads are held to {share}")
                break
        self.threads = min([share, *(library["num_threads"] for library in _blas().info())])

    def held(self) -> AbstractContextManager[object]:
        return blas_threads(self.threads)


def blas_threads(count: int) -> AbstractContextManager[object]:
    return _blas().limit(limits=count)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  only loaded libraries are found, and SciPy brings its own

    return ThreadpoolController().select(user_api="blas")


@cache
def memory_limit() -> int:
    """The bytes that this node offers: its memory, or less inside a container or batch job."""
    limits = [psutil.virtual_memory().total, *_granted_by_slurm()]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        group = Path(line.split(":", 2)[2])
        for folder in (group, *group.parents):
            for name in (f"{folder}/memory.max", f"/memory{folder}/memory.limit_in_bytes"):
                file = Path(f"/sys/fs/cgroup{name}")
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return min(limits)


def _granted_by_slurm() -> list[int]:
    """Some sites hold a job to its request without a cgroup. A request of 0 is for the whole node."""
    node, cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return [megabytes * 2**20] if (megabytes := node or cpu * cpus) else []


def _address_limit() -> float:
    """The resident bytes that `ulimit -v` allows this process, beside what it has mapped without using."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    sizes = psutil.Process().memory_info()
    return limit - (sizes.vms - sizes.rss)


def has_memory(team: Team, needed: float) -> bool:
    """Collective. Whether all ranks, needing so many bytes each, fit on their nodes."""
    return not team.any(sum(team.allgather_on_node(needed)) > _USABLE * memory_limit() or needed > _address_limit())


def require_memory(team: Team, needed: float, what: str, remedy: str) -> None:
    """Collective. Refuses a plan whose ranks, needing so many bytes each, would not fit on their node."""
    on_node = sum(team.allgather_on_node(needed))
    limit = memory_limit()
    with team.together():
        if on_node > _USABLE * limit:
            raise InputError(
                f"{what} needs {in_units(on_node)} of memory on a node that has {in_units(limit)}. {remedy}"
            )
        if needed > (allowed := _address_limit()):
            raise InputError(
                f"{what} needs {in_units(needed)} of memory on a rank that `ulimit -v` leaves {in_units(allowed)}. "
                f"{remedy}"
            )


def resident_memory() -> int:
    """This process's present size, in bytes."""
    return psutil.Process().memory_info().rss


def peak_memory() -> int:
    """This process's greatest resident size so far, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the memory of the parent that forked us
        return next(int(line.split()[1]) * 1024 for line in status.read_text().splitlines() if "VmHWM" in line)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_units(count: float) -> str:
    """A number of bytes, for people."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
