"""A case that will not fit is refused before it allocates."""

import re
import resource
import tracemalloc

import psutil
import pytest
from support.cases import changed, field

from dkf_mpi import InputError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.choice import choose
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel import resources
from dkf_mpi.parallel.team import Team

LINE = field([40_000], steps=2)
FITTING = {
    "exact": changed(field([30, 30], steps=2), filter={"method": "exact"}),
    "banded": changed(LINE, filter={"bandwidth": 16}),
    "ensemble": changed(LINE, filter={"members": 20, "localization": 3.0}),
}
VAST = {
    "exact": changed(field([1000, 1000]), filter={"method": "exact"}),
    "banded": changed(field([10**10]), filter={"bandwidth": 16}),
    "banded-unmeasured": field([10**10]),
    "ensemble": changed(field([10**10]), filter={"members": 40}),
}


def traced_peak(task):
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def slurm(monkeypatch):
    def grant(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        resources.memory_limit.cache_clear()

    yield grant
    resources.memory_limit.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTING)
def test_the_estimate_is_within_a_quarter(tmp_path, name):
    team, choices = Team(), []
    case = load_case(Document.read(FITTING[name]), team)
    peak = traced_peak(lambda: run_case(team, case, Request(tmp_path / "out", announce=choices.append, lazy=True)))
    assert choices[0].plan.memory == pytest.approx(peak, rel=0.25)


@pytest.mark.parametrize("name", VAST)
def test_a_vast_case_is_refused_before_it_allocates(name):
    def refused():
        with pytest.raises(InputError, match=r"needs [\d.]+ TB of memory on a node"):
            run(VAST[name])

    assert traced_peak(refused) < 100e6


@pytest.mark.parametrize("request_", [{"MEM_PER_NODE": 100}, {"MEM_PER_CPU": 25, "CPUS_ON_NODE": 4}])
def test_a_slurm_job_has_what_it_asked_for(slurm, request_):
    slurm(**request_)
    with pytest.raises(InputError, match="on a node that has 105 MB"):
        run(FITTING["exact"])
    slurm(MEM_PER_NODE=0, MEM_PER_CPU=0)
    assert resources.memory_limit() > 2**30


def test_a_limit_on_the_address_space_counts(monkeypatch):
    room = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (room, room))
    with pytest.raises(InputError, match="ulimit -v"):
        run(changed(field([3000]), filter={"method": "exact"}))


def expected_and_refused(comm):
    team = Team(comm)
    plan = choose(team, load_case(Document.read(FITTING["banded"]), team)).plan
    on_node = sum(team.allgather(plan.expected_memory))
    limit, resources.memory_limit = resources.memory_limit, lambda: on_node
    try:
        plan.require_memory("it", "")
    except InputError as error:
        return on_node, str(error)
    finally:
        resources.memory_limit = limit


def test_the_ranks_of_a_node_add_up(ranks):
    on_node, message = ranks(2, expected_and_refused)
    assert re.search("needs (.*) of memory", message)[1] == resources.in_units(on_node)
