"""The reduced filter on a fine mesh of 250,000 nodes with 100 coarse states and noise of rank 10."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from common import command, median_seconds, show

import dkf_mpi

CASE = """
[model]
kind = "fem"
mesh = {{ rectangle = [[0, 1], [0, 1]], cells = {cells} }}
dt = 0.01
diffusion = 0.002
velocity = ["0.5 - y", "x - 0.5"]
decay = 0.5
[process_noise]
modes = {modes}
variance = 0.01
[initial]
variance = 0.0
[observations]
stations = {stations}
variance = 0.001
[twin]
steps = 20
[filter]
method = "reduced"
coarse_mesh = {{ rectangle = [[0, 1], [0, 1]], cells = 9 }}
inner_product = "mass"
[output]
every = 0
"""
MODES = [f"cos({i} * pi * x) * cos({j} * pi * y)" for i, j in itertools.product(range(1, 6), (1, 3))]
STATIONS = np.random.default_rng(0).random((20, 2)).round(3).tolist()

if __name__ == "__main__":
    show("fine nodes", "set-up (s)", "offline (s a step)", "share in PETSc", "in BLAS", "GB", "online (µs a step)")
    for cells in (49, 499):
        with tempfile.TemporaryDirectory() as folder:
            case = Path(folder, "case.toml")
            case.write_text(CASE.format(cells=cells, modes=MODES, stations=STATIONS))
            run = command(1, "run", case, f"--output={folder}/design")
            online = dkf_mpi.OnlineFilter(f"{folder}/design")
            step = median_seconds(lambda online=online: online.step(np.zeros(20)), 19)
        seconds, phases = run["seconds_per_step"], run["phases"]
        shares = (f"{phases[name] / seconds:.0%}" for name in ("petsc", "blas"))
        show(run["states"], run["setup_seconds"], seconds, *shares, run["peak_memory"] / 1e9, step * 1e6)
