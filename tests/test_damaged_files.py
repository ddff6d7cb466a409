"""No file may crash or hang the process; and Gmsh's groups, which meshio alone gets wrong."""

import os
import signal
import struct
from contextlib import suppress
from pathlib import Path

import h5py
import meshio
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import xarray as xr

from dkf_mpi import InputError
from dkf_mpi.case.keys.schema import Tables
from dkf_mpi.case.meshes import read_mesh
from dkf_mpi.case.sources import Sources
from dkf_mpi.formats import apart

MATRIX = np.arange(1.0, 10).reshape(3, 3)
SQUARE = meshio.Mesh([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [("triangle", [[0, 1, 2], [0, 2, 3]])])


def write_hdf5(name):
    with h5py.File(name, "w") as file:
        file.create_dataset("F", data=MATRIX, compression="gzip")


def write_petsc(name):
    Path(name).write_bytes(np.array([1211216, 2, 2, 2, 1, 1, 0, 1], ">i4").tobytes() + np.ones(2, ">f8").tobytes())


WRITERS = {
    "classic.nc": lambda name: xr.DataArray(MATRIX, name="F").to_netcdf(name, engine="scipy"),
    "four.nc": lambda name: xr.DataArray(MATRIX, {"a": list("pqr"), "b": list("pqr")}, name="F").to_netcdf(name),
    "F.h5": write_hdf5,
    "F.mat": lambda name: scipy.io.savemat(name, {"F": sp.csc_array(MATRIX)}),
    "F.npy": lambda name: np.save(name, MATRIX),
    "F.npz": lambda name: sp.save_npz(name, sp.csr_array(MATRIX)),
    "F.xlsx": lambda name: pd.DataFrame(MATRIX).to_excel(name, header=False, index=False),
    "F.petsc": write_petsc,
    "mesh.msh": lambda name: meshio.write(name, SQUARE, "gmsh"),
    "mesh.vtu": lambda name: meshio.write(name, SQUARE),
}


def read(name):
    sources = Sources(Path(), Tables())
    if name.startswith("mesh"):
        return read_mesh(sources, "model.mesh", name)
    return sources.matrix("model.F", name, sources.roster("rows"), sources.roster("columns")).toarray()


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_read_or_refused(monkeypatch, name):
    WRITERS[name](name)
    read(name)
    monkeypatch.setattr(apart, "SECONDS", 2.0)
    whole = np.frombuffer(Path(name).read_bytes(), np.uint8)
    rng = np.random.default_rng(1)
    for length in rng.integers(8, len(whole) * 3 // 4, 3):
        Path(name).write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            read(name)
    for _ in range(8):
        spoilt = whole.copy()
        spoilt[rng.integers(8, len(whole), 3)] = rng.integers(0, 256, 3)
        Path(name).write_bytes(spoilt)
        with suppress(InputError):
            read(name)


def test_sparse_indices_are_checked():
    outside = sp.csc_array(MATRIX)
    outside.indices[-1] = 10**6
    scipy.io.savemat("F.mat", {"F": outside})
    np.savez("F.npz", format="csr", shape=(2, 2), data=[1.0], indices=[0], indptr=[0, 10**6, 0])
    for name in ("F.mat", "F.npz"):
        with pytest.raises(InputError, match=f"{name}: truncated, damaged.*Save it again"):
            read(name)
    WRITERS["F.mat"]("F.mat")
    np.testing.assert_array_equal(read("F.mat"), MATRIX)


def crash(_path):
    os.kill(os.getpid(), signal.SIGSEGV)


def spin(_path):
    while True:
        pass


@pytest.mark.slow
def test_a_reader_that_crashes_or_spins_costs_one_message(monkeypatch):
    path = Path("file")
    path.write_text("whole")
    with pytest.raises(InputError, match=r"file: .*crashes its reader"):
        apart.read_apart(crash, path)
    assert apart.read_apart(Path.read_text, path) == "whole"
    monkeypatch.setattr(apart, "SECONDS", 0.2)
    with pytest.raises(InputError, match=r"file: .*does not end"):
        apart.read_apart(spin, path)


def gmsh(groups, binary):
    """A square in format 4.1, with each side an entity that is in these groups."""

    def line(form, *numbers):
        return struct.pack("=" + form, *numbers) if binary else " ".join(map(str, numbers)).encode() + b"\n"

    entities = [line("4Q", 0, 4, 1, 0)]
    for tag, own in [*enumerate(groups, 1), (1, [9])]:
        entities.append(line(f"i6dQ{len(own)}iQ", tag, 0, 0, 0, 1, 1, 0, len(own), *own, 0))
    nodes = [line("4Q", 1, 4, 1, 4), line("3iQ", 2, 1, 0, 4), line("4Q", 1, 2, 3, 4), line("12d", *SQUARE.points.flat)]
    elements = [line("4Q", 5, 6, 1, 6)]
    for side in range(1, 5):
        elements += [line("3iQ", 1, side, 1, 1), line("3Q", side, side, side % 4 + 1)]
    elements += [line("3iQ", 2, 1, 2, 2), line("8Q", 5, 1, 2, 3, 6, 1, 3, 4)]
    sections = {
        b"MeshFormat": [b"4.1 1 8\n", line("i", 1)] if binary else [b"4.1 0 8"],
        b"PhysicalNames": [b'2\n1 1 "left"\n1 2 "wall"'],
        b"Entities": entities,
        b"Nodes": nodes,
        b"Elements": elements,
    }
    return b"".join(b"$%s\n%s\n$End%s\n" % (name, b"".join(parts), name) for name, parts in sections.items())


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("groups", "counts"),
    [
        ([[2], [2], [-2], [2]], {"2": 4, "wall": 4}),
        ([[2], [2], [2], [1, 2]], {"1": 1, "left": 1, "2": 4, "wall": 4}),
        ([[], [], [], [1]], {"1": 1, "left": 1}),
    ],
    ids=["reversed", "overlapping", "saved whole"],
)
def test_gmsh_groups(binary, groups, counts):
    Path("mesh.msh").write_bytes(gmsh(groups, binary))
    tags = read("mesh.msh").tags
    assert {name: len(facets) for name, facets in tags.items()} == counts
    assert "left" not in tags or tags["left"].tolist() == [[3, 0]]
