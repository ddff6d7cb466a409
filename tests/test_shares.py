"""Each rank reads and holds its share of a large model, and the results are those of one rank that holds it all."""

import os
from pathlib import Path
from unittest.mock import patch

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import assert_same, changed, shared
from support.spread import all_large, spread_run

from dkf_mpi import InputError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.model import BoxMesh
from dkf_mpi.case.keys.schema import Tables
from dkf_mpi.case.load import load_case
from dkf_mpi.case.meshes import read_mesh
from dkf_mpi.case.sources import Sources
from dkf_mpi.decomposition.boxes import own_boxes, split_by_coordinates
from dkf_mpi.decomposition.hops import gabriel_graph
from dkf_mpi.loop.choice import choose
from dkf_mpi.models.geometry import Points
from dkf_mpi.parallel import petsc
from dkf_mpi.parallel.spread import Spread
from dkf_mpi.parallel.team import Team

TILES = {"method": "tiled", "levels": 1, "tile": 8, "patch": 32, "collar": 2, "halo": 4}


def plate(across=12, along=10):
    """A plate's Laplacian and its nodes' places, in a shuffled order."""
    lines = [sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in (along, across)]
    order = np.random.default_rng(0).permutation(across * along)
    places = np.column_stack(np.divmod(order, along)).astype(float)
    return sp.csr_array(sp.kronsum(*lines))[order][:, order], places


def plate_case():
    A, places = plate()
    rng = np.random.default_rng(1)
    values = np.where(rng.random((3, 120)) < 0.3, np.nan, rng.normal(size=(3, 120)))
    return {
        "model": {"F": 0.9 * sp.eye_array(120) + 0.1 * A, "coordinates": places},
        "process_noise": {"variance": 0.1, "kernel": "matern32", "length": 1.5},
        "initial": {"mean": rng.normal(size=120), "matrix": sp.eye_array(120) - 0.1 * A},
        "observations": {
            "H": sp.eye_array(120, format="csr")[::-1],
            "variance": rng.uniform(1, 2, 120),
            "values": values,
        },
        "filter": TILES,
    }


