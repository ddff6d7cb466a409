import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import dense
from support.cases import (
    as_case,
    assert_matches_dense,
    assert_near_optimal,
    assert_same,
    changed,
    field,
    random_system,
    rerun,
)

from dkf_mpi import InputError, NumericalError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.filters.registry import automatic
from dkf_mpi.parallel.team import Team


def tiled(case, **keys):
    return changed(case, filter={"method": "tiled"} | keys)


def against_exact(ranks, case, excess=0.01, calibration=0.04, **keys):
    case = changed(case, output={"covariance": False})
    result, exact = ranks(2, run, tiled(case, **keys)), run(changed(case, filter={"method": "exact"}))
    assert_near_optimal(result, exact, excess, calibration)
    assert abs(result.loglikelihood.sum() - exact.loglikelihood.sum()) < 0.01 * exact.summary["observed"]


#: Small patches give a small case several. Its widths are still measured.
PATCH = 256


def plate_as_matrices(side, coordinates=True, shuffle=False):
    line = sp.diags_array([0.15, 0.175, 0.15], offsets=[-1, 0, 1], shape=(side, side))
    order = np.random.default_rng(0).permutation(side**2) if shuffle else np.arange(side**2)
    model = {"F": sp.csr_array(sp.kronsum(line, line))[order][:, order]}
    points = np.column_stack(np.divmod(order, side)).astype(float)
    case = changed(field([side, side]), model=model | {"coordinates": points if coordinates else None})
    if not coordinates:
        smooth = model["F"] @ model["F"]
        case |= {
            "process_noise": {"variance": 1.0, "factor": smooth + 0.05 * sp.eye_array(side**2)},
            "initial": {"variance": 1.0},
        }
    return case


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), n=st.integers(1, 50), tile=st.integers(1, 9), count=st.sampled_from([1, 2, 3]))
def test_windows_that_cover_everything_are_exact(ranks, seed, n, tile, count):
    system = random_system(seed, n, steps=4)
    system["F"] += 0.1 * np.eye(n, k=1)
    case = as_case(system, method="tiled", tile=tile, patch=3 * tile, collar=n, halo=n + 1)
    assert_matches_dense(ranks(count, run, case), dense.kalman(**system))


@pytest.mark.parametrize(("fraction", "variance"), [(1.0, 0.5), (0.1, 1e-7)], ids=["many", "sharp"])
def test_likelihood_by_refactoring_is_exact_too(ranks, fraction, variance):
    case = changed(
        field([22, 22], length=1.5, fraction=fraction, dropout=0.05, steps=3), observations__variance=variance
    )
    assert_same(ranks(2, run, tiled(case, patch=128, collar=44, halo=45)), run(case), 1e-7)


def holes():
    y, x = np.mgrid[:52, :52]
    return (np.hypot(x - 18, y - 22) > 7) & ~((x == 36) & (y < 30))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [{}, {"mask": holes()}, {"velocity": [0.2, -0.15], "decay": 0.01}],
    ids=["plain", "holes", "advection"],
)
def test_plates_are_within_a_percent_of_optimal(ranks, model):
    against_exact(ranks, field([52, 52], length=4, steps=10, **model))


@pytest.mark.slow
def test_periodic_plate(ranks):
    case = field([50, 50], length=4, boundary="periodic", velocity=[0.2, 0.1])
    against_exact(ranks, changed(case, process_noise__wrap=True, initial__wrap=True))


@pytest.mark.slow
def test_long_correlation_and_few_sensors(ranks):
    against_exact(ranks, field([52, 52], length=8, fraction=0.01, steps=12), 0.02, 0.06)


@pytest.mark.slow
def test_block(ranks):
    against_exact(ranks, field([14, 14, 7], length=2, steps=5), 0.03, 0.08, patch=400)


@pytest.mark.slow
@pytest.mark.parametrize(("coordinates", "side", "patch"), [(True, 32, PATCH), (False, 46, None)])
def test_shuffled_matrices(ranks, coordinates, side, patch):
    against_exact(ranks, plate_as_matrices(side, coordinates, shuffle=True), patch=patch)


@pytest.mark.slow
def test_scattered_points_without_couplings(ranks):
    points = np.random.default_rng(1).uniform(0, 32, (1000, 2))
    case = changed(field([1000], length=3), model={"F": 0.9 * sp.eye_array(1000), "coordinates": points})
    against_exact(ranks, case, patch=PATCH)


def wide_sensors(side, count=60):
    """Pairs of sensors with correlated noise, each averaging four cells."""
    corners = np.random.default_rng(2).integers(side - 2, size=(count, 2)) @ [side, 1]
    columns = (np.repeat(corners, 2) + np.tile([0, side + 1], count))[:, None] + [0, 1, side, side + 1]
    H = sp.csr_array((np.full(columns.size, 0.25), columns.ravel(), np.arange(2 * count + 1) * 4), (2 * count, side**2))
    return {"H": H, "matrix": sp.kron(sp.eye_array(count), [[0.05, 0.03], [0.03, 0.04]])}


