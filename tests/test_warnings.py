"""A warning comes when its cause does, and once."""

import numpy as np
import pytest

from dkf_mpi import InputError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team

STEPS = 80


def white(values, **observations):
    """Each innovation has the variance 1."""
    count = values.shape[1]
    half = {"variance": 0.5}
    sensors = half | {"H": np.eye(count), "values": values} | observations
    return {"model": {"F": np.zeros((count, count))}, "process_noise": half, "initial": half, "observations": sensors}


def noise():
    return np.random.default_rng(0).normal(size=(STEPS, 20))


def first_heard(caplog, case, words):
    """The number of steps done when the words were first logged."""
    heard = []
    request = Request(progress=lambda done, total: heard.append(words in caplog.text))
    one_by_one = case | {"output": {"checkpoint_every": 1}}  # so that no stride passes a step
    run_case(Team(), load_case(Document.read(one_by_one), Team()), request)
    assert caplog.text.count(words) == 1
    return heard.index(True)


@pytest.mark.parametrize(("scale", "words"), [(3, "probably too small"), (0.3, "probably too large")])
def test_a_misfit_is_reported_early(caplog, scale, words):
    assert first_heard(caplog, white(scale * noise()), words) == 10


def test_a_misfit_that_sets_in_later_is_reported_then(caplog):
    values = noise()
    values[40:] *= 4
    assert 40 < first_heard(caplog, white(values), "do not fit") < 50


def test_a_busy_gate_is_reported_early(caplog):
    assert first_heard(caplog, white(4 * noise(), gate=3), "gate has rejected") == 10


def test_a_stride_is_looked_through(caplog):
    values = noise()
    values[:12] *= 2
    run(white(values))
    assert "after 10 steps" in caplog.text


def test_a_poor_start_that_the_run_outlives_is_not_reported(caplog):
    values = noise()
    values[0] *= 3.5
    assert run(white(values), steps=10).summary["innovations_fit"] is False and "do not fit" in caplog.text
    caplog.clear()
    assert run(white(values)).summary["innovations_fit"] and not caplog.text


def test_an_error_does_not_swallow_the_warning_before_it(caplog):
    case = white(noise()[:, :3], H=None, stations=[[0.0], [90.0]]) | {"model": {"kind": "grid", "shape": [3]}}
    with pytest.raises(InputError, match="3 columns for 2 sensors"):
        run(case)
    assert "lie outside the domain" in caplog.text