def write_petsc(path, matrix):
    if not sp.issparse(matrix):
        head = [1211214, len(matrix)] if matrix.ndim == 1 else [1211216, *matrix.shape, -1]
        return path.write_bytes(np.array(head, ">i4").tobytes() + matrix.astype(">f8").tobytes())
    matrix = sp.csr_array(matrix)
    integers = np.concatenate([[1211216, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices])
    return path.write_bytes(integers.astype(">i4").tobytes() + matrix.data.astype(">f8").tobytes())


def write_hdf5(path, matrix):
    with h5py.File(path, "w") as file:
        if sp.issparse(matrix):
            matrix = matrix.asformat("csc" if path.stem == "H" else "csr")
            file.update({"m/data": matrix.data, "m/indices": matrix.indices, "m/indptr": matrix.indptr})
            file["m"].attrs.update({"shape": matrix.shape, "format": matrix.format})
        else:
            file["m"] = matrix


def write_market(path, matrix):
    scipy.io.mmwrite(path, matrix[:, None] if matrix.ndim == 1 else matrix, precision=17)


def write_table(path, header, labels, rows):
    cells = (
        [label, *("" if np.isnan(x) else repr(x) for x in row)]
        for label, row in zip(labels, rows.tolist(), strict=True)
    )
    path.write_text("".join(",".join(line) + "\r\n" for line in [header, *cells]))


def in_files(case, folder, suffix):
    write = {"mtx": write_market, "petsc": write_petsc, "h5": write_hdf5}[suffix]
    case = changed(case)
    for section in ("model", "initial", "observations"):
        for key, value in case[section].items():
            case[section][key] = path = folder / f"{key}.{suffix}"
            if suffix == "mtx" and key == "coordinates":
                case[section][key] = folder / "nodes.csv"
                write_table(folder / "nodes.csv", ["id", "x", "y"], [f"n{at}" for at in range(len(value))], value)
            elif suffix == "mtx" and key == "values":
                case[section][key] = folder / "y.csv"
                write_table(folder / "y.csv", ["time", *(f"s{at}" for at in range(120))], "012", value)
            else:
                write(path, value)
    return case


def what_is_held(case, comm):
    """The digests, and the most rows of anything spread that this rank has copies of, as a share of all."""
    team = Team(comm)
    with all_large():
        loaded = load_case(Document.read(case), team)
        choose(team, loaded).plan.build()
    system = loaded.system
    assert system.model.F.is_spread and system.model.H.is_spread and loaded.values.shared
    assert all(isinstance(each, Spread) for each in (system.geometry.coordinates, system.initial.mean))
    assert "matrix" not in vars(system.model.F) and "data" not in vars(loaded.rosters.states.ids or system)
    return loaded.sources.digests, loaded.values.digests


@pytest.mark.parametrize("suffix", ["mtx", "petsc", "h5"])
@pytest.mark.slow
def test_files_in_parts_equal_the_whole(ranks, tmp_path, suffix):
    case = in_files(plate_case(), tmp_path, suffix)
    assert_same(ranks(3, spread_run, case), run(plate_case()), 1e-10)
    whole = load_case(Document.read(case), Team())
    digests, rows = ranks(3, what_is_held, case)
    assert digests == whole.sources.digests and np.array_equal(rows, whole.values.digests)


@pytest.mark.parametrize("method", ["exact", "banded", "ensemble", "levels"])
@pytest.mark.slow
def test_methods_that_take_the_whole_of_a_spread_model(ranks, tmp_path, method):
    keys = {"levels": {"levels": 2, "tile": 16, "collar": 1, "halo": 4}, "banded": {"bandwidth": 30}}
    case = changed(plate_case(), filter=keys.get(method, {"method": method}))
    assert_same(ranks(2, spread_run, in_files(case, tmp_path, "petsc")), run(case), 1e-9)


def from_petsc_objects(case, local, comm):
    team = Team(comm)
    petsc.require_petsc(team)
    PETSc = petsc._library()
    home = PETSc.COMM_SELF if local else comm

    def handed(value):
        if not sp.issparse(value):
            vector = PETSc.Vec().createMPI(len(value), comm=home)
            vector.array[:] = value[slice(*vector.getOwnershipRange())]
            return vector
        # All rows but one are the first rank's.
        limits = [0, *[value.shape[0] - 1] * (home.size - 1), value.shape[0]]
        rows = sp.csr_array(value)[limits[home.rank] : limits[home.rank + 1]]
        sizes = (rows.shape[0], value.shape[0]), (None, value.shape[1])
        return PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=home)

    for section, key in [
        ("model", "E"),
        ("model", "A"),
        ("initial", "mean"),
        ("initial", "matrix"),
        ("observations", "H"),
    ]:
        case[section][key] = handed(case[section][key])
    case["process_noise"]["factor"] = case["model"]["E"]
    return spread_run(case, comm=comm)


@pytest.mark.parametrize(("count", "local"), [(3, False), (2, True)])
@pytest.mark.slow
def test_petsc_objects_equal_dense(ranks, count, local):
    A, _ = plate()
    E = sp.eye_array(120) + 0.05 * A
    case = changed(plate_case(), model={"E": E, "A": A, "dt": 0.5}, process_noise={"variance": 0.1}, filter={})
    H, R, y = (case["observations"][key] for key in ("H", "variance", "values"))
    model = {"E": (E - 0.5 * A).toarray(), "F": E.toarray(), "Q": 0.1 * (E @ E).toarray(), "H": H.toarray()}
    expected = dense.kalman(
        **model, R=np.diag(R), mean=case["initial"]["mean"], S=case["initial"]["matrix"].toarray(), y=y
    )
    assert_same(ranks(count, from_petsc_objects, case, local), expected, 1e-9)


