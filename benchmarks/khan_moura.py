"""Khan and Moura's Figures 9 and 10; their Figures 5 and 6 with the divergence of equation 24; and DICI's speed."""

import argparse
import logging
import time
import tomllib
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.io
from common import INPUTS, Case, field, filtered, show
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkf_mpi import NumericalError, Result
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


def expected_error(case: Case, L: int) -> np.ndarray:
    """The trace of the true error covariance at each step, from the filter's gains S Hᵀ. Q and R are identities."""
    F, H, identity = case["model"]["F"], case["observations"]["H"], np.eye(N)
    twin = case | {"twin": {"steps": STEPS}, "output": {"subsystems": True}}
    claimed = filtered(twin, "banded", bandwidth=L, ordering="given", subsystems=1).dataset("subsystems/covariance")
    prior, traces = identity, []
    for gain in claimed[:, 0] @ H.T:
        kept = identity - gain @ H
        error = kept @ prior @ kept.T + gain @ gain.T
        prior = F @ error @ F.T + identity
        traces.append(error.trace())
    return np.array(traces)


def draw_errors(axes: Axes, title: str, riccati: np.ndarray, curves: dict[str, np.ndarray]) -> None:
    print(f"{title}: the Riccati trace is {riccati[-1]:.1f}. The error over it, in the later half of the steps:")
    for label, curve in curves.items():
        axes.plot(curve, label=label)
        show(label, f"{np.mean((curve / riccati)[STEPS // 2 :]):.3f}")
    axes.plot(riccati, "k--", label="Riccati")
    axes.set(title=title, xlabel="step", ylabel="trace of the error covariance")
    axes.legend(fontsize="small", ncols=2, loc="lower right")


def figure_9(axes: Axes, letter: str, case: Case) -> None:
    curves = {f"L = {L}": expected_error(case, L) for L in WIDTHS}
    draw_errors(axes, f"Figure 9({letter})", expected_error(case, N - 1), curves)


def figure_10(axes: Axes, case: Case, trials: int) -> None:
    """A filter's error is the exact filter's plus its distance from it, so only that distance is sampled."""
    twins = [case | {"twin": {"steps": STEPS, "seed": seed}} for seed in range(trials)]
    exact = [filtered(twin, "exact") for twin in twins]
    riccati = exact[0].variance.sum(axis=1)
    filters = {f"t = {t}": {"inversion": "dici-or", "iterations": t} for t in (1, 10, 30, 100, 200)}
    curves = {}
    for label, settings in (filters | {"direct": {}}).items():
        try:
            means = [filtered(twin, "banded", bandwidth=20, ordering="given", **settings).mean for twin in twins]
        except NumericalError as error:
            show(label, f"fails: {str(error)[:70]}")
            continue
        distances = np.square(np.subtract(means, [result.mean for result in exact])).sum(axis=2)
        curves[label] = riccati + distances.mean(axis=0)
    draw_errors(axes, "Figure 10", riccati, curves)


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


def in_cpu_time(case: Case, inversion: str) -> Result:
    """The trial of the bandwidth on a sample is left out: it can only warn, and takes longer than the run."""
    with (
        mock.patch("time.perf_counter", time.process_time),
        mock.patch("dkf_mpi.loop.choice.measure_widths", lambda *_: {}),
    ):
        return filtered(case, "banded", inversion=inversion, bandwidth=16)


def speed() -> None:
    shipped = tomllib.loads((INPUTS / "heat-rod.toml").read_text())
    shipped["twin"]["steps"] = 20
    rods = {
        "inputs/heat-rod.toml": shipped,
        "4000 cells, length 5, 10% observed": field([4000], 5, 0.1),
        "4000 cells, length 8, 1% observed": field([4000], 8, 0.01),
        "4000 cells, length 60, 0.2% observed": field([4000], 60, 0.002),
    }
    show("rod", "dici over schur: the inversion and the solve", "the whole step", "greatest difference, in deviations")
    for name, case in rods.items():
        direct, dici = (in_cpu_time(case, inversion) for inversion in ("schur", "dici"))
        inverting = [sum(each.summary["phases"][phase] for phase in ("invert", "solve")) for each in (direct, dici)]
        step = dici.summary["seconds_per_step"] / direct.summary["seconds_per_step"]
        deviation = np.sqrt(direct.variance)
        gaps = np.abs([dici.mean - direct.mean, np.sqrt(dici.variance) - deviation]) / deviation
        show(name, inverting[1] / inverting[0], step, float(gaps.max()))


def draw(part: str, effort: int) -> Figure:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    if part == "filter":
        figure_9(left, "a", paper_case(20))
        figure_9(middle, "b", paper_case(36))
        figure_10(right, paper_case(36), 4 * effort)
        return figure
    rng = np.random.default_rng(0)
    figure_5(left, rng, 1000 * effort)
    figure_6(middle, rng, 20 * effort)
    for bandwidth in (20, 36):
        divergence(right, paper_case(bandwidth), f"F {bandwidth}-banded")
    middle.legend()
    right.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("filter", "inversion", "speed"), default="filter")
    parser.add_argument("--effort", type=int, default=1, help="multiplies the numbers of trials")
    parser.add_argument("-o", "--output", type=Path, help="default: results/khan-moura-PART.png")
    arguments = parser.parse_args()
    logging.disable()
    if arguments.part == "speed":
        speed()
    else:
        path = arguments.output or Path(f"results/khan-moura-{arguments.part}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        draw(arguments.part, arguments.effort).savefig(path, dpi=70)
        print(f"Wrote {path}")
