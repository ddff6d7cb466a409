"""Each fault gets one message that names its place, on every rank, and leaves no result behind."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.cases import changed, field, rerun
from support.commands import assert_refused, called, launched, write_case

from dkf_mpi import InputError, NumericalError, run

GOOD = {
    "model": {"F": [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]},
    "process_noise": {"variance": 0.1},
    "initial": {"variance": 1.0},
    "observations": {"H": [[1, 0, 0], [0, 0, 1]], "variance": 0.5, "values": [[1, 2], [3, 4]]},
}
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def good(**keys):
    return changed(GOOD, **keys)


def as_q(matrix):
    return good(process_noise={"matrix": matrix})


def long_chain(**keys):
    n = 200_000
    return changed(field([n]), filter={"method": "banded", "bandwidth": 4, "ordering": "given"}, **keys)


def indefinite_chain():
    return sp.diags_array([0.6, 1, 0.6], offsets=[-1, 0, 1], shape=(2000, 2000))


CASES = {
    "unknown-key": (good(filter__bandwith=3), "filter.bandwith: unknown key. Did you mean bandwidth"),
    "misspelt-required-key": (good(model={"FF": [[1]]}), "Did you mean F"),
    "unknown-section": (good(filtre={}), "filtre: unknown section. Did you mean filter"),
    "misplaced-key": (good(model__bandwidth=3), r"belongs in \[filter\]"),
    "key-of-another-kind": (good(model__shape=[3]), 'belongs to kind = "grid"'),
    "unknown-kind": (good(model__kind="gird"), "Did you mean grid"),
    "missing-section": (good(initial=None), r"\[initial\] is missing"),
    "wrong-type": (good(filter__bandwidth="wide"), "filter.bandwidth: it should be a valid integer"),
    "two-spellings": (good(initial__matrix=np.eye(3)), "not both"),
    "no-data": (good(observations__values=None), "nothing to filter"),
    "missing-file": (good(model__F="absent.mtx"), "model.F: .*absent.mtx: no such file"),
    "not-square": (good(model__F=[[1, 2, 3]]), "1 × 3"),
    "ragged": (good(model__F=[[1, 2], [3]]), "rows differ in length"),
    "word-in-rows": (good(model__F=[[1, "x"], [3, 4]]), r"'x' at \[0\]\[1\]"),
    "complex": (good(model__F=np.eye(3) * 1j), "complex"),
    "nan": (good(model__F=np.diag([1, np.nan, 1])), "nan at row 1, column 1"),
    "inf-value": (good(observations__values=[[1, np.inf]]), "inf at step 0, column 1"),
    "H-shape": (good(observations__H=[[1, 0]]), "1 × 2, but the model has 3 states"),
    "values-shape": (good(observations__values=[[1, 2, 3]]), "3 columns for 2 sensors"),
    "mean-shape": (good(initial__mean=[1, 2]), "initial.mean: 2 values for 3 states"),
    "B-alone": (good(model__B=[1, 1, 1]), "needs model.inputs"),
    "few-inputs": (
        good(model__B=[1, 1, 1], model__inputs=[1], observations__values=np.ones((4, 2))),
        "1 rows",
    ),
    "gap-in-inputs": (good(model__B=[1, 1, 1], model__inputs=[np.nan]), "no gaps"),
    "negative": (good(initial__variance=[1, -1, 1]), "negative for states 1"),
    "asymmetric": (as_q([[1, 0, 0], [0, 1, 0.5], [0, 0.2, 1]]), "not symmetric at states 1 and 2"),
    "correlation-past-one": (as_q([[1, 0, 2], [0, 1, 0], [2, 0, 1]]), "not positive.*states 0, 2"),
    "indefinite": (as_q(np.eye(3) * 1.9 - 0.9), "not positive.*states"),
    "large-indefinite": (
        changed(field([2000]), process_noise={"matrix": indefinite_chain()}),
        "not positive",
    ),
    "kernel-without-places": (good(initial__kernel="gaussian", initial__length=1), "model.coordinates"),
    "unstable-grid": (field([9], diffusion=2), "model.dt.*unstable"),
    "noise-free-sensor": (
        good(observations__variance=[1, 0], filter__method="banded"),
        'sensor 1: zero.*"exact"',
    ),
    "wide-coupling": (long_chain(model__boundary="periodic"), "F couples states .*199999 apart.*memory"),
    "wide-sensor": (
        long_chain(observations={"H": np.ones((1, 200_000)), "variance": 1}),
        "sensor 0 spans 200000",
    ),
    "wide-band": (changed(long_chain(), filter__bandwidth=150_000), "Lower filter.bandwidth"),
    "too-large-for-exact": (changed(field([1000, 1000]), filter__method="exact"), "too large.*memory"),
}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "wide-coupling")) for n in CASES])
def test_wrong_case(ranks, tmp_path, name, count):
    case, message = CASES[name]
    with pytest.raises(InputError, match=message):
        ranks(count, rerun if (name, count) == ("wide-coupling", 3) else run, case, tmp_path / "out")
    assert not (tmp_path / "out/result.h5").exists()


FILES = {
    "truncated": ("model__F", BANNER + "3 3 3\n1 1 1\n", "promises 3 entries, but there are 1"),
    "cut-in-a-line": ("model__F", BANNER + "3 3 2\n1 1 1\n2 2", "line 4: 2 values"),
    "huge-header": ("model__F", BANNER + "3 3 1000000000000\n1 1 1\n", "promises 1000000000000"),
    "huge-side": ("model__F", BANNER + "999999999999 999999999999 1\n1 1 1\n", "past the limit"),
    "decimal-comma": ("model__F", BANNER + "3 3 1\n1 1 1,5\n", "line 3, column 3: '1,5'"),
    "inf": ("model__F", BANNER + "3 3 1\n1 1 inf\n", "line 3, column 3: 'inf'"),
    "counted-from-0": ("model__F", BANNER + "3 3 1\n0 0 1\n", "counts from 1"),
    "both-triangles": (
        "model__F",
        BANNER.replace("general", "symmetric") + "3 3 2\n1 2 1\n2 1 1\n",
        "one triangle",
    ),
    "empty": ("model__F", "", "empty"),
    "cut-npy": ("model__F", "\x93NUMPY\x01\x00v", "truncated"),
    "cut-npz": ("model__F", "PK\x03\x04abc", "truncated"),
    "word": ("observations__values", "t,a,b\n0,1,2\n1,3,oops\n", r"line 3, column 3 \(b\): 'oops'"),
    "infinite": ("observations__values", "t,a,b\n0,inf,2\n", "line 2, column 2"),
    "short-row": ("observations__values", "t,a,b\n0,1,2\n1,3,4\n2,5", "line 4: 2 columns"),
    "no-header": ("observations__values", "0,1,2\n1,3,4\n", "header is missing"),
    "total-row": ("observations__values", "t,a,b\n0,1,2\nTotal,1,2\n", "line 3: 'Total' is a summary"),
    "units-row": ("observations__values", "t,a,b\n(s),,\n0,1,2\n1,3,4\n", "line 2: .* is not a time"),
    "no-rows": ("observations__values", "t,a,b\n", "no rows"),
    "ambiguous-comma": ("observations__values", "t;a;b\n0;1,234;2\n", "tables.decimal"),
}


@pytest.mark.parametrize("name", FILES)
def test_wrong_file(ranks, tmp_path, name):
    key, text, message = FILES[name]
    (tmp_path / "data").write_bytes(text.encode("latin-1"))
    with pytest.raises(InputError, match=f"data.*{message}"):
        ranks(3, run, good(**{key: tmp_path / "data"}))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("case", "message"),
    [
        (good(initial__variance=[1, 1, 0], filter__method="banded"), 'step 0: .*singular.*"exact"'),
        (
            good(model__F=np.ones((3, 3)), process_noise__variance=0, filter__method="banded"),
            'step 1: .*singular.*"exact"',
        ),
        (
            changed(field([99], length=9), initial__kernel="gaussian", filter__method="banded"),
            "singular.*nugget",
        ),
        (good(model__F=np.diag([1, 1e100, 1]), observations__values=np.ones((9, 2))), "overflowed"),
    ],
)
def test_numerical_failure(ranks, count, case, message):
    with pytest.raises(NumericalError, match=message):
        ranks(count, run, case)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "status", "word"),
    [
        (["--set", "model.F=absent.mtx"], 2, "absent.mtx"),
        (["--sett", "x"], 2, "--sett"),
        (["--set", "filter.method=banded", "--set", "initial.variance=[1,1,0]"], 3, "singular"),
    ],
)
def test_one_message_under_mpiexec(tmp_path, arguments, status, word):
    assert_refused(launched(3, "run", write_case(tmp_path / "case.toml", GOOD), "--json", *arguments), status, word)


def test_wrong_command_lines(tmp_path):
    case = write_case(tmp_path / "case.toml", GOOD)
    (tmp_path / "broken.toml").write_text("[model]\nF = \n")
    assert_refused(called("run", "broken.toml"), 2, "broken.toml", "line 2")
    assert_refused(called("run", "absent.toml"), 2, "no such file")
    assert_refused(called("run", case, "--set", "bandwidth"), 2, "section.key=value")
    assert_refused(called("run", case, "--steps", "0"), 2, "--steps")
    assert_refused(called("run", case, "-o", case), 2, "cannot be the output folder")


@pytest.mark.parametrize("override", ["model.F=absent.mtx", "initial.variance=0"])
def test_an_earlier_result_survives_a_failing_overwrite(tmp_path, override):
    case = write_case(tmp_path / "case.toml", good(filter__method="banded"))
    assert called("run", case, "-o", "out").returncode == 0
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert_refused(called("run", case, "-o", "out"), 2, "--overwrite")
    assert called("run", case, "-o", "out", "--overwrite", "--set", override).returncode in (2, 3)
    assert before == {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
