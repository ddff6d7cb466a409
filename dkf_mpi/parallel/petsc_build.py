"""Whether the installed PETSc was built in a way that serves."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from dkf_mpi.errors import InputError

_LEAST_VERSION = (3, 24)
_MPI_FLAGS = {
    "HAVE_MPIUNI": "no MPI",
    "HAVE_OPENMPI": "Open MPI",
    "HAVE_I_MPI": "Intel MPI",
    "HAVE_MVAPICH2": "MVAPICH",
    "HAVE_MPICH": "MPICH",
}


def require_suitable(petsc4py: Any) -> None:
    """From its build's header, since starting a PETSc that belongs to another MPI may crash."""
    built = petsc4py.get_config()
    header = Path(built.get("PETSC_DIR", ""), built.get("PETSC_ARCH", ""), "include", "petscconf.h")
    defined = set(re.findall(r"#define PETSC_(\w+)", header.read_text())) if header.is_file() else set()
    started = sys.modules.get("petsc4py.PETSc")
    ours = MPI.get_vendor()[0]
    theirs = next((name for flag, name in _MPI_FLAGS.items() if flag in defined), None)
    remedy = "Build one that suits; see docs/clusters.md."
    if tuple(map(int, re.findall(r"\d+", petsc4py.__version__)[:2])) < _LEAST_VERSION:
        least = ".".join(map(str, _LEAST_VERSION))
        raise InputError(f"PETSc {petsc4py.__version__} is too old: {least} or later is needed. {remedy}")
    if "USE_COMPLEX" in defined or (started and np.dtype(started.ScalarType).kind == "c"):
        raise InputError(f"this PETSc is built for complex numbers, and real ones are needed. {remedy}")
    if (defined and "USE_REAL_DOUBLE" not in defined) or (started and np.dtype(started.ScalarType) != float):
        raise InputError(f"this PETSc is not built for double precision, which is needed. {remedy}")
    if theirs is not None and (theirs == "no MPI" or (theirs == "Open MPI") != (ours == "Open MPI")):
        raise InputError(f"this PETSc is built on {theirs}, but mpi4py runs on {ours}. They need the same. {remedy}")
