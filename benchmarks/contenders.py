"""Runs one filter on a problem that peers.py has written, on one core, in a process of its own."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import Case, field
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import dkf_mpi
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.resources import peak_memory
from dkf_mpi.parallel.team import Team

LENGTH, FRACTION, NOISE = 4.0, 0.05, 0.04
#: Yields once when it is set up, and then the mean and the variance after each row.
Steps = Iterator[Any]


def plate(side: int, sites: np.ndarray) -> Case:
    H = sp.csr_array((np.ones(len(sites)), sites, np.arange(len(sites) + 1)), shape=(len(sites), side * side))
    return field([side, side], LENGTH, FRACTION) | {"observations": {"H": H, "variance": NOISE}}


def own(case: Case, rows: np.ndarray, **settings: Any) -> Steps:
    estimator = dkf_mpi.Filter(case | {"filter": settings})
    yield
    for step, row in enumerate(rows):
        if step:
            estimator.predict()
        estimator.update(row)
        yield estimator.mean, estimator.variance


def _system(case: Case) -> Any:
    return load_case(Document.read(case), Team()).system


def dense_model(case: Case) -> tuple[np.ndarray, ...]:
    system = _system(case)
    every = np.arange(system.states)
    covariances = (covariance.block(every, every) for covariance in (system.model.Q, system.initial.covariance))
    return whole(system.model.F).toarray(), whole(system.model.H).toarray(), *covariances


def statsmodels(case: Case, rows: np.ndarray) -> Steps:
    from statsmodels.tsa.statespace import kalman_filter as kalman

    F, H, Q, S = dense_model(case)
    model = kalman.KalmanFilter(len(H), len(F), design=H, obs_cov=NOISE * np.eye(len(H)), transition=F, state_cov=Q)
    model["selection"] = np.eye(len(F))
    model.bind(rows.copy())
    model.initialize_known(np.zeros(len(F)), S)
    model.set_conserve_memory(kalman.MEMORY_NO_PREDICTED | kalman.MEMORY_NO_GAIN | kalman.MEMORY_NO_SMOOTHING)
    yield
    result = model.filter()
    for step in range(len(rows)):
        yield result.filtered_state[:, step], result.filtered_state_cov[:, :, step].diagonal()


def filterpy(case: Case, rows: np.ndarray) -> Steps:
    from filterpy.kalman import predict, update

    F, H, Q, S = dense_model(case)
    mean = np.zeros(len(F))
    yield
    for step, row in enumerate(rows):
        if step:
            mean, S = predict(mean, S, F, Q)
        seen = ~np.isnan(row)
        mean, S = update(mean, S, row[seen], NOISE * np.eye(seen.sum()), H[seen])
        yield mean, S.diagonal()


class Ensemble:
    """The plate's dynamics and centred draws, for an LETKF. Members are rows."""

    def __init__(self, case: Case, members: int, inflation: float) -> None:
        system = self.system = _system(case)
        every = np.arange(system.states)
        self.points, self.sites = system.geometry.points(every), whole(system.model.H).indices
        self._F, self._members, self._inflation = whole(system.model.F), members, inflation
        self._start, self._disturb = system.initial.covariance.sampler(every), system.model.Q.sampler(every)

    def first(self) -> np.ndarray:
        return self._draws(self._start, 0)

    def advanced(self, E: np.ndarray, step: int) -> np.ndarray:
        E = (self._F @ E.T).T + self._draws(self._disturb, step)
        if self._inflation != 1:
            E += (self._inflation - 1) * (E - E.mean(axis=0))
        return E

    def _draws(self, sampler: Callable[[int], np.ndarray], step: int) -> np.ndarray:
        drawn = np.array([sampler(10**6 + step * self._members + member) for member in range(self._members)])
        return drawn - drawn.mean(axis=0)


def petsc(case: Case, rows: np.ndarray, members: int, localization: float, inflation: float) -> Steps:
    from petsc_letkf import PetscLetkf

    ensemble = Ensemble(case, members, inflation)
    # DAPPER's taper of radius r is Gaspari and Cohn's of 1.82 r.
    peer = PetscLetkf(ensemble.points, ensemble.sites, members, 1.82 * localization)
    peer.with_members(lambda E: np.copyto(E, ensemble.first()))
    peer.analyse(np.full(rows.shape[1], np.nan), NOISE)  # its first analysis works out the tapers
    yield
    moments = []
    for step, row in enumerate(rows):
        if step:
            peer.with_members(lambda E, step=step: np.copyto(E, ensemble.advanced(E, step)))
        peer.analyse(row, NOISE)
        peer.with_members(lambda E: moments.append((E.mean(axis=0), E.var(axis=0, ddof=1))))
        yield moments.pop()


def letkf(case: Case, rows: np.ndarray, members: int, localization: float, inflation: float, batch: int) -> Steps:
    """DAPPER's analysis. Its own driver holds Q, R and all distances dense, so it gets sparse ones from here."""
    from dapper.da_methods.ensemble import local_analyses
    from dapper.tools.localization import inds_and_coeffs, rectangular_partitioning

    ensemble = Ensemble(case, members, inflation)
    points, sites, tapers = ensemble.points, ensemble.sites, {}
    tree, batches = KDTree(points[sites]), rectangular_partitioning(ensemble.system.geometry.shape, (batch, batch))
    for states in batches:
        near = np.array(tree.query_ball_point(centre := points[states].mean(axis=0), 3.7 * localization), int)
        kept, weights = inds_and_coeffs(np.linalg.norm(points[sites[near]] - centre, axis=1), localization, tag="GC")
        tapers[states[0]] = near[kept], weights

    E = ensemble.first()
    R = SimpleNamespace(sym_sqrt_inv=sp.eye_array(len(sites)) / np.sqrt(NOISE))
    yield
    for step, row in enumerate(rows):
        if step:
            E = ensemble.advanced(E, step)
        seen = ~np.isnan(row)

        def taper(states: np.ndarray, seen: np.ndarray = seen) -> tuple[np.ndarray, np.ndarray]:
            near, weights = tapers[states[0]]
            return near[seen[near]], weights[seen[near]]

        E = local_analyses(E, E[:, sites], R, np.nan_to_num(row), batches, taper)[0]
        yield E.mean(axis=0), E.var(axis=0, ddof=1)


def contest(problem: Path, name: str, settings: dict[str, Any]) -> dict[str, Any]:
    given = np.load(problem)
    case, rows, scored = plate(int(given["side"]), given["sites"]), given["rows"], given["scored"]
    peers = {"statsmodels": statsmodels, "FilterPy": filterpy, "LETKF": letkf, "PETSc": petsc}
    start = time.process_time()
    steps = peers[name](case, rows, **settings) if name in peers else own(case, rows, method=name, **settings)
    next(steps)
    ready = time.process_time()
    mean, variance = np.array([(mean[scored], variance[scored]) for mean, variance in steps]).transpose(1, 0, 2)
    times = {"setup": ready - start, "seconds": (time.process_time() - ready) / len(rows)}
    return times | {"memory": peak_memory(), "mean": mean.tolist(), "variance": variance.tolist()}


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(contest(Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3]))))
