"""What every method owes the loop, and what it gets in return."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.linalg import solve
from support import dense
from support.cases import as_case, assert_same, changed, implicit_system, random_system
from test_resume import CASES

import dkf_mpi
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.method import Method
from dkf_mpi.filters.plan import plain_plan
from dkf_mpi.filters.registry import METHODS
from dkf_mpi.loop.choice import choose
from dkf_mpi.models.model import Revision
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True, kw_only=True, eq=False)
class Moments(Belief):
    shared = ("x", "S")
    x: np.ndarray
    S: np.ndarray


class Textbook(Method):
    def initial(self):
        start = self.system.initial
        return Moments(x=np.array(start.mean), S=full(start.covariance))

    def predict(self, belief, model, inputs):
        F = whole(model.F)
        return Moments(x=F @ belief.x + whole(model.B) @ inputs, S=F @ belief.S @ F.T + full(model.Q))

    def update(self, belief, model, values):
        seen = np.flatnonzero(~np.isnan(values))
        H = model.H.rows(seen).toarray()
        innovation = values[seen] - H @ belief.x
        Sigma = H @ belief.S @ H.T + model.R.block(seen, seen)
        K = solve(Sigma, H @ belief.S).T
        evidence = Evidence(len(seen), np.linalg.slogdet(Sigma)[1], innovation @ solve(Sigma, innovation))
        return Moments(x=belief.x + K @ innovation, S=belief.S - K @ H @ belief.S, updated=True), evidence

    def mean(self, belief):
        return belief.x[self.layout.owned]

    def variance(self, belief):
        return belief.S.diagonal()[self.layout.owned]


def full(covariance):
    return covariance.block(np.arange(covariance.size), np.arange(covariance.size))


def run_registered(case, *arguments, **keywords):
    METHODS["textbook"] = plain_plan(Textbook)
    try:
        return dkf_mpi.run(case, *arguments, **keywords)
    finally:
        del METHODS["textbook"]


def test_a_new_method_gets_results_checkpoints_and_validation(ranks, tmp_path):
    system = random_system(5, 12, span=0, steps=7, correlated=False)
    case = changed(as_case(system, method="textbook"), validation={"stations": [1, 4]})
    assert not ranks(3, run_registered, case, tmp_path / "out", steps=3).complete
    result = ranks(2, run_registered, case, tmp_path / "out", resume=True)
    heard = system["y"].copy()
    heard[:, [1, 4]] = np.nan
    assert (result.method, result.summary["first_step"]) == ("textbook", 3)
    assert_same(dkf_mpi.open_result("out"), dense.kalman(**system | {"y": heard}), 1e-9)
    expected = dkf_mpi.run(changed(case, filter__method="exact")).summary["validation"]
    for score in ("rmse", "coverage", "crps"):
        assert result.summary["validation"][score] == pytest.approx(expected[score])
    with pytest.raises(dkf_mpi.InputError, match=r"filter\.method.*no method 'textbook'.*exact"):
        dkf_mpi.run(case)


def built(case, comm):
    team = Team(comm)
    return choose(team, load_case(Document.read(case), team)).plan.build()


def went_on_twice(case, comm):
    """From one kept belief: with its method, after that has gone elsewhere, and with a new one."""
    method = built(case, comm)
    model = method.system.model

    def advance(method, belief, level):
        inputs = np.full(model.input_count, level) if model.input_count else None
        for _ in range(2):
            belief = method.predict(belief, model, inputs)
            belief, evidence = method.update(belief, model, np.cos(level * method.sensors))
        return belief, np.concatenate([method.mean(belief), method.variance(belief), [evidence.loglikelihood]])

    belief, _ = method.update(method.initial(), model, np.ones(len(method.sensors)))
    kept = belief.copy()
    belief, first = advance(method, belief, 1.0)
    advance(method, belief, 2.0)
    return first, advance(method, kept.copy(), 1.0)[1], advance(built(case, comm), kept, 1.0)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CASES.keys() - {"steady"}))
def test_a_belief_is_a_value(ranks, name):
    for first, again, elsewhere in ranks.each(2, went_on_twice, CASES[name]):
        np.testing.assert_allclose([again, elsewhere], [first, first], 1e-9, 1e-9)


def under_changing_models(systems, name, comm):
    method = built(as_case(systems[0], method=name), comm)
    belief, total = method.initial(), 0.0
    for step, system in enumerate(systems):
        loaded = load_case(Document.read(as_case(system)), Team(comm))
        model = replace(loaded.system.model, revision=Revision(step, step))
        belief, evidence = method.update(belief, model, system["y"][0][method.sensors])
        belief, total = method.predict(belief, model, system["u"][0]), total + evidence.loglikelihood
    order = np.argsort(method.team.allgatherv(method.layout.owned))
    return *(method.team.allgatherv(part)[order] for part in (method.mean(belief), method.variance(belief))), total


@pytest.mark.parametrize("name", ["exact", "banded", "tiled"])
@pytest.mark.parametrize("make", [random_system, implicit_system])
def test_one_plan_serves_models_that_change_their_numbers(ranks, name, make):
    first, rng = make(3, 10), np.random.default_rng(0)
    systems = [first] + [
        first | {key: first[key] * rng.uniform(0.8, 1.2, first[key].shape[1:] if key in "EFH" else ()) for key in keys}
        for keys in [sorted(first.keys() & set("EFHQR"))] * 2
    ]
    mean, S, total = first["mean"], first["S"], 0.0
    for system in systems:
        rows = np.array([system["y"][0], np.full(6, np.nan)])
        expected = dense.kalman(**system | {"mean": mean, "S": S, "y": rows})
        mean, S, total = expected.mean[1], expected.covariance[1], total + expected.loglikelihood[0]
    for found, wanted in zip(ranks(3, under_changing_models, systems, name), (mean, S.diagonal(), total), strict=True):
        np.testing.assert_allclose(found, wanted, 1e-8, 1e-8)
