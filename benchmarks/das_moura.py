"""Das and Moura's experiment and their Figure 4: the squared error of the prediction, in theory and in trials."""

import time
from pathlib import Path

import numpy as np
from common import INPUTS, show
from matplotlib.figure import Figure

from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.filters.consensus.network import DenseModel
from dkf_mpi.loop.choice import choose
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.parallel.team import Team


def kalman(model: DenseModel, sensors: np.ndarray, steps: int) -> np.ndarray:
    """The trace of Σ[i+1|i] for a Kalman filter with these sensors."""
    H = model.H[sensors]
    R = model.R[np.ix_(sensors, sensors)]
    P = model.prior
    errors = []
    for _ in range(steps):
        S = P - P @ H.T @ np.linalg.solve(H @ P @ H.T + R, H @ P)
        P = model.A @ ((S + S.T) / 2) @ model.A.T + model.Q
        errors.append(np.trace(P))
    return np.array(errors)


def network(stepper: Stepper, model: DenseModel, steps: int) -> np.ndarray:
    """The same averaged over the agents: in theory, in the trials, and the trials' standard error."""
    errors = []
    values = stepper.prepare(0)
    for step in range(steps):
        stepper.update(step, values)
        values = stepper.prepare(step + 1)
        belief = stepper.belief
        agents = len(belief.estimates)
        theory = np.sum((model.A @ belief.errors.root) ** 2) / agents + np.trace(model.Q)
        trials = np.sum((belief.estimates[:, :, 1:] - belief.truths.states) ** 2, axis=(0, 1)) / agents
        errors.append([theory, trials.mean(), trials.std(ddof=1) / np.sqrt(len(trials))])
    return np.transpose(errors)


def draw(central: np.ndarray, theory: np.ndarray, trials: np.ndarray, alone: np.ndarray) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(
        range(len(central)), *10 * np.log10([alone.min(0), alone.max(0)]), color="0.8", label="each agent alone"
    )
    axes.plot(10 * np.log10(theory), label="consensus + innovations, in theory")
    axes.plot(10 * np.log10(trials), "x", color="C0", label="the same in 1000 trials")
    axes.plot(10 * np.log10(central), "k", label="central filter")
    axes.set(xlabel="step", ylabel="squared error of the prediction (dB)")
    axes.legend()
    return figure


if __name__ == "__main__":
    team = Team.alone()
    case = load_case(Document.read(INPUTS / "das-moura.toml"), team)
    choice = choose(team, case)
    model = choice.plan.dense_model
    start = time.process_time()
    theory, trials, standard_error = network(Stepper(team, case, choice, recording=False), model, case.steps)
    print(f"{case.steps} steps of gain design and trials: {time.process_time() - start:.0f} s of CPU time")
    central = kalman(model, np.arange(len(model.H)), case.steps)
    alone = np.array([kalman(model, sensors, case.steps) for sensors in choice.plan.agents.sensors])
    curves = {"central": central, "consensus": theory, "trials": trials, "the best agent alone": alone.min(axis=0)}
    show("filter", "dB at step 19", "at step 29", "above the central filter")
    for label, errors in curves.items():
        show(label, *(f"{10 * np.log10(ratio):.2f}" for ratio in (errors[19], errors[29], errors[29] / central[29])))
    print(
        f"The trials are within {np.max(np.abs(trials - theory) / standard_error):.1f} standard errors of the theory."
    )
    Path("results").mkdir(exist_ok=True)
    draw(central, theory, trials, alone).savefig("results/das-moura.png", dpi=100)
