"""Resuming notices a changed model, and nothing else."""

import sys
from argparse import Namespace
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.interpolate import interp1d
from scipy.sparse.linalg import splu
from support.cases import assert_same, changed

from dkf_mpi import InputError, run

UNIT = {"variance": 1.0}


def python_case(step, **parameters):
    return {
        "model": {"kind": "python", "step": step, "states": 2, "parameters": parameters},
        "process_noise": UNIT.copy(),
        "initial": UNIT.copy(),
        "observations": UNIT | {"H": [[1.0, 0.0]], "values": [1.0, 0.5, 1.5, 1.0]},
        "filter": {"members": 4},
    }


def assert_noticed(before, after, words):
    """Each makes a case anew, as another process would."""
    run(before(), "out", steps=2)
    with pytest.raises(InputError, match=f"cannot resume: .*{words}.* has changed"):
        run(after(), "out", resume=True)
    assert_same(run(before(), "out", resume=True), run(before()), 1e-12)


def compiled(source, **names):
    exec(source, names)
    return names["step"]


@dataclass
class Decay:
    rate: float
    calls: int = 0

    def __call__(self, x):
        self.calls += 1
        return self.rate * x

    def advance(self, x):
        return self(x)


@dataclass(slots=True, frozen=True)
class Slotted:
    rate: float


