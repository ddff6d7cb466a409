"""Nothing moves a node that a boundary condition holds."""

import numpy as np
import pytest
from support import dense
from support.cases import assert_same, changed

from dkf_mpi import run

NODES = 5
INPUTS = np.array([[1.0], [2.0], [-1.0]])
Y = np.array([[5.0], [5.4], [5.1], [4.0]])
ROD = {
    "model": {
        "kind": "fem",
        "mesh": {"interval": [0, 1], "cells": NODES - 1},
        "diffusion": 0.1,
        "dirichlet": {"left": 5},
        "B": np.full((NODES, 1), 0.05),
        "inputs": INPUTS,
    },
    "process_noise": {"variance": 0.1},
    "initial": {"mean": 3.0, "variance": 1.0},
    "observations": {"stations": [[0.125]], "variance": 0.1, "values": Y},
}
FILTERS = {
    "exact": {},
    "banded": {"bandwidth": 2},
    "tiled": {"method": "tiled"},
    "reduced": {"basis": np.ones((NODES, 1))},
    "stationary": {"basis": np.ones((NODES, 1)), "stationary": True},
    "consensus": {"network": {"kind": "ring"}},
    "ensemble": {"members": 10, "inflation": 1.1},
}
COVARIANCES = {
    "kernel": {"variance": 0.3, "kernel": "matern32", "length": 0.5},
    "matrix": {"matrix": 0.2 + 0.1 * np.eye(NODES)},
    "factor": {"variance": 0.3, "factor": 1 + np.eye(NODES)},
}


def test_a_driven_rod_matches_the_dense_filter_on_its_free_nodes(ranks):
    h = 1 / (NODES - 1)
    beside = np.eye(NODES, k=1) + np.eye(NODES, k=-1)
    cells = np.diag(beside.sum(axis=1))
    M, K = h / 6 * (2 * cells + beside)[1:, 1:], 0.1 / h * (cells - beside)[1:, 1:]
    unit, inverse = np.eye(NODES - 1), np.linalg.inv(M + K)
    # The departure from 5 has a homogeneous condition.
    drive = inverse @ np.full((NODES - 1, 1), 0.05)
    free = dense.kalman(
        inverse @ M, 0.1 * unit, unit[:1] / 2, 0.1 * np.eye(1), -2 * np.ones(4), unit, Y - 5, drive, INPUTS
    )
    free.mean, free.variance = 5 + np.pad(free.mean, ((0, 0), (1, 0))), np.pad(free.variance, ((0, 0), (1, 0)))
    assert_same(ranks(2, run, ROD), free, 1e-10)


@pytest.mark.parametrize("spelling", COVARIANCES)
@pytest.mark.parametrize("name", FILTERS)
def test_no_input_noise_or_prior_moves_a_fixed_node(name, spelling):
    noise = COVARIANCES[spelling]
    case = changed(ROD, filter=FILTERS[name], process_noise=noise, initial=noise | {"mean": 3.0})
    result = run(changed(case, observations__values=None, twin={"steps": 4}))
    np.testing.assert_allclose([result.mean[:, 0], result.truth[:, 0]], 5, 1e-13)
    assert result.variance[:, 0].max() < 1e-25


def test_a_waves_fixed_end_keeps_its_place_and_rests():
    result = run(changed(ROD, model__equation="wave", model__B=np.ones((2 * NODES, 1))))
    np.testing.assert_allclose(result.mean[:, [0, NODES]], [[5, 0]] * len(Y), atol=1e-13)


def test_an_input_on_fixed_nodes_alone_is_reported(caplog):
    case = changed(ROD, model__B=np.eye(NODES)[:, :1])
    assert_same(run(case), run(changed(ROD, model__B=None, model__inputs=None)), 1e-13)
    assert "columns 0 act only on nodes that are held fixed" in caplog.text
    caplog.clear()
    assert run(changed(case, model__dirichlet={})).complete and "held fixed" not in caplog.text
