import numpy as np
import pytest
import scipy.io
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense, precise
from support.cases import INPUTS, as_case, assert_same, changed, field, random_system
from support.commands import called, facts, write_case

from dkf_mpi import InputError, NumericalError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.filters.consensus.design import GainDesign
from dkf_mpi.parallel.team import Team

RING = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]
#: around it, some differences between neighbours shrink to 1e-8 of the errors
TRIANGLE = [*RING[:4], (1, 3)]


def networked(seed, singular=False, steps=8, gaps=True):
    """Five agents with two correlated sensors each, on five states."""
    rng, system = np.random.default_rng(seed), random_system(seed, 5, reach=4, steps=steps)
    H = rng.normal(size=(10, 5)) * (np.arange(5) < 5 - 2 * singular)
    y = np.where(rng.random((steps, 10)) < 0.15 * gaps, np.nan, rng.normal(size=(steps, 10)))
    return system | {
        "F": system["F"] + 0.2 * np.eye(5, k=1),
        "H": H,
        "R": np.kron(np.eye(5), [[2, 0.5], [0.5, 1]]),
        "y": y,
    }


def consensus(system, network=RING, **keys):
    return as_case(system, method="consensus", network=network, agents=[[s, s // 2] for s in range(10)], **keys)


@pytest.mark.parametrize(
    ("edges", "singular", "count", "steps"),
    [
        (RING, False, 4, 8),
        (RING, True, 1, 8),
        (RING[:4], False, 1, 8),
        (RING[:4], True, 4, 8),
        (TRIANGLE, False, 1, 12),
        (TRIANGLE, True, 1, 8),
        ([*RING, (1, 3)], False, 4, 12),
    ],
    ids=["ring", "ring-singular", "path", "path-singular", "triangle", "triangle-singular", "ring-with-chord"],
)
def test_each_agent_equals_the_dense_derivation(ranks, edges, singular, count, steps):
    system = networked(1, singular, steps)
    result = ranks(count, run, consensus(system, edges))
    mean, variance = dense.consensus(**system, agents=np.arange(10) // 2, edges=edges)
    np.testing.assert_allclose(result.dataset("agents/mean"), mean, atol=1e-5)
    np.testing.assert_allclose(result.dataset("agents/variance"), variance, atol=1e-9)
    np.testing.assert_array_equal(result.mean, result.dataset("agents/mean")[:, 0])


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), singular=st.booleans(), count=st.sampled_from([2, 3, 7]))
@settings(max_examples=5)
def test_no_agent_beats_the_central_filter_on_any_ranks(ranks, seed, singular, count):
    system = networked(seed, singular, steps=4)
    result, central = ranks(count, run, consensus(system)), dense.kalman(**system)
    assert np.all(result.dataset("agents/variance") >= central.variance[:, None] - 1e-7)
    np.testing.assert_allclose(result.loglikelihood, central.loglikelihood, atol=1e-9)
    assert_same(result, run(consensus(system)), 1e-9)


@pytest.mark.parametrize("singular", [False, True])
def test_a_single_agent_is_the_central_filter(singular):
    system = networked(2, singular)
    case = changed(consensus(system, []), filter__agents=[[sensor, "hub"] for sensor in range(10)])
    assert_same(run(case), dense.kalman(**system), 1e-8)


def test_variances_stay_true_where_innovations_are_negligible():
    """Here some differences shrink below the cut-off. Large gains act on others, between estimates far from zero."""
    system = networked(2, steps=12)
    system["u"] *= 1e6
    result = run(consensus(system, TRIANGLE, trials=2000))
    trials = result.summary["monte_carlo"]
    assert abs(trials["empirical"] - trials["predicted"]) < 3 * trials["standard_error"]
    optimal = dense.consensus(**system, agents=np.arange(10) // 2, edges=TRIANGLE)[1]
    np.testing.assert_allclose(result.dataset("agents/variance"), optimal, atol=1e-5)


def test_a_vague_prior_keeps_its_digits_or_is_refused():
    line = {"F": np.eye(2) + np.eye(2, k=1), "Q": 1e-4 * np.eye(2), "H": np.eye(1, 2), "R": np.eye(1)}
    line |= {"mean": np.zeros(2), "S": 1e18 * np.eye(2), "y": np.array([[0.0], [1.2], [1.9], [3.1]])}
    keys = {"network": [], "agents": [[0, "a"]]}
    np.testing.assert_allclose(run(as_case(line, **keys)).variance, precise.kalman(**line).variance, 1e-6)
    with pytest.raises(NumericalError, match="vague prior"):
        run(as_case(line | {"S": 1e26 * np.eye(2)}, **keys))


def test_monte_carlo_error_agrees_with_the_prediction(ranks):
    result = ranks(2, run, consensus(networked(3, singular=True, steps=6), trials=4000))
    empirical, error, predicted = (
        result.dataset(f"trials/{name}") for name in ("empirical", "standard_error", "predicted")
    )
    assert np.all(np.abs(empirical - predicted) < 4 * error) and np.all(error < 0.02 * predicted)
    np.testing.assert_allclose(predicted, result.dataset("agents/variance").sum(axis=2).mean(axis=1))
    assert result.summary["monte_carlo"]["predicted"] == pytest.approx(predicted.mean())


@pytest.mark.slow
def test_gains_freeze_are_saved_and_serve_again(monkeypatch, ranks, tmp_path):
    system, designs, update = networked(4, steps=30, gaps=False), [], GainDesign.update
    monkeypatch.setattr(GainDesign, "update", lambda *arguments: designs.append(update(*arguments)))
    expected = run(consensus(system), "design")
    assert 5 < len(designs) < 25
    designs.clear()
    assert_same(run(consensus(system, gains="design")), expected, 1e-12)
    assert not designs
    system["y"][[7, 28], 3] = np.nan
    later = consensus(system, gains=tmp_path / "design")
    ranks(3, run, later, tmp_path / "out", steps=4)
    assert_same(ranks(2, run, later, tmp_path / "out", resume=True), run(consensus(system)), 1e-9)
    with pytest.raises(InputError, match=r"filter\.network has changed"):
        run(consensus(system, RING[:4], gains="design"))
    with xarray.open_dataset("design/result.h5", group="agents") as agents:
        assert agents["mean"].dims == ("step", "agent", "state")


def ring_of_six(**model):
    return changed(field([6], **model), observations={"H": np.eye(6).tolist(), "variance": 0.5})


@pytest.mark.parametrize(
    ("network", "edges", "connectivity"),
    [
        ("{kind='ring'}", 6, 1),
        ("{kind='ring', reach=2}", 12, 4),
        ("{kind='lattice', shape=[2,3]}", 7, 1),
        ("{kind='erdos-renyi', edges=15}", 15, 6),
        ("{kind='radius', radius=1.1}", 5, 2 - np.sqrt(3)),
    ],
)
def test_generated_networks(network, edges, connectivity):
    links = load_case(Document.read(ring_of_six(), [f"filter.network={network}"]), Team()).agents.links.toarray()
    laplacian = np.diag(links.sum(axis=1)) - links
    assert (links.sum() // 2, np.linalg.eigvalsh(laplacian)[1]) == (edges, pytest.approx(connectivity))


@pytest.mark.slow
def test_the_network_tracks_an_unstable_field_that_no_agent_can_alone(tmp_path):
    case = ring_of_six(decay=-0.1, diffusion=0, steps=40, dropout=0)
    arguments = "check", write_case(tmp_path / "case.toml", case), "--set=filter.network={kind='ring'}"
    found = facts(called(*arguments, "--json"))["network"]
    assert (found["edges"], found["algebraic_connectivity"]) == (6, pytest.approx(1))
    assert found["locally_detectable_agents"] == 0 and found["norm_of_A"] == pytest.approx(1.1) and found["settled"]
    radii = found["spectral_radii"]
    assert 0 < radii["coupled"] == pytest.approx(radii["pseudo_state"]) and radii["coupled"] < 1
    assert found["tracking_capacity"] > 1 and found["tolerated_norm_of_A"] == pytest.approx(1.1 / radii["coupled"])
    assert "tracking capacity" in called(*arguments, "--set=model.decay=0.9").stdout

    result = run(changed(case, filter={"network": {"kind": "ring"}, "trials": 200}))
    agents = result.dataset("agents/variance").mean(axis=(1, 2))
    assert agents[-1] == pytest.approx(agents[-10], rel=1e-3)
    assert result.dataset("trials/empirical")[-10:].mean() == pytest.approx(6 * agents[-1], rel=0.1)
    model = load_case(Document.read(case), Team()).system.model
    system = {"F": 1.1 * np.eye(6), "Q": model.Q.block(*[np.arange(6)] * 2), "H": np.eye(6), "R": 0.5 * np.eye(6)}
    system |= {"mean": np.zeros(6), "S": np.eye(6)}
    for sensor in range(6):
        alone = dense.kalman(**system, y=np.tile(np.where(np.arange(6) == sensor, 0, np.nan), (40, 1))).variance
        assert alone[-1].mean() > 6 * alone[-11].mean() > 100 * agents[-1]
    central = dense.kalman(**system, y=np.zeros((40, 6))).variance[-1].mean()
    gap = 10 * np.log10((1.1**2 * agents[-1] + 0.1) / (1.1**2 * central + 0.1))
    assert found["gap_db"] == pytest.approx(gap, abs=0.01)
    assert found["gap_db_after_update"] == pytest.approx(10 * np.log10(agents[-1] / central), abs=0.01)


def test_the_papers_example_is_in_its_regime():
    A, H = (scipy.io.mmread(INPUTS / f"das-moura/{name}.mtx").toarray() for name in "AH")
    values, modes = np.linalg.eigh(A)
    np.testing.assert_array_equal(A, A.T)
    assert np.abs(values).max() == pytest.approx(1.05) and np.all(np.count_nonzero(A, axis=1) == 4)
    growing = modes[:, np.isclose(values, 1.05)]
    assert growing.shape[1] == np.sum(np.abs(values) >= 1)
    # All sensors together see every growing mode. An agent's two cannot.
    assert np.linalg.matrix_rank(H @ growing, 1e-3) == growing.shape[1] > 2


def test_agents_and_edges_by_name_from_files(tmp_path):
    system = networked(5)
    (tmp_path / "agents.csv").write_text(
        "sensor;agent\n" + "".join(f"{s};{'edcba'[s // 2]}\n" for s in reversed(range(10)))
    )
    (tmp_path / "edges.csv").write_text("Links\nFrom,To\n" + "".join(f"{'EDCBA'[a]}, {'edcba'[b]}\n" for a, b in RING))
    assert_same(run(changed(consensus(system, "edges.csv"), filter__agents="agents.csv")), run(consensus(system)), 0)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (consensus(networked(0), [(0, 1), (2, 3), (3, 4)]), "disconnected, in 2 parts: 0, 1; 2, 3, 4"),
        (consensus(networked(0), [*RING, (4, 9)]), r"filter.network\[5\]: there is no agent '9'"),
        (consensus(networked(0) | {"R": np.eye(10) + 0.1}), "sensors 0 and 2 is correlated"),
        (consensus(networked(0, singular=True) | {"F": 1.1 * np.eye(5)}), "not detectable.*1.1"),
        (changed(consensus(networked(0)), filter__agents=[[0, 0]]), "sensors 1, 2, .* have no agent"),
        (consensus(networked(0), None), "filter.network is missing"),
        (consensus(networked(0), {"kind": "lattice"}), "takes shape"),
        (changed(field([60, 60]), filter__network={"kind": "ring"}), 'memory.*"tiled"'),
    ],
)
def test_bad_input(ranks, case, message):
    with pytest.raises(InputError, match=message):
        ranks(2, run, case)


def test_names_that_are_numbers_are_never_taken_for_positions(tmp_path):
    (tmp_path / "y.csv").write_text("t,1,2\n0,0.5,0.5\n")
    case = changed(field([4], fraction=0.5), twin=None, observations__values="y.csv", filter__network=[[0, 1]])
    with pytest.raises(InputError, match="no agent '0'"):
        run(case)