PARAMETERS = {
    "array": (lambda r: np.full(2, r), lambda p: p),
    "long list": (lambda r: [0.5] * 2000 + [r], lambda p: p[-1]),
    "nested": (lambda r: {"a": [np.ones(2), {"b": np.array([r])}]}, lambda p: p["a"][1]["b"]),
    "mask": (lambda r: np.ma.array([0.5, 0.1], mask=[r < 0.6, False]), lambda p: p.sum()),
    "sparse": (lambda r: r * sp.eye_array(2), lambda p: p.diagonal()),
    "frame": (lambda r: pd.DataFrame({"rate": [r], "name": ["a"]}), lambda p: p["rate"].iloc[0]),
    "labels": (lambda r: pd.Series([0.1, 0.2], index=["a", "b"][:: 1 if r < 0.6 else -1]), lambda p: p["a"]),
    "xarray": (lambda r: xr.DataArray([r, r], {"x": [0, 1]}), lambda p: p.sel(x=1).item()),
    "complex": (lambda r: r * 1j, abs),
    "set": (lambda r: {r, 0.1}, max),
    "object": (Decay, lambda p: p(1.0)),
    "slots": (Slotted, lambda p: p.rate),
    "function": (lambda r: lambda: r, lambda p: p()),
    "interpolant": (lambda r: interp1d([0, 1], [0, r]), lambda p: p(1.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARAMETERS)
def test_a_changed_parameter(caplog, kind):
    make, read = PARAMETERS[kind]

    def case(rate):
        return python_case(lambda x, given: read(given) * x, given=make(rate))

    assert_noticed(partial(case, 0.5), partial(case, 0.7), r"model\.parameters")
    assert "unnoticed" not in caplog.text


STEPS = {
    "constant": lambda r: compiled(f"def step(x): return {r} * x"),
    "operator": lambda r: compiled(f"def step(x): return x {'*' if r < 0.6 else '/'} 2"),
    "late branch": lambda r: compiled(f"def step(x, k): return x * ({r} if k > 1 else 1)"),
    "closure": lambda r: lambda x: r * x,
    "default": lambda r: compiled("def step(x, rate=r): return rate * x", r=r),
    "global": lambda r: compiled("def step(x): return [RATE * v for v in x]", RATE=np.array(r)),
    "helper": lambda r: compiled("def step(x): return rate() * x", rate=lru_cache(lambda: r)),
    "library function": lambda r: compiled("def step(x): return f(x)", f=np.sin if r < 0.6 else np.cos),
    "partial": lambda r: partial(lambda x, rate: rate * x, rate=r),
    "callable object": Decay,
    "method": lambda r: Decay(r).advance,
    "class attribute": lambda r: compiled(f"class P: rate = {r}\ndef step(x): return P().rate * x"),
    "options": lambda r: compiled("def step(x): return rate(args) * x", args=Namespace(a=r), rate=lambda o: o.a),
}


@pytest.mark.parametrize("kind", STEPS)
def test_a_changed_step(kind):
    assert_noticed(lambda: python_case(STEPS[kind](0.5)), lambda: python_case(STEPS[kind](0.7)), r"model\.step")


@pytest.mark.parametrize(
    ("source", "file", "text"),
    [
        ("import own_rates\ndef step(x, path): return own_rates.RATE * x", "own_rates.py", "RATE = {}"),
        ("from own_rates import f\ndef step(x, path): return f(x)", "own_rates.py", "def f(x): return {} * x"),
        ("import numpy\ndef step(x, path): return numpy.loadtxt(path) * x", "given.txt", "{}"),
        ("import numpy\ndef step(x, path): return numpy.loadtxt('named.txt') * x", "named.txt", "{}"),
    ],
    ids=["imported value", "imported function", "file in a parameter", "file in the code"],
)
def test_a_changed_file_behind_a_step(monkeypatch, source, file, text):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("model.py").write_text(source)

    def case(rate):
        sys.modules.pop("own_rates", None)
        Path(file).write_text(text.format(rate))
        return python_case("model.py:step", path="given.txt")

    assert_noticed(partial(case, 0.5), partial(case, 0.75), r"model\.")


def test_what_has_no_bearing_may_change(caplog):
    source = """def step(x, gap):
    calls.append(x)
    with open("log.txt", "a") as log:
        print(x, file=log)
    return args.rate * x"""
    calls = []
    first = compiled(source, calls=calls, args=Namespace(rate=0.5, resume=False))
    run(python_case(first, gap=np.nan), "out", steps=2)
    run(python_case(first, gap=np.nan), "out", steps=3, resume=True)
    again = compiled(f"# a remark\n\n{source}", calls=[], args=Namespace(rate=0.5, resume=True))
    assert run(python_case(again, gap=np.nan), "out", resume=True).complete and not caplog.text


def test_an_unchecked_variable_may_change_and_the_others_may_not():
    def case(rate, loud, **keys):
        step = compiled("def step(x): return RATE * x + 0 * LOUD", RATE=rate, LOUD=loud)
        return changed(python_case(step), **keys)

    run(case(0.5, False), "out", steps=2)
    with pytest.raises(InputError, match=r'add "model\.step\.LOUD" to model\.unchecked'):
        run(case(0.5, True), "out", resume=True)
    with pytest.raises(InputError, match=r"model\.step\.RATE has changed"):
        run(case(0.7, True, model__unchecked="model.step.LOUD"), "out", resume=True)
    assert run(case(0.5, True, model__unchecked="model.step.LOUD"), "out", resume=True).complete


def test_an_object_that_hides_its_content_draws_a_warning(caplog):
    case = python_case(lambda x, factors: factors.solve(x), factors=splu(sp.csc_array(2 * np.eye(2))))
    run(case, "out", steps=2)
    assert run(case, "out", resume=True).complete
    assert "a change in model.parameters.factors since the checkpoint might go unnoticed" in caplog.text


def scaled(x, rate):
    return rate * x


@pytest.mark.slow
def test_several_ranks_notice_alike(ranks, tmp_path):
    ranks(3, run, python_case(scaled, rate=np.full(2, 0.5)), tmp_path / "out", steps=2)
    with pytest.raises(InputError, match=r"model\.parameters\.rate has changed"):
        ranks(2, run, python_case(scaled, rate=np.full(2, 0.7)), tmp_path / "out", resume=True)
    assert run(python_case(scaled, rate=np.full(2, 0.5)), "out", resume=True).complete


def linear_case(**keys):
    return changed(python_case(None), model={"F": 0.5 * np.eye(2)}, filter=None, **keys)


@pytest.mark.parametrize("key", ["process_noise__variance", "initial__mean", "observations__variance"])
@pytest.mark.parametrize("kept", ["file", "object"])
def test_a_changed_single_number(key, kept):
    def case(number):
        np.save("number.npy", number)
        return linear_case(**{key: "number.npy" if kept == "file" else xr.DataArray(number)})

    assert_noticed(partial(case, 0.5), partial(case, 0.7), key.replace("__", "."))


def test_a_mesh_whose_tags_swap_names():
    def case(first, second):
        Path("rod.msh").write_text(
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
            f'$PhysicalNames\n2\n0 1 "{first}"\n0 2 "{second}"\n$EndPhysicalNames\n'
            "$Nodes\n2\n1 0 0 0\n2 1 0 0\n$EndNodes\n"
            "$Elements\n3\n1 15 2 1 1 1\n2 15 2 2 2 2\n3 1 2 3 1 1 2\n$EndElements\n"
        )
        return linear_case() | {"model": {"kind": "fem", "mesh": "rod.msh", "dirichlet": {"hot": 1.0}}}

    assert_noticed(partial(case, "hot", "cold"), partial(case, "cold", "hot"), r"model\.mesh")


def test_other_gains_under_the_same_name():
    def case(basis):
        run(linear_case() | {"filter": {"basis": basis}}, "gains", overwrite=True)
        return linear_case() | {"filter": {"gains": "gains"}}

    assert_noticed(partial(case, [[1.0], [0.0]]), partial(case, [[1.0], [1.0]]), r"filter\.gains")


def test_shifted_times_of_a_frame():
    def case(start):
        return linear_case(observations__values=pd.Series([1.0, 0.5, 1.5], pd.date_range(start, periods=3)))

    assert_noticed(partial(case, "2024-01-01"), partial(case, "2024-02-01"), "row 0 of observations.values")


def test_times_that_are_only_spelt_anew():
    case = linear_case(observations__values="y.csv")
    Path("y.csv").write_text("time,a\n2024-01-01,1\n2024-01-02,2\n")
    run(case, "out")
    Path("y.csv").write_text("time,a\n2024-01-01T00:00,1.0\n2024-01-02T00:00,2.0\n2024-01-03T00:00,0.5\n")
    assert_same(run(case, "out", resume=True), run(case), 1e-12)


def network(days, late, **keys):
    """Six stations, of which the late ones first report on the third day."""
    values = np.random.default_rng(0).normal(size=(4, 6))
    rows = [(day, f"s{x}", x, values[day, x]) for day in range(days) for x in range(6) if day > 1 or x not in late]
    readings = pd.DataFrame(rows, columns=["time", "station", "x", "value"])
    stations = pd.DataFrame({"x": np.arange(6.0)}, [f"s{x}" for x in range(6)])
    observations = UNIT | {"stations": stations, "values": readings.drop(columns="x")}
    model = {"kind": "grid", "shape": [6], "diffusion": 0.2}
    return changed(linear_case() | {"model": model, "observations": observations}, **keys), readings


@pytest.mark.parametrize("late", [[0], [1, 2], [3, 5], [0, 1, 4]])
def test_the_drawn_stations_stay_withheld_when_others_join(ranks, tmp_path, late):
    first = run(network(2, late, validation={"fraction": 0.4})[0], "out").summary["validation"]["stations"]
    resumed = ranks(2, run, network(4, late, validation={"fraction": 0.4})[0], tmp_path / "out", resume=True)
    unbroken = run(network(4, late, validation={"stations": first})[0])
    assert_same(resumed, unbroken, 1e-12)
    assert resumed.summary["validation"]["stations"] == first
    assert resumed.summary["validation"]["crps"] == pytest.approx(unbroken.summary["validation"]["crps"])


def test_a_named_station_is_withheld_from_its_first_value(ranks, tmp_path):
    named = {"stations": ["s1", "s4"]}
    run(network(2, [1], validation=named)[0], "out")
    with pytest.raises(InputError, match=r"validation\.stations has changed"):
        run(network(4, [1], validation={"stations": ["s2", "s4"]})[0], "out", resume=True)
    ranks(3, run, network(4, [1], validation=named)[0], tmp_path / "out", steps=3, resume=True)
    resumed, unbroken = (
        run(network(4, [1], validation=named)[0], "out", resume=True),
        run(network(4, [1], validation=named)[0]),
    )
    assert_same(resumed, unbroken, 1e-12)
    np.testing.assert_array_equal(resumed.dataset("validation/value"), unbroken.dataset("validation/value"))
    assert resumed.summary["validation"]["crps"] == pytest.approx(unbroken.summary["validation"]["crps"])


def test_a_table_with_places_takes_more_rows_but_no_more_stations():
    def case(days, late, without=""):
        case, readings = network(days, late, observations__stations="all.csv", observations__values="all.csv")
        readings[readings["station"] != without].assign(y=0.0).to_csv("all.csv", index=False)
        return changed(case, model__shape=[6, 1])

    run(case(2, [2]), "out")
    with pytest.raises(InputError, match="now gives the sensors s2 too"):
        run(case(4, [2]), "out", resume=True)
    assert_same(run(case(4, [2], "s2"), "out", resume=True), run(case(4, [2], "s2")), 1e-12)