def with_a_short_copy(case, large, comm):
    """The last rank finds a copy of F that has been cut off."""
    if comm.rank == comm.size - 1:
        case["model"]["F"] = case["model"]["F"].with_stem("short")
    return (spread_run if large else run)(case, comm=comm)


@pytest.mark.parametrize("suffix", ["mtx", "petsc"])
def test_a_truncated_matrix(ranks, tmp_path, suffix):
    case = in_files(plate_case(), tmp_path, suffix)
    content = case["model"]["F"].read_bytes()
    for missing in (content[::-1].index(b"\n", 1), 30):
        (short := case["model"]["F"].with_stem("short")).write_bytes(content[:-missing])
        for large in (False, True):
            outcomes = ranks.each(3, with_a_short_copy, case, large)
            assert all(isinstance(each, InputError) and "truncated" in str(each) for each in outcomes)
        with pytest.raises(InputError, match=r"model\.F: .*short.*truncated"):
            ranks(3, spread_run, changed(case, model__F=short))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("nodes.csv", "n100,", "n100,x", "line 102"),
        ("y.csv", "\r\n2,", "\r\n2,x", "line 4"),
        ("H.mtx", "\n120 1 ", "\n121 1 ", "entry 120 is at"),
        ("variance.mtx", "120 1\n", "120 1\n-", "negative for sensors 0"),
    ],
)
def test_a_fault_in_one_ranks_part(ranks, tmp_path, name, old, new, message):
    case = in_files(plate_case(), tmp_path, "mtx")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(InputError, match=message):
        ranks(3, spread_run, case)


def boxes_and_hops(points, parts, comm):
    team = Team(comm)
    noise = {"variance": 1.0, "kernel": "exponential", "length": 1.0}
    case = {"model": {"F": 0.5, "coordinates": points}, "process_noise": noise, "initial": noise}
    with all_large():
        problem = load_case(Document.read(case | {"observations": {"fraction": 0.1, "variance": 1}}), team).problem
        problem.share_out(team)
        hops = problem.neighborhood.rows(np.arange(len(points)))
    return [box.states for each in team.allgather(own_boxes(team, Points(points), parts)) for box in each], hops


@pytest.mark.slow
@settings(max_examples=8)
@given(seed=st.integers(0, 99), count=st.integers(2, 3), axes=st.integers(1, 3), parts=st.integers(1, 23))
def test_the_parallel_partition_is_the_serial_one(ranks, seed, count, axes, parts):
    rng = np.random.default_rng(seed)
    points = rng.integers(7, size=(150, axes)).astype(float) if seed % 2 else rng.random((150, axes)) ** 3
    boxes, hops = ranks(count, boxes_and_hops, points, parts)
    assert list(map(list, boxes)) == list(map(sorted, split_by_coordinates(points, np.arange(150), parts)))
    if not seed % 2:  # without ties among the nearest
        whole = gabriel_graph(points)
        assert (hops != whole + whole.T).nnz == 0


def in_clusters(case, comm=None, **keywords):
    with patch("dkf_mpi.filters.problem._MANY", 0):
        return spread_run(case, comm=comm, **keywords)


@pytest.mark.slow
def test_a_model_without_places_is_split_alike_on_any_ranks(ranks, tmp_path):
    A = sp.block_diag([plate(30, 20)[0], sp.eye_array(5)])
    noise = {"variance": 0.1}
    case = {"model": {"F": 0.9 * sp.eye_array(605) + 0.1 * A}, "process_noise": noise, "initial": noise}
    case |= {"observations": {"fraction": 0.2, **noise}, "twin": {"steps": 3}, "filter": TILES | {"patch": 150}}
    alone = in_clusters(case)
    assert alone.summary["filter"]["partition"] == "parallel"
    assert_same(ranks(3, in_clusters, case), alone, 1e-10)
    np.testing.assert_allclose(alone.variance, run(changed(case, filter={})).variance, 1e-3)
    run(case, tmp_path / "out", steps=1)  # as release 0.2.0 split it
    assert_same(ranks(2, in_clusters, case, output=tmp_path / "out", resume=True), run(case), 1e-10)


