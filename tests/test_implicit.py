"""Models with E, whose mean PETSc advances."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.cases import (
    INPUTS,
    as_case,
    assert_matches_dense,
    assert_near_optimal,
    assert_same,
    changed,
    field,
    implicit_system,
    rerun,
    shared,
)
from support.commands import assert_refused, launched, write_case
from support.rails import Rail

from dkf_mpi import Filter, InputError, NumericalError, run


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), n=st.integers(1, 40), L=st.integers(0, 8), count=st.sampled_from([1, 2, 3, 5]))
@settings(max_examples=15)
def test_any_drawn_system_equals_dense(ranks, seed, n, L, count):
    system = implicit_system(seed, n)
    optimal = dense.kalman(**system)
    assert_matches_dense(ranks(count, run, as_case(system, method="exact")), optimal)
    covering = as_case(system, method="tiled", tile=4, patch=12, collar=n, halo=n + 1)
    assert_matches_dense(ranks(count, rerun, covering), optimal)
    banded = as_case(system, method="banded", bandwidth=L, ordering="given")
    assert_matches_dense(ranks(count, rerun, banded), dense.kalman(**system, L=L))


def test_dici_takes_implicit_models(ranks):
    system = implicit_system(1, 16)
    case = as_case(system, bandwidth=2, ordering="given", inversion="dici")
    assert_matches_dense(ranks(2, run, case), dense.kalman(**system, L=2))


@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_continuous_models_follow_the_theta_method(theta):
    system = implicit_system(2, 12)
    E, A, B = system["E"], system["F"], system["B"]
    case = changed(as_case(system), model__F=None, model__A=A, model__dt=0.3, model__theta=theta)
    stepped = {"E": E - theta * 0.3 * A, "F": E + (1 - theta) * 0.3 * A, "B": 0.3 * B}
    assert_matches_dense(run(case), dense.kalman(**system | stepped))


def test_an_implicit_grid_is_the_same_as_its_matrices():
    laplacian = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(30, 30))
    case = field([30], diffusion=3.0, theta=0.7, boundary="dirichlet", fraction=0.2)
    model = {"A": 3 * laplacian - 0.05 * sp.eye_array(30), "dt": 1.0, "theta": 0.7, "coordinates": np.arange(30)}
    assert_same(run(case), run(changed(case, model=model)), 1e-10)


@pytest.mark.parametrize("method", ["banded", "tiled"])
def test_variance_between_predict_and_update(method):
    system = implicit_system(3, 10)
    estimator = Filter(as_case(system, method=method))
    estimator.update(system["y"][0])
    estimator.predict(system["u"][0])
    expected = dense.kalman(**system | {"y": np.array([system["y"][0], np.full(6, np.nan)])})
    np.testing.assert_allclose(estimator.variance, expected.variance[1])
    estimator.update(system["y"][1])
    np.testing.assert_allclose(estimator.mean, dense.kalman(**system).mean[1])


@pytest.mark.slow
def test_tiled_with_strong_implicit_diffusion(ranks):
    case = changed(field([52, 52], length=4, diffusion=2.0, decay=0.0, theta=1, steps=10), output={"covariance": False})
    tiled = ranks(2, run, case)
    assert_near_optimal(tiled, ranks(2, run, changed(case, filter__method="exact")), 0.015, 0.05)
    assert_same(ranks(3, rerun, changed(case, filter=tiled.summary["filter"])), tiled, 1e-9)


@pytest.mark.slow
def test_petsc_options_pass_through(ranks, tmp_path):
    case = field([12, 12], diffusion=5.0, theta=1, steps=3)
    factored = run(case)
    for options in ("-ksp_type cg -pc_type gamg", "-pc_type jacobi"):
        assert_same(ranks(3, run, changed(case, model__petsc=options)), factored, 1e-9)
    with pytest.raises(NumericalError, match="did not converge: DIVERGED_"):
        ranks(3, run, changed(case, model__petsc="-pc_type none -ksp_max_it 2"))
    with pytest.raises(InputError, match=r"PETSc failed.*nonsense"):
        ranks(2, run, changed(case, model__petsc="-pc_type nonsense"))
    hopeless = os.environ | {"PETSC_OPTIONS": "-ksp_type cg -pc_type none -ksp_max_it 1"}
    assert_refused(launched(2, "run", write_case(tmp_path / "case.toml", case), env=hopeless), 3, "did not converge")


@pytest.mark.parametrize("method", ["exact", "banded", "tiled"])
@pytest.mark.parametrize("E", [np.diag([1.0, 0, 1]), [[1, 2, 0], [2, 4, 0], [0, 0, 1]], np.arange(9).reshape(3, 3) / 7])
def test_a_singular_E(ranks, method, E):
    with pytest.raises(InputError, match=r"model\.E is singular"):
        ranks(2, run, as_case(implicit_system(0, 3) | {"E": E}, method=method))


def test_an_E_that_needs_pivoting(ranks):
    system = implicit_system(0, 4) | {"E": np.eye(4)[[1, 0, 3, 2]]}
    assert_matches_dense(ranks(2, run, as_case(system)), dense.kalman(**system))


def without_petsc(*arguments):
    program = "import sys; sys.modules['petsc4py'] = None; from dkf_mpi.cli.main import main; sys.exit(main())"
    return subprocess.run([sys.executable, "-c", program, *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.slow
def test_a_missing_petsc_says_how_to_get_it():
    assert_refused(without_petsc("run", INPUTS / "channel.toml"), 2, "dkf-mpi[petsc]", "launch/setup --petsc")
    assert without_petsc("run", INPUTS / "five-state.toml").returncode == 0


def rail(size):
    """Cooling for 10 s a step, with noise of about 0.1 K on each node."""
    E, A, B, C = (shared("data/rail") / f"rail_{size}_c60.{name}" for name in "EABC")
    return {
        "model": {"E": E, "A": A, "B": B, "dt": 10.0, "inputs": np.full((8, 7), 20.0)},
        "process_noise": {"variance": 0.01, "factor": E},
        "initial": {"variance": 1.0},
        "observations": {"H": C, "variance": 1e-2},
        "twin": {"steps": 8},
        "output": {"covariance": False},
    }


@pytest.mark.slow
def test_steel_rail_against_dense_and_exact(ranks):
    case = rail(1357)
    exact = ranks(2, run, case)
    E, A, C = (
        scipy.io.mmread(path).toarray() for path in (case["model"]["E"], case["model"]["A"], case["observations"]["H"])
    )
    model = {"F": E, "E": E - 10 * A, "Q": 0.01 * E @ E, "H": C, "R": 0.01 * np.eye(6)}
    expected = dense.kalman(**model, mean=np.zeros(1357), S=np.eye(1357), y=np.zeros((3, 6)))
    np.testing.assert_allclose(exact.variance[:3], expected.variance, rtol=1e-7)
    for method in ("tiled", "banded"):
        assert_near_optimal(ranks(2, run, changed(case, filter__method=method)), exact, 0.015, 0.05)


@pytest.mark.slow
def test_steel_rail_at_full_size(ranks):
    reference = Rail(shared("data/rail"), 20209, dt=100.0, steps=3)
    result = ranks(2, run, reference.case())
    assert result.summary["filter"]["levels"] > 1
    assert np.all(np.less(reference.errors(result)[:3], [0.005, 0.02, 0.1])), reference.errors(result)


def test_the_reference_for_the_rail_equals_the_exact_filter():
    reference = Rail(shared("data/rail"), 1357, dt=100.0, steps=3)
    assert max(reference.errors(run(reference.case(method="exact")))) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dt"), [("heat", 0.01), ("pde", 0.001), ("iss", 0.05), ("beam", 0.1)])
def test_slicot_systems_equal_dense(ranks, name, dt):
    path = shared("data/slicot") / f"{name}.mat"
    A, B, C = (sp.csr_array(scipy.io.loadmat(path)[key].astype(float)).toarray() for key in "ABC")
    rng, identity = np.random.default_rng(0), np.eye(len(A))
    u, y = rng.normal(size=(10, B.shape[1])), rng.normal(size=(10, len(C)))
    case = {
        "model": {"A": path, "B": path, "inputs": u, "dt": dt, "theta": 0.5},
        "process_noise": {"variance": dt, "factor": f"{path}:B"},
        "initial": {"variance": 0.1},
        "observations": {"H": path, "variance": 0.5, "values": y},
    }
    model = {"E": identity - dt / 2 * A, "F": identity + dt / 2 * A, "B": dt * B, "Q": dt * B @ B.T, "H": C}
    expected = dense.kalman(**model, R=0.5 * np.eye(len(C)), mean=np.zeros(len(A)), S=0.1 * identity, y=y, u=u)
    assert_same(ranks(3, run, case), expected, 1e-7)
