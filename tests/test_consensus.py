import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import as_case, assert_same, changed, field, random_system
from support.commands import called, facts, write_case

from dkf_mpi import InputError, run
from dkf_mpi.filters.consensus.design import GainDesign

RING = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]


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


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("edges", [RING, RING[:4]], ids=["ring", "path"])
def test_each_agent_equals_the_dense_derivation(ranks, count, singular, edges):
    system = networked(1, singular)
    result = ranks(count, run, consensus(system, edges))
    mean, variance = dense.consensus(**system, agents=np.arange(10) // 2, edges=edges)
    np.testing.assert_allclose(result.dataset("agents/mean"), mean, atol=1e-5)
    np.testing.assert_allclose(result.dataset("agents/variance"), variance, atol=1e-5)
    np.testing.assert_array_equal(result.mean, result.dataset("agents/mean")[:, 0])


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), singular=st.booleans(), count=st.sampled_from([2, 3, 7]))
@settings(max_examples=15)
def test_no_agent_beats_the_central_filter_on_any_ranks(ranks, seed, singular, count):
    system = networked(seed, singular, steps=5)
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
    """Around this triangle some differences shrink below the cut-off, and the gains ignore them."""
    edges, system = [*RING[:4], (1, 3)], networked(1, steps=12)
    result = run(consensus(system, edges, trials=20_000))
    trials, optimal = (
        result.summary["monte_carlo"],
        dense.consensus(**system, agents=np.arange(10) // 2, edges=edges)[1],
    )
    assert abs(trials["empirical"] - trials["predicted"]) < 3 * trials["standard_error"]
    assert result.dataset("agents/variance").mean() == pytest.approx(optimal.mean(), rel=1e-3)


def test_monte_carlo_error_agrees_with_the_prediction(ranks):
    result = ranks(2, run, consensus(networked(3, singular=True, steps=12), trials=4000))
    empirical, error, predicted = (
        result.dataset(f"trials/{name}") for name in ("empirical", "standard_error", "predicted")
    )
    assert np.all(np.abs(empirical - predicted) < 4 * error) and np.all(error < 0.02 * predicted)
    np.testing.assert_allclose(predicted, result.dataset("agents/variance").sum(axis=2).mean(axis=1))
    assert result.summary["monte_carlo"]["predicted"] == pytest.approx(predicted.mean())


@pytest.mark.slow
def test_gains_freeze_are_saved_and_serve_again(monkeypatch, ranks, tmp_path):
    system, designs, update = networked(4, steps=150, gaps=False), [], GainDesign.update
    monkeypatch.setattr(GainDesign, "update", lambda *arguments: designs.append(update(*arguments)))
    expected = run(consensus(system), "design")
    assert 5 < len(designs) < 100
    designs.clear()
    assert_same(run(consensus(system, gains="design")), expected, 1e-12)
    assert not designs
    system["y"][[7, 120], 3] = np.nan
    later = consensus(system, gains=tmp_path / "design")
    ranks(3, run, later, tmp_path / "out", steps=4)
    assert_same(ranks(2, run, later, tmp_path / "out", resume=True), run(consensus(system)), 1e-9)
    with pytest.raises(InputError, match=r"filter\.network has changed"):
        run(consensus(system, RING[:4], gains="design"))
    with xarray.open_dataset("design/result.h5", group="agents") as agents:
        assert agents["mean"].dims == ("step", "agent", "state")


def network_facts(tmp_path, network, **model):
    case = changed(
        field([6], **model), observations={"H": np.eye(6).tolist(), "variance": 0.5}, filter__method="consensus"
    )
    path = write_case(tmp_path / "case.toml", case)
    assert "tracking capacity" in called("check", path, "--set", f"filter.network={network}").stdout
    return facts(called("check", path, "--json", "--set", f"filter.network={network}"))["network"]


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
def test_generated_networks(tmp_path, network, edges, connectivity):
    found = network_facts(tmp_path, network)
    assert (found["edges"], found["algebraic_connectivity"]) == (edges, pytest.approx(connectivity))


@pytest.mark.slow
def test_check_on_an_unstable_field(tmp_path):
    found = network_facts(tmp_path, "{kind='ring'}", decay=-0.02, diffusion=0)
    assert found["locally_detectable_agents"] == 0 and found["norm_of_A"] == pytest.approx(1.02) and found["settled"]
    assert 0 < found["spectral_radii"]["coupled"] == pytest.approx(found["spectral_radii"]["pseudo_state"])
    assert found["spectral_radii"]["coupled"] < 1 < found["tracking_capacity"]
    case = changed(
        field([6], decay=-0.02, diffusion=0, steps=80, dropout=0), observations={"H": np.eye(6), "variance": 0.5}
    )
    agents = run(changed(case, filter__network={"kind": "ring"})).dataset("agents/variance")[-1]
    central = run(case).variance[-1].mean()
    assert found["gap_db"] == pytest.approx(
        10 * np.log10((1.02**2 * agents.mean() + 0.1) / (1.02**2 * central + 0.1)), abs=0.01
    )
    assert found["gap_db_after_update"] == pytest.approx(10 * np.log10(agents.mean() / central), abs=0.01)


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
