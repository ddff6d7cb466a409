"""`exact` beside statsmodels and FilterPy on small models, each timed as a user would: the whole call."""

import argparse
import contextlib
import io
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import show

import dkf_mpi
from dkf_mpi.cli.main import main

STEPS = {4: 10_000, 10: 10_000, 100: 10_000, 1000: 20}
NOISE = 0.5


class System(NamedTuple):
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    y: np.ndarray

    def case(self, **output: bool) -> dict:
        return {
            "model": {"F": self.F},
            "process_noise": {"matrix": self.Q},
            "initial": {"variance": 1.0},
            "observations": {"H": self.H, "variance": NOISE, "values": self.y},
            "output": output,
        }


def drawn(states: int, steps: int, gaps: float) -> System:
    """All matrices are dense, so that no side gains from zeros."""
    rng = np.random.default_rng(0)
    sensors = max(2, states // 4)
    F = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    root = rng.normal(size=(states, 2 * states)) / np.sqrt(20 * states)
    H = rng.normal(size=(sensors, states)) / np.sqrt(states)
    x = rng.normal(size=states)
    y = np.empty((steps, sensors))
    for step in range(steps):
        y[step] = H @ x + np.sqrt(NOISE) * rng.normal(size=sensors)
        x = F @ x + root @ rng.normal(size=2 * states)
    y[rng.random(y.shape) < gaps] = np.nan
    return System(F, root @ root.T, H, y)


def by_statsmodels(system: System, smooth: bool) -> np.ndarray:
    """It is told to keep only what `exact` keeps."""
    from statsmodels.tsa.statespace import kalman_filter as kalman
    from statsmodels.tsa.statespace import kalman_smoother as smoother

    F, Q, H, y = system
    model = smoother.KalmanSmoother(len(H), len(F), design=H, obs_cov=NOISE * np.eye(len(H)), transition=F)
    model["selection"] = np.eye(len(F))
    model["state_cov"] = Q
    model.bind(y.copy())
    model.initialize_known(np.zeros(len(F)), np.eye(len(F)))
    if smooth:
        return model.smooth(smoother.SMOOTHER_STATE | smoother.SMOOTHER_STATE_COV).smoothed_state.T
    model.set_conserve_memory(kalman.MEMORY_NO_PREDICTED | kalman.MEMORY_NO_GAIN | kalman.MEMORY_NO_SMOOTHING)
    return model.filter().filtered_state.T


def by_filterpy(system: System) -> np.ndarray:
    from filterpy.kalman import predict, update

    F, Q, H, y = system
    mean, S = np.zeros(len(F)), np.eye(len(F))
    means = np.empty((len(y), len(F)))
    for step, row in enumerate(y):
        if step:
            mean, S = predict(mean, S, F, Q)
        if (seen := ~np.isnan(row)).any():
            mean, S = update(mean, S, row[seen], NOISE * np.eye(seen.sum()), H[seen])
        means[step] = mean
    return means


def fit_by_statsmodels(system: System) -> np.ndarray:
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    F, Q, H, y = system

    class Noise(MLEModel):
        def update(self, params: np.ndarray, **options: object) -> None:
            self["obs_cov"] = np.exp(super().update(params, **options)[0]) * np.eye(len(H))

    model = Noise(y, len(F))
    model["design"], model["transition"], model["selection"], model["state_cov"] = H, F, np.eye(len(F)), Q
    model.initialize_known(np.zeros(len(F)), np.eye(len(F)))
    fitted = model.fit([np.log(4 * NOISE)], disp=False, low_memory=True)
    return np.exp(fitted.params)


def fit_by_command(system: System) -> np.ndarray:
    """In this process, as the peer is, so that neither pays for its imports."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, array in system._asdict().items():
            np.save(name, array)
        Path("case.toml").write_text(
            'model.F = "F.npy"\nprocess_noise.matrix = "Q.npy"\ninitial.variance = 1.0\n'
            f'observations = {{ H = "H.npy", values = "y.npy", variance = {4 * NOISE} }}\n'
        )
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
            main(["fit", "case.toml", "--free", "observations.variance", "--json"])
    return np.array(list(json.loads(printed.getvalue())["parameters"].values()))


def contenders(task: str, system: System) -> list[Callable[[], np.ndarray]]:
    """Ours comes first."""
    if task == "filter":
        peers = [lambda: by_statsmodels(system, False), lambda: by_filterpy(system)]
        return [lambda: dkf_mpi.run(system.case()).mean, *peers]
    if task == "smooth":
        return [lambda: dkf_mpi.run(system.case(smooth=True)).smoothed.mean, lambda: by_statsmodels(system, True)]
    return [lambda: fit_by_command(system), lambda: fit_by_statsmodels(system)]


def compare(task: str, states: int, steps: int, gaps: float, repeats: int, clock: Callable[[], float]) -> None:
    calls = contenders(task, drawn(states, steps, gaps))
    seconds = np.empty((repeats, len(calls)))
    for repeat, number in np.ndindex(seconds.shape):
        began = clock()
        found = calls[number]()
        seconds[repeat, number] = clock() - began
        if not number:
            ours = found
        difference = float(np.abs(found - ours).max())
    own, *peers = np.median(seconds, axis=0)
    show(task, states, steps, gaps, own, *(peer / own for peer in peers), *["-"] * (2 - len(peers)), difference)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["filter", "smooth", "fit"])
    parser.add_argument("--states", type=int, nargs="+", default=list(STEPS))
    parser.add_argument("--steps", type=int, help="at most so many")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    show("task", "states", "steps", "gaps", "exact, s", "statsmodels / exact", "FilterPy / exact", "difference")
    for task in arguments.tasks:
        for call in contenders(task, drawn(4, 50, 0)):  # imports are not timed
            call()
        for states in [size for size in arguments.states if task != "fit" or size <= 100]:
            # statsmodels keeps several covariances a step to smooth, and takes minutes to fit.
            steps = STEPS.get(states, 1000) if task == "filter" or states != 100 else 500
            for gaps in (0.0, 0.2):
                compare(task, states, min(steps, arguments.steps or steps), gaps, arguments.repeats, clock)
