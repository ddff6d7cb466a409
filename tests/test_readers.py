import gzip
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.cases import shared

from dkf_mpi import InputError
from dkf_mpi.case.keys.schema import Tables
from dkf_mpi.case.readings.reader import read_series
from dkf_mpi.case.sources import Sources
from dkf_mpi.parallel.team import Team


def read_matrix(folder, key, name):
    sources = Sources(folder, Tables())
    return sources.matrix(key, name, sources.roster("rows"), sources.roster("columns"))


MATRIX = np.array([[1.5, 0, -2], [0, 1e-9, 4], [-2, 4, 0]])
WRITERS = {
    "coordinate": lambda file: scipy.io.mmwrite(file, sp.coo_array(MATRIX), symmetry="general"),
    "symmetric-array": lambda file: scipy.io.mmwrite(file, MATRIX, symmetry="symmetric"),
    "npy": lambda file: np.save(file, MATRIX),
    "dense-npz": lambda file: np.savez(file, anything=MATRIX),
    "sparse-npz": lambda file: sp.save_npz(file, sp.csc_array(MATRIX)),
    "csv": lambda file: np.savetxt(file, MATRIX, delimiter=","),
    "spaces": lambda file: np.savetxt(file, MATRIX),
    "closed rows": lambda file: np.savetxt(file, MATRIX, delimiter=",", newline=",\n"),
    "gzip": lambda file: file.write(gzip.compress(b"1.5 0 -2\n0 1e-9 4\n-2 4 0\n")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_told_by_its_content(tmp_path, name):
    with (tmp_path / "matrix.dat").open("wb") as file:
        WRITERS[name](file)
    np.testing.assert_array_equal(read_matrix(tmp_path, "F", "matrix.dat").toarray(), MATRIX)


def test_public_matrix_market_files_read_as_scipy_reads_them():
    folder = shared("data/matrix-market")
    for path in set(folder.glob("*.mtx")) - {folder / "skew_fp64.mtx"}:
        assert not (read_matrix(folder, "F", path.name) != sp.csr_array(scipy.io.mmread(path))).nnz
    with pytest.raises(InputError, match=r"skew_fp64\.mtx, line .*'inf'"):
        read_matrix(folder, "F", "skew_fp64.mtx")


@pytest.mark.parametrize("text", ["1.5\n2\n3\n", "variance\n1.5\n2\n3\n", "id,v\na,1.5\nb,2\nc,3\n", "1.5,2,3\n"])
def test_vectors_in_text(tmp_path, text):
    (tmp_path / "v.csv").write_text(text)
    sources = Sources(tmp_path, Tables())
    assert sources.vector("v", "v.csv", sources.roster("states", 3)).tolist() == [1.5, 2, 3]


def write_hdf5(path, layout):
    columns = sp.csc_array(SKEW)
    with h5py.File(path, "w", userblock_size=512 * layout.startswith("matlab")) as file:
        file["other"] = np.eye(2)
        if layout.endswith("dense"):
            file["F"] = SKEW.T if layout == "matlab-dense" else SKEW
            file["F"].attrs.update({"MATLAB_class": b"double"} if layout == "matlab-dense" else {})
            return
        names = ("data", "ir", "jc") if layout == "matlab-sparse" else ("data", "indices", "indptr")
        file.create_group("F").update(dict(zip(names, (columns.data, columns.indices, columns.indptr), strict=True)))
        file["F"].attrs.update(
            {"MATLAB_sparse": 3} if layout == "matlab-sparse" else {"shape": (3, 3), "format": "csc"}
        )


def write_petsc(path):
    from petsc4py import PETSc

    rows = sp.csr_array(SKEW)
    viewer = PETSc.Viewer().createBinary(str(path), "w", PETSc.COMM_SELF)
    PETSc.Mat().createAIJ((3, 3), csr=(rows.indptr, rows.indices, rows.data), comm=PETSc.COMM_SELF).view(viewer)
    viewer.destroy()


SKEW = np.triu(MATRIX)
CONTAINERS = {
    "matlab": lambda path: scipy.io.savemat(path, {"F": sp.csc_array(SKEW), "other": 1}, appendmat=False),
    "petsc": write_petsc,
} | {name: partial(write_hdf5, layout=name) for name in ("dense", "sparse", "matlab-dense", "matlab-sparse")}


@pytest.mark.parametrize("name", CONTAINERS)
def test_other_programs_formats(tmp_path, name):
    path = tmp_path / "matrix.dat"
    CONTAINERS[name](path)
    np.testing.assert_array_equal(read_matrix(tmp_path, "model.F", "matrix.dat").toarray(), SKEW)
    if name != "petsc":
        np.testing.assert_array_equal(read_matrix(tmp_path, "model.E", "matrix.dat:F").toarray(), SKEW)
        with pytest.raises(InputError, match="it holds F, other"):
            read_matrix(tmp_path, "model.E", "matrix.dat")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        read_matrix(tmp_path, "model.F", "matrix.dat")


@pytest.mark.parametrize("gaps", [",,", ",NA,NA"])
def test_a_first_row_of_gaps_is_not_taken_for_the_header(tmp_path, gaps):
    (tmp_path / "y.csv").write_text(f"Title,,\nwhen,a,b\ndawn{gaps}\nnoon,1,2\ndusk,3,4\n")
    assert read_series(Team(), Sources(tmp_path, Tables()), "values", "y.csv", []).labels == ["dawn", "noon", "dusk"]