@pytest.mark.slow
def test_wide_and_correlated_sensors(ranks):
    against_exact(ranks, changed(field([48, 48]), observations=wide_sensors(48)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["grid", "mask", "graph"])
def test_same_on_any_ranks(ranks, kind):
    case = {
        "grid": changed(field([40, 40], steps=4), observations=wide_sensors(40)),
        "mask": field([52, 52], steps=3, mask=holes() & (np.arange(52) > 17)),
        "graph": plate_as_matrices(30, coordinates=False),
    }[kind]
    case = tiled(case, tile=36, patch=250, halo=6)
    one = rerun(case)
    for count in (2, 3, 7):
        many = ranks(count, run if count == 2 else rerun, case)
        assert_same(many, one, 1e-9)
        assert abs(many.covariance() - one.covariance()).max() < 1e-9


@pytest.mark.slow
def test_still_calibrated_after_2000_steps():
    case = changed(field([16, 16], length=2, steps=2000), output={"every": 0})
    summary = run(tiled(case, tile=16, patch=64, collar=3, halo=5)).summary
    assert summary["rmse"] / summary["spread"] == pytest.approx(1, abs=0.03)
    assert summary["innovation_ratio"] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_disconnected_domain(ranks):
    against_exact(ranks, field([28, 44], mask=np.tile(abs(np.arange(44) - 22) > 6, (28, 1))), patch=PATCH)


@pytest.mark.slow
def test_duplicate_coordinates(ranks):
    points = np.repeat(np.column_stack(np.divmod(np.arange(484), 22)), 2, axis=0)
    case = changed(field([968]), model={"F": 0.9 * sp.eye_array(968), "coordinates": points})
    against_exact(ranks, case, patch=PATCH)


@pytest.mark.slow
def test_a_smooth_kernel_gets_a_stated_nugget(caplog):
    case = changed(field([20, 20], steps=3), process_noise__kernel="gaussian", initial__kernel="gaussian")
    assert_near_optimal(run(tiled(case)), run(case), 0.05, 0.1)
    assert "nearly singular" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "error", "message"),
    [
        (tiled(field([20, 20]), collar=3, halo=3), InputError, "filter.halo: 3 is too small.*4 or more"),
        (tiled(field([20, 20]), tile=64, patch=10), InputError, "filter.patch"),
        (
            tiled(changed(field([90, 90]), observations={"H": np.ones((1, 8100)), "variance": 1}), levels=1),
            InputError,
            "sensor 0 reads states too far apart.*Raise filter.halo",
        ),
        (
            tiled(changed(plate_as_matrices(30), model__F=plate_as_matrices(30, shuffle=True)["model"]["F"])),
            InputError,
            "model.coordinates: they do not match",
        ),
        (
            tiled(changed(plate_as_matrices(9), model__coordinates=np.zeros((80, 2)))),
            InputError,
            "80 rows.*81 states",
        ),
        (
            tiled(changed(field([20, 20]), initial__variance=np.arange(400) != 375), patch=128),
            NumericalError,
            'states 375 stays singular.*"exact"',
        ),
        (tiled(changed(field([20, 20]), observations__variance=0)), InputError, 'zero variance.*"exact"'),
    ],
    ids=["halo", "patch", "wide-sensor", "shuffled-coordinates", "few-coordinates", "singular", "noise-free"],
)
def test_bad_input(ranks, case, error, message):
    with pytest.raises(error, match=message):
        ranks(3, run, case)


@pytest.mark.parametrize(
    ("case", "method"),
    [
        (field([30, 30]), "exact"),
        (field([5000]), "banded"),
        (field([3, 2000]), "banded"),
        (field([50, 50]), "tiled"),
        (field([13, 13, 13], length=1), "tiled"),
        (plate_as_matrices(45, coordinates=False), "tiled"),
        (plate_as_matrices(46, coordinates=False, shuffle=True), "tiled"),
        (changed(field([45, 45]), observations__variance=0), "exact"),
        (changed(field([30]), filter={"bandwidth": 3}), "banded"),
    ],
)
def test_auto_chooses_from_the_case_alone(ranks, case, method):
    assert method_of(case, None) == ranks(3, method_of, case) == method


def method_of(case, comm):
    """Without the search for widths, which follows the choice."""
    loaded = load_case(Document.read(case), Team(comm))
    return automatic(loaded.problem, loaded.settings.filter.model_fields_set)[0]


def test_innovations_that_do_not_fit_draw_a_warning(caplog):
    case = field([10, 10], fraction=0.5, steps=20)
    assert run(case).summary["innovations_fit"] and not caplog.text
    loud = np.random.default_rng(0).normal(size=(20, 50)) * 3
    assert run(changed(case, twin=None, observations__values=loud)).summary["innovations_fit"] is False
    assert "probably too small" in caplog.text