def whole_mesh(value, refine, large=True, comm=None):
    sources = Sources(Path(), Tables())
    with all_large() if large else patch.dict({}), sources.together(Team(comm)):
        with patch("dkf_mpi.case.meshes.read_stored_mesh", None) if large else patch.dict({}):
            mesh = read_mesh(sources, "model.mesh", value, refine)
        found = mesh.nodes[:], mesh.cells[:], mesh.tags, sources.digests
    return found


@pytest.mark.parametrize("counts", [[5], [3, 2], [2, 3, 2]])
@pytest.mark.slow
def test_boxes_and_their_refinements_are_numbered_as_by_scikit_fem(ranks, counts):
    bounds = [[0.0, 1.0 + axis] for axis in range(len(counts))]
    box = BoxMesh(
        **{("interval", "rectangle", "box")[len(counts) - 1]: bounds if counts[1:] else bounds[0], "cells": counts}
    )
    kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[len(counts) - 1]
    built = kind.init_tensor(*(np.linspace(*ends, count + 1) for ends, count in zip(bounds, counts, strict=True)))
    order = np.lexsort(built.p[::-1])
    nodes, cells, tags, _ = ranks(3, whole_mesh, box, 0)
    assert np.array_equal(nodes, built.p.T[order]) and np.array_equal(cells, np.argsort(order)[built.t.T])
    facets = np.argsort(order)[built.facets[:, built.boundary_facets()].T]
    for tag, axis, end in [("left", 0, 0), ("right", 0, 1), ("top", 1, 1), ("front", 2, 0)][: len(counts) + 1]:
        assert np.array_equal(tags[tag], facets[np.all(nodes[facets, axis] == bounds[axis][end], axis=1)])
    fine = kind(nodes.T.copy(), cells.T.copy()).refined(2)
    nodes, cells, tags, _ = ranks(4, whole_mesh, box, 2)
    assert np.array_equal(nodes, fine.p.T) and np.array_equal(cells, fine.t.T)
    assert np.array_equal(np.unique(tags["right"]), np.flatnonzero(nodes[:, 0] == 1))


@pytest.mark.parametrize("name", ["annulus.msh", "beams.msh", "north_sea.msh", "binary.msh", "plain.xdmf"])
@pytest.mark.slow
def test_a_mesh_file_in_parts_equals_meshios_whole(ranks, tmp_path, name):
    path = shared("data/meshes") / name
    if not path.exists():
        mesh = meshio.read(path.with_name("annulus.msh"))
        plain = meshio.Mesh(mesh.points, [("triangle", mesh.cells_dict["triangle"])])
        path = tmp_path / name
        mesh.write(path, "gmsh", binary=True) if name == "binary.msh" else plain.write(path)
    np.testing.assert_equal(ranks(3, whole_mesh, path, 0), whole_mesh(path, 0, large=False))


def pond(equation):
    return {
        "model": {
            "kind": "fem",
            "mesh": {"rectangle": [[0, 2], [0, 1]], "cells": [4, 2]},
            "refine": 1,
            "equation": equation,
            "dt": 0.05,
            "diffusion": "0.1 + 0.1 * x",
            "source": "x * y",
            "dirichlet": {"left": "1 + y"},
            "neumann": {"top": 0.5},
        },
        "process_noise": {"variance": 0.01, "kernel": "exponential", "length": 0.3},
        "initial": {"variance": 1.0, "formula": "sin(x)"},
        "observations": {"stations": [[0.3, 0.4], [1.0, 0.5], [1.9, 0.1], [5.0, 5.0]], "variance": 0.1},
        "twin": {"steps": 3},
    }


