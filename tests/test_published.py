"""Real data against values computed elsewhere."""

import numpy as np
import pytest
from support.cases import shared

from dkf_mpi import run
from dkf_mpi.case.document import Document


def sea_surface(ranks, count, **filter_keys):
    folder = shared("cases/pacific-sst")
    case = Document.read(folder / "case.toml").content
    for section, key in (
        ("model", "F"),
        ("model", "coordinates"),
        ("observations", "H"),
        ("observations", "values"),
    ):
        case[section][key] = folder / case[section][key]
    result = ranks(count, run, case | {"filter": case["filter"] | filter_keys, "output": {"covariance": False}})
    truth = np.genfromtxt(folder / "truth.csv", delimiter=",", skip_header=1)[:, 1:]
    hidden = np.setdiff1d(np.arange(2261), np.loadtxt(folder / "H.mtx", comments="%")[1:, 1] - 1)
    error, variance = (result.mean - truth)[:, hidden], result.variance[:, hidden]
    coverage = np.mean(np.abs(error) < 1.96 * np.sqrt(variance))
    return result.loglikelihood.sum(), np.sqrt(np.mean(error**2)), np.sqrt(variance.mean()), coverage


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "keys", "expected"),
    [
        (1, {}, (-707.3443, 0.271194, 0.195453, 0.886)),
        (4, {}, (-707.3443, 0.271194, 0.195453, 0.886)),
        (2, {"bandwidth": 90}, (-2043.7630, 0.285505, 0.176973, 0.850)),
        (2, {"method": "exact"}, (-601.3203, 0.258310, 0.206772, 0.912)),
    ],
)
def test_sea_surface_temperature(ranks, count, keys, expected):
    found = sea_surface(ranks, count, **keys)
    assert [round(value, digits) for value, digits in zip(found, (4, 6, 6, 3), strict=True)] == list(expected)


@pytest.mark.slow
def test_tiled_is_near_exact_on_the_sea_surface(ranks):
    assert sea_surface(ranks, 2, method="tiled")[1] == pytest.approx(0.258310, rel=0.02)


def kfas_case(name):
    table = np.genfromtxt(shared("data/kfas") / "macrodata.csv", delimiter=",", names=True)
    levels = np.column_stack([table[column] for column in ("realgdp", "realcons", "realinv")])
    model, Q, R = {"F": np.eye(3)}, np.eye(3), np.eye(3)
    if name == "smoothing2":
        y = np.diff(np.log(levels), axis=0)
        model["F"] = [
            [-0.1119908792, 0.8441841604, 0.0238725303],
            [0.2629347724, 0.4996718412, -0.0173023305],
            [-3.2192369082, 4.1536028244, 0.4514379215],
        ]
        Q = 1e-10 * np.array([[640649, 388496, 2148769], [388496, 572802, 15550], [2148769, 15550, 17088585]])
        R = np.diag(Q.diagonal())
    else:
        y = np.diff(levels, axis=0) if name == "smoothing" else levels / levels.std(axis=0, ddof=1) - [1, 2, 3]
        y[:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 0] = y[119:130, 2] = np.nan
    if name == "intercepts":
        model |= {"B": [4, 5, 6], "inputs": np.ones(len(y))}
    observations = {"H": np.eye(3), "matrix": R, "values": y}
    return {
        "model": model,
        "process_noise": {"matrix": Q},
        "initial": {"variance": 1e6},
        "observations": observations,
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "banded", "tiled"])
@pytest.mark.parametrize(
    ("name", "expected", "last_digit"),
    [
        ("smoothing", -205310.9767, 1e-4),
        ("smoothing2", 1695.34872, 1e-5),
        ("intercepts", -7924.03893566, 1e-8),
    ],
)
def test_kfas_loglikelihoods(ranks, method, name, expected, last_digit):
    result = ranks(2, run, kfas_case(name) | {"filter": {"method": method}})
    assert result.loglikelihood.sum() == pytest.approx(expected, abs=last_digit)
