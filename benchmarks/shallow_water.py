"""The extended filter beside two ensembles, on the shallow-water example. DAPPER's LETKF needs the `peers` extra.

The ensembles' radii and inflations are first tuned on a small sea, with another draw.
"""

import argparse
import itertools
import time
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import INPUTS, Case, show
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import dkf_mpi
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.feeds import twin_in_even_runs
from dkf_mpi.models import covariance
from dkf_mpi.models.operators import whole
from dkf_mpi.models.propagator import Propagators
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team

#: Yields once when it is set up, and then the mean and the variance after each row.
Steps = Iterator[Any]


class Sea:
    """A twin's truth and rows."""

    def __init__(self, side: int, steps: int, seed: int) -> None:
        self.case: Case = tomllib.loads((INPUTS / "shallow-water.toml").read_text())
        self.case["model"] |= {"shape": [side, side], "step": str(INPUTS / self.case["model"]["step"])}
        self.case["twin"] = {"steps": steps, "seed": seed}
        loaded = load_case(Document.read(self.case), Team())
        twin = twin_in_even_runs(Team(), loaded)
        self.side = side
        self.system = loaded.system
        self.rows, self.truths = zip(*((twin.observe(step, None), twin.truth) for step in range(steps)), strict=True)

    def score(self, steps: Steps) -> SimpleNamespace:
        """Errors and spreads are steps × fields."""
        start = time.perf_counter()
        next(steps)
        ready = time.perf_counter()
        squares = [((mean - truth) ** 2, variance) for (mean, variance), truth in zip(steps, self.truths, strict=True)]
        seconds = (time.perf_counter() - ready) / len(self.rows)
        error, spread = np.sqrt(np.reshape(squares, (len(self.rows), 2, 3, -1)).mean(axis=3)).transpose(1, 0, 2)
        return SimpleNamespace(error=error, spread=spread, setup=ready - start, seconds=seconds)


def by_fft(correlation: Any, geometry: Any, size: int, index: np.ndarray) -> Callable[[int], np.ndarray]:
    """Draws on the periodic sea. The package's plane waves would take nearly all of an ensemble's time."""
    side = round(size**0.5)
    points = geometry.points(np.arange(size))
    spectrum = np.fft.rfft2(correlation(np.linalg.norm(points - points[0], axis=1)).reshape(side, side)).real
    root = np.sqrt(np.maximum(spectrum, 0))

    def draw(key: int) -> np.ndarray:
        white = np.random.default_rng(key).normal(size=(side, side))
        return np.fft.irfft2(root * np.fft.rfft2(white), white.shape).ravel()[index]

    return draw


def own(sea: Sea, **keys: Any) -> Steps:
    estimator = dkf_mpi.Filter(sea.case | {"filter": keys})
    yield
    for step, row in enumerate(sea.rows):
        if step:
            estimator.predict()
        estimator.update(row)
        yield estimator.mean, estimator.variance


def letkf(sea: Sea, members: int, localization: float, inflation: float, batch: int = 4) -> Steps:
    """DAPPER's analysis, of all three fields in each square of cells."""
    from dapper.da_methods.ensemble import local_analyses
    from dapper.tools.localization import inds_and_coeffs, rectangular_partitioning

    system = sea.system
    geometry = system.geometry
    model = system.model
    sites = whole(model.H).indices
    tree = KDTree(geometry.points(sites), boxsize=sea.side)
    batches = [geometry.states_at(cells) for cells in rectangular_partitioning((sea.side,) * 2, (batch, batch))]
    tapers = {}
    for states in batches:
        centre = geometry.points(states).mean(axis=0)
        near = np.array(tree.query_ball_point(centre, 3.7 * localization), int)
        distances = np.linalg.norm(geometry.apart(geometry.points(sites[near]), centre), axis=1)
        kept, weights = inds_and_coeffs(distances, localization, tag="GC")
        tapers[states[0]] = near[kept], weights

    def draws(sampler: Callable[[int], np.ndarray], step: int) -> np.ndarray:
        drawn = np.array([sampler(10**6 + step * members + member) for member in range(members)])
        return drawn - drawn.mean(axis=0)

    every = np.arange(system.states)
    advance = Propagators(Team(), even_runs(Team(), system.states), system.structure)(model)
    disturb = model.Q.sampler(every)
    E = draws(system.initial.covariance.sampler(every), 0)
    R = SimpleNamespace(sym_sqrt_inv=sp.diags_array(model.R.diagonal(np.arange(len(sites))) ** -0.5))
    yield
    for step, row in enumerate(sea.rows):
        if step:
            E = advance(np.ascontiguousarray(E.T), None).T + draws(disturb, step)
            E += (inflation - 1) * (E - E.mean(axis=0))
        E = local_analyses(E, E[:, sites], R, row, batches, lambda states: tapers[states[0]])[0]
        yield E.mean(axis=0), E.var(axis=0, ddof=1)


def tuned(sea: Sea, contender: Callable[..., Steps], radii: list[float]) -> dict[str, float]:
    """By the product of the three fields' errors, in the later half of the run."""

    def error(keys: dict[str, float]) -> float:
        return float(np.prod(sea.score(contender(sea, **keys)).error[len(sea.rows) // 2 :].mean(axis=0)))

    return min(({"localization": r, "inflation": i} for r, i in itertools.product(radii, (1.0, 1.03))), key=error)


def compare(arguments: argparse.Namespace) -> None:
    small = Sea(arguments.tuning_side, arguments.steps, seed=2)
    sea = Sea(arguments.side, arguments.steps, seed=1)
    covariance.field_sampler = by_fft
    contenders: dict[str, Callable[[Sea], Steps]] = {"tiled": partial(own, method="tiled")}
    ensembles = {"ensemble": partial(own, method="ensemble")} | ({} if arguments.no_peer else {"LETKF": letkf})
    for (name, contender), members in itertools.product(ensembles.items(), arguments.members):
        keys = tuned(small, partial(contender, members=members), arguments.radii)
        label = f"{name}, {members} members, radius {keys['localization']:g}, inflation {keys['inflation']:g}"
        contenders[label] = partial(contender, members=members, **keys)
    shown = np.unique(np.linspace(0, arguments.steps - 1, 5).astype(int))
    print(f"{sea.system.states} states. Errors are RMSE, of h in m and of the velocity in m/s.")
    show("filter", *(f"step {step}" for step in shown), "spread over error", "s a step", "set-up, s")
    for label, contender in contenders.items():
        found = sea.score(contender(sea))
        errors = (f"{h:.3f}, {np.hypot(u, v):.3f}" for h, u, v in found.error[shown])
        show(label, *errors, float(np.mean(found.spread / found.error)), found.seconds, found.setup)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=184, help="184 gives 101,568 states")
    parser.add_argument("--tuning-side", type=int, default=40)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--members", type=int, nargs="+", default=[40])
    parser.add_argument("--radii", type=float, nargs="+", default=[2.0, 3.0, 4.0, 6.0])
    parser.add_argument("--no-peer", action="store_true", help="leave DAPPER's LETKF out")
    with threadpool_limits(1):
        compare(parser.parse_args())
