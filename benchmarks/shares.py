"""What a rank holds and does when the model comes from files or from a mesh.

python benchmarks/shares.py growth [files] [graph] [line] [mesh]   eight times the model on eight times the ranks
python benchmarks/shares.py refined                                a mesh of two million nodes, in about 13 GB
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

GIVEN = {"method": "tiled", "levels": 1, "collar": 2, "halo": 5}
STEPS = 3


def write_matrices(folder: Path, shape: list[int], placed: bool) -> dict:
    """Diffusion on a lattice, as Matrix Market files and tables."""
    import scipy.io

    n = int(np.prod(shape))
    lines = [sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(count, count)) for count in shape]
    laplacian = sp.kronsum(*lines[::-1]) if len(shape) > 1 else lines[0]
    scipy.io.mmwrite(folder / "F.mtx", 0.9 * sp.eye_array(n) + 0.15 * laplacian, symmetry="general")
    read = np.sort(np.random.default_rng(0).choice(n, n // 10, replace=False))
    scipy.io.mmwrite(folder / "H.mtx", sp.eye_array(n, format="csr")[read])
    values = np.column_stack([np.arange(STEPS), np.random.default_rng(1).normal(size=(STEPS, len(read)))])
    header = ",".join(["time", *(f"s{at}" for at in read)])
    np.savetxt(folder / "y.csv", values, "%.17g", ",", header=header, comments="")
    places = np.column_stack([np.arange(n), *np.unravel_index(np.arange(n), shape)])
    np.savetxt(folder / "nodes.csv", places, "%.1f", ",", header=",".join(["id", *"xy"[: len(shape)]]), comments="")
    kernel = {"kernel": "matern32", "length": 2.0} if placed else {}
    return {
        "model": {"F": "F.mtx"} | ({"coordinates": "nodes.csv"} if placed else {}),
        "process_noise": {"variance": 0.1} | kernel,
        "initial": {"variance": 1.0} | kernel,
        "observations": {"H": "H.mtx", "values": "y.csv", "variance": 0.04},
    }


def write_mesh(folder: Path, side: int) -> dict:
    """A square of triangles, as a Gmsh file."""
    import meshio
    import skfem

    square = skfem.MeshTri1.init_tensor(*[np.arange(float(side))] * 2)
    meshio.Mesh(square.p.T, [("triangle", square.t.T)]).write(folder / "square.msh", "gmsh", binary=False)
    return on_mesh("square.msh")


def on_mesh(mesh: object, **model: object) -> dict:
    """For cells of about unit size."""
    return {
        "model": {"kind": "fem", "mesh": mesh, "diffusion": 0.15, "decay": 0.1} | model,
        "process_noise": {"variance": 0.1},
        "initial": {"variance": 1.0},
        "observations": {"fraction": 0.1, "variance": 0.04},
        "twin": {"steps": STEPS},
    }


def measured(ranks: int, folder: Path, case: dict) -> dict:
    (folder / "case.json").write_text(json.dumps(case | {"output": {"covariance": False}}))
    environment = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    command = ["mpiexec", "-n", str(ranks), sys.executable, str(Path(__file__).resolve()), "rank"]
    done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout)


def as_a_rank() -> None:
    """The set-up lasts from the reading of the case to the first step."""
    from dkf_mpi.case.document import Document
    from dkf_mpi.case.load import load_case
    from dkf_mpi.loop.run import Request, run_case
    from dkf_mpi.parallel.resources import peak_memory
    from dkf_mpi.parallel.team import Team

    team = Team()
    times = [time.process_time()]
    request = Request(Path("out"), overwrite=True, progress=lambda done, total: times.append(time.process_time()))
    with team.ending_together():
        case = load_case(Document.read(json.loads(Path("case.json").read_text())), team)
        summary = run_case(team, case, request).summary
    figures = team.allgather((peak_memory() / 1e6, times[1] - times[0], (times[-1] - times[1]) / STEPS))
    if team.leads:
        print(json.dumps(summary | dict(zip(("memory", "setup", "step"), np.transpose(figures).tolist(), strict=True))))


def growth(kinds: list[str], each: int, settings: list[str]) -> None:
    from common import show

    show("model", "settings", "states", "peak MB", "growth", "set-up CPU s, most", "growth", "median", "growth")
    for kind in kinds:
        runs: dict[str, list[dict]] = {name: [] for name in settings}
        for ranks in (2, 16):
            side = round((ranks * each) ** 0.5)
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                shape = [side**2] if kind == "line" else [side, side]
                case = write_mesh(folder, side) if kind == "mesh" else write_matrices(folder, shape, kind != "graph")
                given = {"method": "banded", "bandwidth": 16} if kind == "line" else GIVEN
                for name, found in runs.items():
                    found.append(measured(ranks, folder, case | {"filter": given if name == "given" else {}}))
        for name, (few, many) in runs.items():
            cells = [f"{few['states']} → {many['states']}"]
            for key, figure in (("memory", np.max), ("setup", np.max), ("setup", np.median)):
                before, after = figure(few[key]), figure(many[key])
                cells += [f"{before:.3g} → {after:.3g}", f"{after / before - 1:+.0%}"]
            show(kind, name, *cells)


def refined(ranks: int) -> None:
    case = on_mesh({"rectangle": [[0, 1424], [0, 1424]], "cells": 89}, refine=4, dirichlet={"left": 1})
    with tempfile.TemporaryDirectory() as folder:
        found = measured(ranks, Path(folder), case | {"filter": GIVEN})
    print(
        f"{found['states']} nodes on {ranks} ranks: {sum(found['memory']) / 1000:.2f} GB in all, "
        f"{max(found['memory']):.0f} MB on the largest rank; CPU seconds in all, {sum(found['setup']):.0f} to set up "
        f"and {sum(found['step']):.0f} a step; RMSE {found['rmse']:.4f} against a spread of {found['spread']:.4f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["growth", "refined", "rank"])
    parser.add_argument("kinds", nargs="*", default=["files", "graph", "line", "mesh"])
    parser.add_argument("--each", type=int, default=20_000, help="states a rank")
    parser.add_argument("--settings", nargs="+", default=["given", "default"], choices=["given", "default"])
    parser.add_argument("--ranks", type=int, default=4, help="for the refined mesh")
    arguments = parser.parse_args()
    if arguments.study == "growth":
        growth(arguments.kinds, arguments.each, arguments.settings)
    elif arguments.study == "refined":
        refined(arguments.ranks)
    else:
        as_a_rank()