@pytest.mark.parametrize(
    ("equation", "keys"),
    [("advection-diffusion", TILES), ("wave", TILES), ("advection-diffusion", {"method": "reduced"})],
)
@pytest.mark.slow
def test_a_spread_mesh_equals_the_whole(ranks, tmp_path, equation, keys):
    case = pond(equation) | {"filter": keys}
    result = ranks(3, spread_run, case, tmp_path / "out")
    assert_same(result, whole := run(case), 1e-9)
    assert np.array_equal(result.dataset("mesh/cells"), whole.dataset("mesh/cells"))


def on_a_plex(case, comm):
    petsc.require_petsc(Team(comm))
    PETSc = petsc._library()
    nodes, cells, *_ = whole_mesh(BoxMesh(**case["model"]["mesh"]), 0, comm=comm)
    first = slice(None if comm.rank == 0 else 0)
    edges = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    cells = np.where(np.linalg.det(edges)[:, None] > 0, cells, cells[:, ::-1])
    plex = PETSc.DMPlex().createFromCellList(2, cells[first].astype(PETSc.IntType), nodes[first], comm=comm)
    plex.markBoundaryFaces("Face Sets", 7)
    plex.distribute(overlap=1)
    case["model"] |= {"mesh": plex.refine(), "refine": 0, "dirichlet": {"7": "y"}}
    return spread_run(case, comm=comm)


@pytest.mark.slow
def test_a_mesh_that_petsc_has_distributed_and_refined(ranks):
    case = changed(pond("advection-diffusion"), model__neumann={}, twin=None, observations__values=np.ones((3, 4)))
    found = ranks(3, on_a_plex, case)
    own = run(changed(case, model__dirichlet=dict.fromkeys(["left", "right", "top", "bottom"], "y")))
    here, there = (np.lexsort(each.dataset("mesh/nodes").T) for each in (found, own))
    np.testing.assert_allclose(found.mean[:, here], own.mean[:, there], atol=1e-9)


@pytest.mark.parametrize(
    ("version", "flags", "message"),
    [
        ("3.21.5", ["USE_REAL_DOUBLE"], "3.21.5 is too old"),
        ("3.24.0", ["USE_REAL_DOUBLE", "USE_COMPLEX"], "complex"),
        ("3.24.0", ["USE_REAL_SINGLE"], "double precision"),
        ("3.24.0", ["USE_REAL_DOUBLE", "HAVE_MPIUNI"], "built on no MPI"),
        ("3.24.0", ["USE_REAL_DOUBLE", "HAVE_OPENMPI", "HAVE_MPICH"], "mpi4py runs on"),
    ],
)
def test_an_unsuitable_petsc(tmp_path, version, flags, message):
    """From the header of such a build, which is read before PETSc is started."""
    from mpi4py import MPI

    (tmp_path / "include").mkdir()
    flags = set(flags) - {"HAVE_OPENMPI" if MPI.get_vendor()[0] == "Open MPI" else "HAVE_MPICH"}
    (tmp_path / "include/petscconf.h").write_text("".join(f"#define PETSC_{flag} 1\n" for flag in flags))
    build = {"__version__": version, "get_config": lambda: {"PETSC_DIR": os.fspath(tmp_path)}}
    with patch.multiple("petsc4py", **build), pytest.raises(InputError, match=message):
        run(pond("wave"))


def test_a_size_past_petscs_integers(ranks):
    petsc.require_petsc(Team())
    if np.dtype(petsc._library().IntType).itemsize > 4:
        pytest.skip("this PETSc has 64-bit integers")
    case = changed(pond("wave"), model={"kind": "grid", "shape": [50_000, 50_000], "theta": 1}, initial__formula=None)
    with pytest.raises(InputError, match=r"2500000000 states.*--with-64-bit-indices"):
        ranks(2, run, changed(case, observations={"fraction": 1e-8, "variance": 1.0}))
