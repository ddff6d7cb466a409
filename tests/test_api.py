import numpy as np
import pytest
from support import dense
from support.cases import as_case, assert_same, changed, random_system

import dkf_mpi


def step_by_hand(case, script, comm):
    estimator, loglikelihood = dkf_mpi.Filter(case, comm), []
    for call, argument in script:
        loglikelihood.append(getattr(estimator, call)(argument))
    np.testing.assert_array_equal(estimator.mean[estimator.owned], estimator.local_mean)
    return estimator.mean, estimator.variance, loglikelihood


@pytest.mark.parametrize("method", ["exact", "banded", "tiled"])
def test_any_order_of_predict_and_update(ranks, method):
    system = random_system(1, 10)
    y, u, gap = np.nan_to_num(system["y"][0]), system["u"], np.full(6, np.nan)
    system["R"] = np.diag(system["R"].diagonal())
    case = changed(as_case(system, method=method), observations__values=None, model__inputs=None)
    first, rest = np.where(np.arange(6) < 3, y, np.nan), np.where(np.arange(6) < 3, np.nan, y)
    script = [("predict", u[0]), ("update", first), ("update", rest), ("predict", u[1]), ("predict", u[2])]
    mean, variance, loglikelihood = ranks(3, step_by_hand, case, script)
    expected = dense.kalman(**system | {"y": np.array([gap, y, gap, gap])})
    np.testing.assert_allclose([mean, variance], [expected.mean[-1], expected.variance[-1]], atol=1e-9)
    assert loglikelihood[1] + loglikelihood[2] == pytest.approx(expected.loglikelihood[1])


@pytest.mark.parametrize(
    ("call", "argument", "message"),
    [
        ("update", [1, 2], "2 values for 6 sensors"),
        ("update", [np.inf] * 6, "infinite"),
        ("predict", None, "needs an input"),
    ],
)
def test_a_bad_row_is_refused(ranks, call, argument, message):
    with pytest.raises(dkf_mpi.InputError, match=message):
        ranks(2, step_by_hand, as_case(random_system(1, 10)), [(call, argument)])


@pytest.mark.slow
def test_a_result_is_the_same_in_memory_and_on_disk(ranks, tmp_path):
    case = as_case(random_system(2, 20), bandwidth=3)
    kept, written = ranks(3, dkf_mpi.run, case), ranks(3, dkf_mpi.run, case, tmp_path / "out")
    assert kept.path is None and list(tmp_path.iterdir()) == [tmp_path / "out"]
    for result in (written, dkf_mpi.open_result(tmp_path / "out")):
        assert_same(result, kept, 0)
        assert result.complete and not (result.covariance(2) != kept.covariance(2)).nnz


def test_the_callers_arrays_are_left_alone():
    system = random_system(3, 8)
    before = {name: array.copy() for name, array in system.items()}
    dkf_mpi.run(changed(as_case(system)) | {"initial": {"mean": system["mean"], "matrix": system["S"]}})
    dkf_mpi.run(as_case(system, bandwidth=2))
    np.testing.assert_equal(system, before)


def test_every_public_name_exists():
    assert all(hasattr(dkf_mpi, name) for name in dkf_mpi.__all__)
