"""Khan and Moura's Figures 5, 6, 9 and 10, and the divergence of their equation 24."""

import argparse
import logging
from pathlib import Path

import numpy as np
import scipy.io
from common import INPUTS, Case, filtered, show
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkf_mpi import NumericalError
from dkf_mpi.kernels import band

N, RELAXATION, STEPS = 100, 0.1, 30
WIDTHS = 1, 2, 5, 10, 15, 20
PAD = 3 * N


def to_band(A: np.ndarray, L: int, width: int) -> np.ndarray:
    """A's L-band in the kernels' storage, between decoupled ghost rows."""
    stored = np.zeros((N + 2 * PAD, width + 1))
    stored[:, 0] = 1
    for k in range(L + 1):
        stored[PAD : PAD + N - k, k] = A.diagonal(k)
    return stored


def collapsed(stored: np.ndarray, L: int) -> np.ndarray:
    """Completes the band in place, and returns the whole matrix."""
    regression = np.zeros((len(stored), L + 1))
    band.project(stored, regression, PAD, PAD + N)
    band.collapse(regression, stored, PAD, PAD + N)
    rows, columns = np.triu_indices(N)
    A = np.zeros((N, N))
    A[rows, columns] = A[columns, rows] = stored[PAD + rows, columns - rows]
    return A


def dici_step(S: np.ndarray, Z: np.ndarray, L: int) -> np.ndarray:
    """The map Υ of equation 62."""
    stored = to_band(S, N - 1, 2 * N)
    band.iterate(to_band(Z, L, L), stored, RELAXATION, np.zeros(N), PAD, PAD + N)
    return collapsed(stored, L)


def random_member(rng: np.random.Generator, L: int) -> np.ndarray:
    """Of the set Ξ, drawn as in section V-B-1."""
    noise = rng.normal(size=(N, N))
    vectors = np.linalg.eigh(noise + noise.T)[1]
    return collapsed(to_band(vectors * rng.uniform(0, 10, N) @ vectors.T, L, N), L)


def figure_5(axes: Axes, rng: np.random.Generator, trials: int) -> None:
    quotients = []
    for L in rng.integers(1, N // 2 + 1, trials):
        X, Y, Z = random_member(rng, L), random_member(rng, L), np.linalg.inv(random_member(rng, L))
        quotients.append(np.linalg.norm(dici_step(X, Z, L) - dici_step(Y, Z, L), 2) / np.linalg.norm(X - Y, 2))
    axes.hist(quotients, 50)
    axes.set(title="Figure 5: the contraction quotient", xlabel="α")
    print(f"Figure 5: α from {min(quotients):.4f} to {max(quotients):.4f} in {trials} trials")


def figure_6(axes: Axes, rng: np.random.Generator, trials: int) -> None:
    gaps = np.zeros((trials, 100))
    for trial, L in enumerate(rng.integers(1, N // 2 + 1, trials)):
        S = random_member(rng, L)
        Z = np.linalg.inv(S)
        dici = jor = random_member(rng, L)
        for t in range(gaps.shape[1]):
            dici, jor = dici_step(dici, Z, L), jor + RELAXATION * (np.eye(N) - Z @ jor) / Z.diagonal()[:, None]
            gaps[trial, t] = np.linalg.norm(jor - S, 2) - np.linalg.norm(dici - S, 2)
    for summary in (np.max, np.mean, np.min):
        axes.plot(summary(gaps, axis=0), label=summary.__name__)
    axes.set(title="Figure 6: JOR's error less DICI-OR's", xlabel="iteration")
    print(f"Figure 6: least gap {gaps.min():.2g}; negative at {np.mean(gaps < 0):.1%} of the iterations")


def paper_case(bandwidth: int) -> Case:
    F, H = (scipy.io.mmread(INPUTS / "khan-moura" / name).toarray() for name in (f"F-{bandwidth}.mtx", "H.mtx"))
    unit = {"variance": 1.0}
    return {"model": {"F": F}, "process_noise": unit, "initial": unit, "observations": unit | {"H": H}}


def error_curve(case: Case, trials: int, method: str = "banded", **settings: object) -> np.ndarray:
    """The trace of the true error covariance at each step. All filters see the same draws."""
    twins = (case | {"twin": {"steps": STEPS, "seed": seed}} for seed in range(trials))
    results = (filtered(twin, method, ordering="given", **settings) for twin in twins)
    return np.mean([((result.mean - result.truth) ** 2).sum(axis=1) for result in results], axis=0)


def compare(axes: Axes, title: str, case: Case, trials: int, filters: dict[str, dict[str, object]]) -> None:
    """Each curve is the Riccati trace times the filter's error over the exact filter's, which cancels most noise."""
    riccati = filtered(case | {"twin": {"steps": STEPS}}, "exact").variance.sum(axis=1)
    optimal = error_curve(case, trials, "exact")
    axes.plot(riccati, "k--", label="Riccati")
    print(f"{title}: Riccati trace {riccati[-1]:.2f}; error over the exact filter's")
    for label, settings in filters.items():
        try:
            ratio = error_curve(case, trials, **settings) / optimal
        except NumericalError as error:
            show(label, f"fails: {str(error)[:60]}")
            continue
        axes.plot(riccati * ratio, label=label)
        show(label, f"{ratio[STEPS // 2 :].mean():.4f}")
    axes.set(title=title, xlabel="step", ylabel="trace of the error covariance")


def divergence(axes: Axes, case: Case, name: str) -> None:
    """Equation 24 at the last step, with Z rebuilt from the band that the filter holds."""

    def power(A: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(A)
        return vectors * values**exponent @ vectors.T

    twin = case | {"twin": {"steps": STEPS}}
    S, values = filtered(twin, "exact").covariance().toarray(), []
    for L in WIDTHS:
        held = filtered(twin, "banded", bandwidth=L, ordering="given").covariance().toarray()
        approximate = collapsed(to_band(held, L, N), L)
        values.append(
            np.sum((power(S, 0.5) @ (power(approximate, -1) - power(S, -1)) @ power(approximate, 0.5)) ** 2) / 2
        )
    axes.semilogy(WIDTHS, values, "o-", label=name)
    axes.set(title="The divergence of equation 24", xlabel="L")
    show(f"divergence, {name}", *map(float, values))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", type=int, default=1, help="multiplies the numbers of trials")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/khan-moura.png"))
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    logging.disable()
    figure = Figure(figsize=(15, 8), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    figure_5(panels[0], rng, 1000 * arguments.effort)
    figure_6(panels[1], rng, 20 * arguments.effort)
    for axes, letter, bandwidth in zip(panels[2:4], "ab", (20, 36), strict=True):
        by_width = {f"L = {L}": {"bandwidth": L} for L in WIDTHS}
        compare(axes, f"Figure 9({letter})", paper_case(bandwidth), 30 * arguments.effort, by_width)
        divergence(panels[5], paper_case(bandwidth), f"F {bandwidth}-banded")
    by_count = {f"t = {t}": {"bandwidth": 20, "inversion": "dici", "iterations": t} for t in (1, 10, 30, 100, 200)}
    compare(panels[4], "Figure 10", paper_case(36), 5 * arguments.effort, by_count | {"direct": {"bandwidth": 20}})
    for axes in panels[1:]:
        axes.legend()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output, dpi=110)
    print(f"Wrote {arguments.output}")
