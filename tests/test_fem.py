import meshio
import numpy as np
import pytest
from support.cases import INPUTS, assert_near_optimal, assert_same, changed, shared
from support.commands import assert_refused, called, facts

from dkf_mpi import InputError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.choice import choose
from dkf_mpi.models.operators import whole
from dkf_mpi.models.propagator import Propagator
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team

SHAPES = {1: {"interval": [0, 1]}, 2: {"rectangle": [[0, 1]] * 2}, 3: {"box": [[0, 1]] * 3}}


def fem(dimension=2, cells=6, **model):
    return {
        "model": {"kind": "fem", "mesh": SHAPES[dimension] | {"cells": cells}, "dt": 0.1} | model,
        "process_noise": {"variance": 0.1},
        "initial": {"variance": 1.0},
        "observations": {"fraction": 0.1, "variance": 0.1},
        "twin": {"steps": 4},
    }


def system_of(case):
    return load_case(Document.read(case), Team()).system


def stepped(case, steps):
    """The nodes, and the mean after so many steps without observations."""
    system, team = system_of(case), Team.alone()
    advance = Propagator(team, even_runs(team, system.states), system.structure, system.model)
    mean = np.array(system.initial.mean)
    for _ in range(steps):
        mean = advance(mean, None)
    return system.geometry.mesh.nodes, mean


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_steady_transport_converges_at_second_order(dimension):
    """u = exp(x + y + z), with Dirichlet values on the low sides and fluxes on the high ones."""
    u, sides = (
        f"exp({' + '.join('xyz'[:dimension])})",
        [("left", "right"), ("bottom", "top"), ("front", "back")][:dimension],
    )
    model = {"diffusion": 0.5, "velocity": 0.3, "decay": 1.0, "dt": 1e9, "source": f"{1 - 0.2 * dimension} * {u}"}
    model |= {"dirichlet": {low: u for low, _ in sides}, "neumann": {high: f"0.5 * {u}" for _, high in sides}}
    errors = []
    for refine in range(3):
        nodes, mean = stepped(fem(dimension, 3 if dimension == 3 else 6, refine=refine, **model), 1)
        errors.append(np.sqrt(np.mean((mean - np.exp(nodes.sum(axis=1))) ** 2)))
    assert orders(errors)[-1] == pytest.approx(2, abs=0.25)


def test_heat_and_wave_converge_at_second_order_in_time_too():
    heat, wave, ends = [], [], {"left": 0, "right": 0}
    for cells in (10, 20, 40):
        model = {"dt": 0.5 / cells, "theta": 0.5, "dirichlet": ends}
        nodes, mean = stepped(changed(fem(1, cells, diffusion=0.2, **model), initial__formula="sin(pi * x)"), cells)
        mode = np.sin(np.pi * nodes[:, 0])
        heat.append(np.abs(mean - np.exp(-0.1 * np.pi**2) * mode).max())
        mean = stepped(
            changed(fem(1, cells, equation="wave", damping=0.4, **model), initial__formula="sin(pi * x)"), cells
        )[1]
        w = np.sqrt(np.pi**2 - 0.04)
        wave.append(np.abs(mean[: cells + 1] - np.exp(-0.1) * (np.cos(w / 2) + 0.2 / w * np.sin(w / 2)) * mode).max())
    np.testing.assert_allclose([orders(heat), orders(wave)], 2, atol=0.1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_sensors_and_prolongation_are_exact_on_linear_fields(dimension):
    points = np.random.default_rng(0).random((20, dimension))
    observations = {"stations": points, "integrals": ["x"], "variance": 1}
    system = system_of(changed(fem(dimension, 2, refine=2), observations=observations))
    nodes, slope = system.geometry.mesh.nodes, np.arange(1, dimension + 1)
    expected = [*(points @ slope), 1 / 3 + slope[1:].sum() / 4]
    np.testing.assert_allclose(whole(system.model.H) @ nodes @ slope, expected)
    np.testing.assert_allclose(system.geometry.mesh.prolongation() @ nodes[: 3**dimension], nodes, atol=1e-14)


def test_noise_is_a_nodal_increment_and_fixed_nodes_are_certain():
    result = run(changed(fem(diffusion=0.1, dirichlet={"left": 2}), initial__variance=0, twin__dropout=1.0))
    np.testing.assert_allclose(result.variance[1], np.where(np.arange(49) < 7, 0, 0.1), atol=1e-12)
    np.testing.assert_allclose([result.mean[:, :7], result.truth[:, :7]], 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "banded", "tiled"])
