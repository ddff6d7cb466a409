"""Aalto's Table 1 and Figure 1, with exact expectations in place of his 500 samples."""

import tempfile
import tomllib
from pathlib import Path

import h5py
import numpy as np
import scipy.linalg
from common import INPUTS, Case, show
from matplotlib.figure import Figure

import dkf_mpi

N, DT, STEPS = 65, 0.01, 2000
X = np.arange(1, N + 1) / (N + 1)
INNER = np.r_[1 : N + 1, N + 3 : 2 * N + 3]  # the states that the ends do not fix
R = np.diag([0.3, 0.15])


def dense_model() -> dict[str, np.ndarray]:
    """The string, written out here so that the errors rest on nothing in the package."""
    h, identity, sides = 1 / (N + 1), np.eye(N), np.eye(N, k=1) + np.eye(N, k=-1)
    M, K = h * (4 * identity + sides) / 6, (2 * identity - sides) / h
    E, F = np.block([[identity, -DT * identity], [DT * K, (1 + 0.4 * DT) * M]]), scipy.linalg.block_diag(identity, M)
    modes = np.column_stack([(1 - X) * np.sin(np.pi * X), 7 * X**2 * (1 - X), np.sin(6 * np.pi * X) ** 2 / X])
    B = np.vstack([0 * modes, modes]) * np.sqrt(DT * np.array([1, 1, 0.25]))
    C = np.hstack([h * np.array([1.4 / (X + 1) ** 0.7, 1 / (2 - X) ** 0.3]), np.zeros((2, N))])
    return {"A": np.linalg.solve(E, F), "B": B, "C": C, "gram": scipy.linalg.block_diag(K, M)}


A, B, C, GRAM = dense_model().values()


def wave(coarse_nodes: int, **filter_keys: object) -> Case:
    case = tomllib.loads((INPUTS / "wave.toml").read_text())
    case["filter"]["coarse_mesh"]["cells"] = coarse_nodes + 1
    return case | {"filter": case["filter"] | filter_keys, "output": {"every": 0}}


def by_field(covariance: np.ndarray) -> np.ndarray:
    return (GRAM @ covariance).diagonal().reshape(2, N).sum(axis=1)


def error_of(transition: np.ndarray, gain: np.ndarray, lift: np.ndarray) -> np.ndarray:
    """The stationary error of the estimator z ← transition z + gain y, lifted."""
    joint = np.block([[A, np.zeros_like(lift)], [gain @ C @ A, transition]])
    noise = np.block([[B, np.zeros((2 * N, 2))], [gain @ C @ B, gain @ np.sqrt(R)]])
    difference = np.hstack([np.eye(2 * N), -lift])
    return by_field(difference @ scipy.linalg.solve_discrete_lyapunov(joint, noise @ noise.T) @ difference.T)


def kalman_form(F: np.ndarray, H: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gain = np.linalg.solve(H @ prior @ H.T + R, H @ prior).T
    return F - gain @ H @ F, gain


def coarse_model(coarse_nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Kalman filter of the Galerkin model on the coarse mesh, which ignores what that mesh misses."""
    hats = np.maximum(0, 1 - np.abs(X[:, None] * (coarse_nodes + 1) - np.arange(1, coarse_nodes + 1)))
    basis = scipy.linalg.block_diag(hats, hats)
    project = np.linalg.solve(basis.T @ GRAM @ basis, basis.T @ GRAM)
    F, H = np.linalg.inv(project @ np.linalg.solve(A, basis)), C @ basis
    return *kalman_form(F, H, scipy.linalg.solve_discrete_are(F.T, H.T, project @ B @ (project @ B).T, R)), basis


def gains_of(case: Case, *names: str) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder, h5py.File(dkf_mpi.run(case, folder).path) as file:
        return [file["gains"][name][()] for name in names]


def expected_errors(coarse_nodes: int) -> dict[str, np.ndarray]:
    """Of position and of velocity, after 2000 steps."""
    S = np.zeros_like(A)
    for _ in range(STEPS - 1):
        S = A @ S @ A.T + B @ B.T
    lift = gains_of(wave(coarse_nodes), "lift")[0][-1, INNER]
    full = dkf_mpi.run(wave(coarse_nodes, method="exact")).covariance().toarray()[np.ix_(INNER, INNER)]
    return {
        "full": by_field(full),
        "reduced": by_field(S - lift @ lift.T),
        "coarse model": error_of(*coarse_model(coarse_nodes)),
    }


def figure_1(gaps: dict[int, float]) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label, method in (("full", "exact"), ("reduced", "reduced")):
        result = dkf_mpi.run(wave(5, method=method))
        left.plot(np.linspace(0, 1, N + 2), result.mean[-1, : N + 2], "--" if method == "reduced" else "-", label=label)
    left.plot(np.linspace(0, 1, N + 2), result.truth[-1, : N + 2], "k", label="truth")
    left.set(xlabel="x", ylabel="displacement after 2000 steps")
    left.legend()
    h, values = 1 / (np.array(list(gaps)) + 1), list(gaps.values())
    slope, intercept = np.polyfit(np.log(h), np.log(values), 1)
    right.loglog(h, values, "x", h, np.exp(intercept) * h**slope)
    right.set(xlabel="coarse spacing", ylabel="reduced less full", title=f"order {slope:.2f}")
    print(f"order of convergence {slope:.2f}")
    return figure


if __name__ == "__main__":
    errors = {count: expected_errors(count) for count in (1, 2, 5, 10)}
    F, H, prior, lift = gains_of(wave(5, stationary=True), "transition", "prediction", "prior", "lift")
    show("filter", "position", "velocity")
    for name, pair in (errors[5] | {"stationary": error_of(*kalman_form(F, H, prior), lift[INNER])}).items():
        show(name, *(f"{value:.4f}" for value in pair))
    gaps = {count: float((found["reduced"] - found["full"]).sum()) for count, found in errors.items()}
    show("reduced less full, by coarse nodes", *(f"{count}: {gap:.2g}" for count, gap in gaps.items()))
    Path("results").mkdir(exist_ok=True)
    figure_1(gaps).savefig("results/aalto.png", dpi=110)
