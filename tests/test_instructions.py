"""Every set of vector instructions that this processor has gives the same results, to rounding."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.cases import as_case, changed, field, implicit_system, random_system

from dkf_mpi import InputError, run
from dkf_mpi.kernels import simd, subsets

SMOOTH = {"smooth": True}
CASES = {
    "exact": changed(as_case(implicit_system(1, 19), method="exact"), output=SMOOTH),
    "exact-in-strides": changed(as_case(random_system(1, 37, steps=20), method="exact"), output=SMOOTH),
    "exact-sparse": changed(field([5, 7], fraction=0.4, steps=20), output=SMOOTH),
    "banded": changed(field([150], steps=3), filter={"bandwidth": 19}, output=SMOOTH),
    "dici": as_case(random_system(1, 20, steps=3, span=1), bandwidth=3, inversion="dici", iterations=15),
    "windows": changed(field([14, 13], steps=3), filter={"tile": 16, "patch": 60, "levels": 1}, output=SMOOTH),
    "levels": changed(field([14, 13], steps=3), filter={"tile": 9, "patch": 30, "levels": 2}, output=SMOOTH),
    "ensemble": changed(field([9, 9], steps=3), filter={"members": 19, "localization": 2.0}),
}
FUSED = ("exact", "exact-in-strides", "banded", "windows", "levels", "ensemble")


def outcomes():
    found = {}
    for name, case in CASES.items():
        result = run(case)
        estimates = [result, result.smoothed] if case.get("output") is SMOOTH else [result]
        moments = [part.ravel() for each in estimates for part in (each.mean, each.variance)]
        found[name] = np.concatenate([*moments, result.loglikelihood])
    root = np.random.default_rng(0).normal(size=(21, 40))
    for forward in (False, True):
        search = subsets.Subsets(root @ root.T, root[:, :3].copy(), 3, forward)
        search.visit(())
        found[f"subsets-{forward}"] = np.append(*search.outcome())
    return result.summary["instructions"], found


@pytest.fixture(scope="module")
def usual():
    return outcomes()[1]


@pytest.mark.slow
@pytest.mark.parametrize("instructions", [name for name in simd.AVAILABLE if name != simd.CHOSEN])
def test_a_forced_set_gives_the_same_results(usual, instructions):
    program = "import pickle, test_instructions as t; pickle.dump(t.outcomes(), open('found', 'wb'))"
    environment = {"DKF_INSTRUCTIONS": instructions, "PYTHONPATH": str(Path(__file__).parent)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | environment, check=True)
    named, found = pickle.loads(Path("found").read_bytes())
    assert named == instructions
    for name, expected in usual.items():
        rounding = 1e-6 if name == "levels" else 1e-9  # as against the dense filter, in test_levels.py
        np.testing.assert_allclose(found[name], expected, rounding, rounding, err_msg=name)
    if simd.CHOSEN.startswith("avx") and not instructions.startswith("avx"):
        # Without fused products, the last bits show that each module has taken other loops.
        assert [name for name in FUSED if np.array_equal(found[name], usual[name])] == []


def test_the_widest_set_is_the_default():
    assert os.environ.get("DKF_INSTRUCTIONS", simd.AVAILABLE[0]) == simd.CHOSEN
    flags = Path("/proc/cpuinfo").read_text().split() if sys.platform == "linux" else []
    assert ("avx2" in simd.AVAILABLE) == ("avx2" in flags) or not flags


def test_a_set_that_the_processor_lacks_is_refused(monkeypatch):
    monkeypatch.setattr(simd, "ASKED", "avx1024")
    with pytest.raises(InputError, match=rf"DKF_INSTRUCTIONS=avx1024: .*Choose one of {simd.AVAILABLE[0]}"):
        run(CASES["exact"])
