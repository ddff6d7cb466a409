"""A finite-element result as XDMF, which ParaView and VisIt open."""

import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

from dkf_mpi.errors import InputError
from dkf_mpi.store.result import open_result
from dkf_mpi.store.slabs import reading, writing

NAME = "fields"


def export_xdmf(folder: Path) -> tuple[Path, int]:
    """Writes fields.xdmf and fields.h5 beside the result, one stored step at a time. Returns their count."""
    import meshio

    result = open_result(folder)
    assert result.path is not None
    home = result.path.parent
    steps = len(result.step)
    with reading(result.path) as file:
        if "mesh" not in file:
            raise InputError(f'{result.path}: only a model with kind = "fem" has a mesh to export.')
        nodes = file["mesh/nodes"][()]
        cells = file["mesh/cells"][()]
        fields = file["mesh"].attrs["fields"].split()
        times = result.time if result.time.dtype.kind in "fi" else result.step
        # meshio puts its HDF5 file in the working directory.
        with writing(home), tempfile.TemporaryDirectory(dir=home) as scratch:
            with chdir(scratch), meshio.xdmf.TimeSeriesWriter(f"{NAME}.xdmf") as writer:
                kind = {2: "line", 3: "triangle", 4: "tetra"}[cells.shape[1]]
                writer.write_points_cells(np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1]))), [(kind, cells)])
                for row in range(steps):
                    data = {
                        name if len(fields) == 1 else f"{field}_{name}": values
                        for name in ("mean", "variance", "truth")
                        if name in file
                        for field, values in zip(fields, file[name][row].reshape(len(fields), -1), strict=True)
                    }
                    writer.write_data(float(times[row]), point_data=data)
            for suffix in ("h5", "xdmf"):
                Path(scratch, f"{NAME}.{suffix}").replace(home / f"{NAME}.{suffix}")
    return home / f"{NAME}.xdmf", steps
