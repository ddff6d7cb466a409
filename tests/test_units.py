"""In other units of the values, of length and of time, every method gives the same result in those units."""

from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.cases import rerun

from dkf_mpi import run

STEPS = 4
COARSE = np.kron(np.eye(6), np.ones((4, 1)))
#: the grid's shape, the model's further keys, and [filter]
METHODS = {
    "exact": ([5, 4], {}, {"method": "exact"}),
    "exact-implicit": ([5, 4], {"theta": 1}, {"method": "exact"}),
    "banded": ([24], {}, {"bandwidth": 4}),
    "banded-implicit": ([24], {"theta": 1}, {"bandwidth": 4}),
    "banded-measured": ([60], {}, {"method": "banded"}),
    "averaging": ([24], {}, {"bandwidth": 4, "fusion": "averaging"}),
    "dici": ([12], {}, {"bandwidth": 4, "inversion": "dici", "iterations": 15}),
    "jor": ([12], {}, {"bandwidth": 4, "inversion": "jor", "iterations": 40}),
    "tiled": ([10, 10], {}, {"tile": 9, "patch": 25, "collar": 2, "halo": 3}),
    "tiled-implicit": ([10, 10], {"theta": 1}, {"tile": 9, "patch": 25, "collar": 2, "halo": 3}),
    "tiled-measured": ([12, 12], {}, {"tile": 16, "patch": 48}),
    "reduced": ([24], {}, {"basis": COARSE}),
    "stationary": ([24], {}, {"basis": COARSE, "stationary": True}),
    "consensus": ([8], {}, {"network": {"kind": "ring"}}),
    "ensemble": ([5, 4], {}, {"members": 8, "inflation": 1.05}),
    "localized": ([5, 4], {}, {"members": 8, "inflation": 1.05, "localization": 1.5}),
    "mesh": ([5, 4], {"kind": "fem"}, {"method": "exact"}),
}


def in_units(name, seed, value, length, time):
    shape, keys, method = METHODS[name]
    rng = np.random.default_rng(seed)
    ends = (np.array(shape) - 1) * length
    stations = rng.random((np.prod(shape) // 3 + 1, len(shape))) * ends
    values = rng.normal(2, 1, (STEPS, len(stations)))
    values[1, 0] = np.nan
    model = {"kind": "grid", "shape": shape, "spacing": length}
    if keys.get("kind") == "fem":
        model = {"mesh": {"rectangle": [[0, end] for end in ends], "cells": shape}, "dirichlet": {"left": 2 * value}}
    rates = {"diffusion": 0.1 * length**2 / time, "velocity": 0.1 * length / time, "decay": 0.2 / time}
    kernel = {"kernel": "matern32", "length": 1.5 * length}
    return {
        "model": model | rates | {"dt": time} | keys,
        "process_noise": {"variance": 0.5 * value**2} | kernel,
        "initial": {"mean": 2 * value, "variance": value**2} | kernel,
        "observations": {"stations": stations, "values": values * value, "variance": 0.2 * value**2},
        "filter": method | ({"localization": method["localization"] * length} if "localization" in method else {}),
    }


@cache
def in_plain_units(name, seed):
    return run(in_units(name, seed, 1.0, 1.0, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=2, phases=["explicit", "generate"])
@example(0, (-6, 6, -6))
@example(0, (6, -6, 6))
@given(st.integers(0, 1), st.tuples(*[st.floats(-6, 6)] * 3))
def test_rescaling_the_units_rescales_the_result(name, seed, powers):
    value, length, time = (10.0**power for power in powers)
    case = in_units(name, seed, value, length, time)
    plain, scaled = in_plain_units(name, seed), (run if powers == (-6, 6, -6) else rerun)(case)
    counts = np.isfinite(case["observations"]["values"]).sum(axis=1)
    np.testing.assert_allclose(scaled.mean / value, plain.mean, 1e-8, 1e-8)
    np.testing.assert_allclose(scaled.variance / value**2, plain.variance, 1e-8, 1e-12)
    np.testing.assert_allclose(scaled.loglikelihood + counts * np.log(value), plain.loglikelihood, 1e-8)