@pytest.mark.parametrize("equation", ["advection-diffusion", "wave"])
def test_same_on_any_ranks(ranks, method, equation):
    case = fem(cells=10, equation=equation, diffusion=0.02, dirichlet={"top": "x"}, neumann={"left": 1})
    case = changed(
        case,
        filter={"method": method, "patch": 40, "tile": 10},
        process_noise__kernel="matern32",
        process_noise__length=0.1,
    )
    result = ranks(3, run, case)
    assert_same(result, run(case), 1e-9)
    assert_near_optimal(result, run(changed(case, filter=None)), 0.02, 0.05)


def assembled_share(case, comm):
    team = Team(comm)
    loaded = load_case(Document.read(case), team)
    choose(team, loaded).plan.build()
    return len(loaded.system.model.E.assembler._rows._known) / loaded.system.states


@pytest.mark.slow
def test_each_rank_assembles_its_own_part(ranks):
    assert (
        max(ranks.each(4, assembled_share, changed(fem(cells=90, diffusion=1e-3), filter={"collar": 3, "halo": 8})))
        < 0.5
    )


@pytest.mark.parametrize(
    ("name", "tag", "nodes"), [("annulus", "exter", 60), ("beams", "fixed", 289), ("headland", "1", 1345)]
)
def test_gmsh_files(name, tag, nodes):
    path = shared("data/meshes") / f"{name}.msh"
    case = fem(mesh=path, diffusion=1.0, dt=1e15, dirichlet={tag: 3})
    for refine in (0, 1):
        points, mean = stepped(changed(case, model__refine=refine), 1)
        np.testing.assert_allclose(mean, 3, rtol=1e-5)
        np.testing.assert_array_equal(points[:nodes], meshio.read(path, "gmsh").points[:, : points.shape[1]])


@pytest.mark.slow
def test_north_sea(ranks):
    noise = {"kernel": "matern32", "length": 60e3}
    case = fem(mesh=shared("data/meshes") / "north_sea.msh", dt=6 * 3600.0, diffusion=2000.0)
    case |= {"process_noise": {"variance": 0.1} | noise, "initial": {"variance": 1.0} | noise}
    case = changed(
        case, observations__fraction=0.05, observations__variance=0.04, twin__steps=4, output__covariance=False
    )
    tiled, exact = ranks(2, run, changed(case, twin__steps=20)), ranks(2, run, changed(case, filter__method="exact"))
    assert tiled.method == "tiled" and 0.9 < tiled.summary["rmse"] / tiled.summary["spread"] < 1.12
    assert np.abs(tiled.variance[:4] / exact.variance - 1).max() < 0.25


def test_export_for_paraview(tmp_path):
    result = run(fem(equation="wave"), "out")
    assert facts(called("export", "out", "--json"))["steps"] == 4
    with meshio.xdmf.TimeSeriesReader((tmp_path / "out").rename("moved") / "fields.xdmf") as reader:
        points, cells = reader.read_points_cells()
        time, data, _ = reader.read_data(3)
    assert points.shape == (49, 3) and len(cells[0]) == 72 and time == 3
    np.testing.assert_array_equal(data["velocity_mean"], result.mean[3, 49:])
    called("run", INPUTS / "five-state.toml", "-o", "plain")
    assert_refused(called("export", "plain"), 2, "fem")


def test_stations_are_matched_to_columns_by_id(tmp_path):
    (tmp_path / "stations.csv").write_text("id,x,y\nA,0.1,0.2\nB,0.7,0.5\nC,0.3,0.9\n")
    (tmp_path / "y.csv").write_text("t,b,A\n0,5,1\n")
    case = changed(fem(), twin=None, observations={"stations": "stations.csv", "values": "y.csv", "variance": 0.1})
    assert_same(run(case), run(changed(case, observations__values=[[1, 5, np.nan]])), 0)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (fem(dirichlet={"lfet": 0}), "lfet: the mesh has no such boundary tag. Its tags are left, right, bottom, top"),
        (changed(fem(), observations={"stations": [[1.5, 0.5]], "variance": 1}), "stations 0 lie outside"),
        (fem(mesh="flat.vtk"), "elements 1 are degenerate"),
        (fem(mesh="quads.vtk"), "it has quad elements"),
        (fem(mesh="cut.msh"), "truncated"),
        (fem(mesh={"interval": [0, 1], "cell": 3}), "Did you mean cells"),
        (fem(source="sin(w)"), "'w' is unknown"),
        (fem(source="1 / x"), "is inf at"),
        (fem(source="__import__('os')"), "cannot be evaluated"),
        (fem(source="9**9**9"), "cannot be evaluated"),
        (fem(refine=20), "past the limit"),
    ],
)
def test_bad_input(tmp_path, case, message):
    corners = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0]])
    meshio.write_points_cells("flat.vtk", corners, [("triangle", [[0, 1, 2], [0, 1, 3]])])
    meshio.write_points_cells("quads.vtk", corners, [("quad", [[0, 1, 3, 2]])])
    (tmp_path / "cut.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0")
    with pytest.raises(InputError, match=message):
        run(case)
