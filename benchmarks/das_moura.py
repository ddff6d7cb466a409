"""Das and Moura's whole experiment, timed, and their Figure 4 for the error after each update."""

import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import scipy.io
from common import INPUTS, command, filtered, show
from matplotlib.figure import Figure

import dkf_mpi

CASE = INPUTS / "das-moura.toml"


def without_network(sensors: slice) -> np.ndarray:
    """The squared error at each step of a Kalman filter with these sensors."""
    A, H, R, V, prior = (scipy.io.mmread(INPUTS / f"das-moura/{name}.mtx") for name in ("A", "H", "R", "V", "Sigma0"))
    observations = {"H": H.tocsr()[sensors], "matrix": R.tocsr()[sensors, sensors]}
    case = {
        "model": {"F": A},
        "process_noise": {"matrix": V},
        "initial": {"matrix": prior},
        "observations": observations,
    }
    return filtered(case | {"twin": tomllib.loads(CASE.read_text())["twin"]}, "exact").variance.sum(axis=1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        trials = command(2, "run", CASE, f"--output={folder}")["monte_carlo"]
        print(f"30 steps of gain design and 1000 trials on two ranks: {time.perf_counter() - start:.1f} s; {trials}")
        result = dkf_mpi.open_result(folder)
    curves = {
        "central": without_network(slice(None)),
        "consensus": result.dataset("trials/predicted"),
        "consensus, 1000 trials": result.dataset("trials/empirical"),
        "no communication": np.mean([without_network(slice(s, s + 2)) for s in range(0, 100, 2)], axis=0),
    }
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    show("filter", "dB at step 29", "above the central filter")
    for label, errors in curves.items():
        axes.plot(10 * np.log10(errors), "x" if "trials" in label else "-", label=label)
        show(label, f"{10 * np.log10(errors[-1]):.2f}", f"{10 * np.log10(errors[-1] / curves['central'][-1]):.2f}")
    axes.set(xlabel="step", ylabel="squared error after the update (dB)")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/das-moura.png", dpi=110)
