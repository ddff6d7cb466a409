"""Storage as a parallel or network file system sees it."""

import fcntl
import os
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from support.cases import as_case, assert_same, changed, field, random_system
from test_outputs import PLATE, interrupted
from test_resume import assert_same_files

from dkf_mpi import InputError, open_result, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.pace import StopRequest
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team
from dkf_mpi.store import backlog, blocks, file_recorder, folder
from dkf_mpi.store.mpio import boxes

ROD = changed(field([40], fraction=0.3, steps=12), filter__bandwidth=3)


def run_with(case, out, comm=None, **request):
    team = Team(comm)
    return run_case(team, load_case(Document.read(case), team), Request(Path(out), **request))


def stopped_after(steps, case, out, comm=None):
    stop = StopRequest()

    def watch(done, total):
        stop.signal = int(done == steps)

    return run_with(case, out, comm, resume=True, stop=stop, progress=watch)


def calls_by_step(case, out, comm):
    counts = []
    with patch("os.pwrite", wraps=os.pwrite) as writes, patch("fcntl.lockf", wraps=fcntl.lockf) as locks:
        run_with(case, out, comm, progress=lambda done, total: counts.append(writes.call_count + locks.call_count))
        return counts, writes.call_count


def test_steps_make_no_small_writes(ranks, tmp_path):
    short = ranks.each(3, calls_by_step, changed(ROD, twin__steps=3), tmp_path / "short")
    long = ranks.each(3, calls_by_step, ROD, tmp_path / "long")
    assert all(len(set(counts)) == 1 for counts, _ in long)
    assert sum(total for _, total in long) == sum(total for _, total in short) > 0


def with_stripes(size, case, out, comm):
    with patch.object(backlog, "STRIPE", size):
        run(case, out, comm)


@pytest.mark.parametrize("size", [64, 1024])
def test_any_size_of_stripe_gives_the_same_file(ranks, tmp_path, size):
    run(PLATE, "expected")
    ranks(3, with_stripes, size, PLATE, tmp_path / "out")
    assert_same_files(tmp_path / "out", tmp_path / "expected")


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.data())
def test_boxes_cover_a_run_in_order(shape, data):
    items = np.arange(np.prod(shape)).reshape(shape)
    start, stop = sorted(data.draw(st.integers(0, items.size)) for _ in range(2))
    found = list(boxes(items.shape, start, stop))
    assert all(items[index].shape == box for index, box in found) and len(found) < 2 * len(shape)
    assert [item for index, _ in found for item in items[index].flat] == list(range(start, stop))


def remembering_names(tasks, comm):
    """Rank 1 keeps finding the file that a name first led to."""
    known = {}
    plain_open = os.open

    def remembered(path, flags, *rest, **keywords):
        if comm.rank != 1 or not os.path.isfile(path):  # noqa: PTH113
            return plain_open(path, flags, *rest, **keywords)
        if path not in known:
            known[path] = plain_open(path, os.O_RDWR)
        return os.dup(known[path])

    with patch("os.open", remembered):
        for case, out, keywords in tasks:
            run(case, out, comm, **keywords)
    for descriptor in known.values():
        os.close(descriptor)


def test_a_node_that_remembers_names_spoils_nothing(ranks, tmp_path, caplog):
    case = changed(ROD, output__checkpoint_every=2)
    run(case, "unbroken")
    tasks = [(case, tmp_path / "out", {"steps": steps, "resume": True}) for steps in (5, 9, 9, 11)]
    ranks(3, remembering_names, tasks)
    assert run(case, "out", resume=True).summary["first_step"] == 11 and not caplog.text
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")
    assert not list(Path("out").glob("*.part"))


def test_a_file_system_may_refuse_locks_with_any_number(monkeypatch, caplog):
    def refuse(*_):
        raise OSError(524, "Unknown error 524")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(fcntl, "lockf", refuse)
    run(ROD, "out", steps=3)
    assert_same(run(ROD, "out", resume=True), run(ROD), 1e-12)
    assert "no locks" in caplog.text


def on_disks_of_their_own(disks, comm):
    with chdir(disks[comm.rank]), patch.object(folder, "_LAG", 0):
        run(ROD, "out", comm)


@pytest.mark.parametrize("has_the_name", [False, True])
def test_a_folder_that_one_node_cannot_see(ranks, tmp_path, has_the_name):
    (tmp_path / "other" / ("out" * has_the_name)).mkdir(parents=True)
    with pytest.raises(InputError, match=r"out: rank 2 on node .* does not see .* nodes share"):
        ranks(3, on_disks_of_their_own, [tmp_path, tmp_path, tmp_path / "other"])
    assert [path.name for path in Path("out").iterdir()] == [".lock"]


def unfilled(task, *arguments, comm=None):
    with patch.object(file_recorder, "MOST_FILLED", 0):
        return task(*arguments, comm=comm)


def datasets(path):
    result = open_result(path)
    return {name: result.dataset(name) for name in result.datasets}


def test_a_large_result_is_not_filled_first_yet_reads_as_if_it_were(ranks, tmp_path):
    case = changed(PLATE, output__covariance_every=3)
    for task, arguments in [(stopped_after, (3, case)), (stopped_after, (5, case)), (interrupted, (case,))]:
        left = (5,) * (task is interrupted)
        task(*arguments, "filled", *left)
        ranks(2, unfilled, task, *arguments, tmp_path / "out", *left)
        moved = (tmp_path / "out").rename("moved")
        assert len(list(moved.glob("unfinished-*.h5"))) == 1
        found, expected = datasets(moved), datasets(Path("filled"))
        assert found.keys() == expected.keys()
        for name in (name for name in found if found[name].dtype.kind in "fi"):
            np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-9, err_msg=name)
        moved.rename("out")
    with xarray.open_datatree("out/result.h5") as tree:
        np.testing.assert_array_equal(tree["smoothed/mean"], found["smoothed/mean"])
    run(case, "out", resume=True)
    run(case, "unbroken")
    assert_same_files(tmp_path / "out", tmp_path / "unbroken")
    with h5py.File("out/result.h5") as file:
        assert not file["mean"].is_virtual and not list(Path("out").glob("unfinished-*"))


def test_a_large_run_starts_with_few_bytes_written(tmp_path):
    stopped_after(2, changed(ROD, twin__steps=100_000, output__innovations=False), "out")
    (rows,) = Path("out").glob("unfinished-*.h5")
    assert 512 * rows.stat().st_blocks < 0.1 * rows.stat().st_size
    assert run(ROD | {"output": {"innovations": False}}, "out", resume=True).complete
    assert_same(open_result("out"), run(ROD), 1e-12)
    assert not rows.exists()


def test_a_view_without_its_rows_is_refused_and_a_replaced_one_goes():
    unfilled(stopped_after, 2, ROD, "out")
    (rows,) = Path("out").glob("unfinished-*.h5")
    rows.rename("elsewhere")
    with pytest.raises(InputError, match=f"{rows.name} is missing"):
        open_result("out")
    Path("elsewhere").rename(rows)
    run(ROD, "out", overwrite=True)
    assert not list(Path("out").rglob("unfinished-*"))


@pytest.mark.parametrize("keys", [{}, {"bandwidth": 4, "ordering": "rcm"}, {"tile": 4, "patch": 8}])
def test_any_block_of_the_covariance_at_any_stored_step(monkeypatch, keys):
    monkeypatch.setattr(blocks, "PIECE", 50)
    case = as_case(random_system(1, 24, span=1, correlated=False), **keys)
    rows, columns = [7, 0, 23, 7, 8], range(3, 12)
    for result in (run(case), run_with(case, "out", lazy=True)):
        for step in (0, 3, None):
            held = result.covariance(step).tocoo()
            whole = np.full((24, 24), np.nan)
            whole[held.coords] = held.data
            np.testing.assert_array_equal(result.covariance_block(rows, columns, step), whole[np.ix_(rows, columns)])
        np.testing.assert_allclose(result.covariance_block(rows).diagonal(), result.variance[-1, rows])
    for wrong, words in [
        ({"rows": [24]}, "no state 24"),
        ({"rows": [0.5]}, "whole"),
        ({"rows": 0, "step": 9}, "steps"),
    ]:
        with pytest.raises(InputError, match=words):
            result.covariance_block(**wrong)


@pytest.mark.parametrize(("every", "axis"), [(4, "step"), (0, "stored")])
def test_the_covariances_axis_is_step_wherever_a_tree_allows(every, axis):
    path = run(changed(ROD, output={"every": 4, "covariance_every": every}), "out").path
    for engine in ("netcdf4", "h5netcdf"):
        with xarray.open_datatree(path, engine=engine) as tree:
            assert tree["covariance/value"].dims == (axis, "entry")
        with xarray.open_dataset(path, group="covariance", engine=engine) as group:
            assert group["value"].sel(step=11).dims == ("entry",)


def long_messages(comm):
    team = Team(comm)
    part = np.arange(30.0 * team.rank).reshape(-1, 3)
    received = np.empty((10, 3), order="F")
    with patch("dkf_mpi.parallel.team._LONGEST_MESSAGE", 40):
        team.transfer({(team.rank + 1) % 3: np.eye(10, 3, order="F")}, {(team.rank - 1) % 3: received}).finish()
        return received, team.allgatherv(part), team.allreduce(np.arange(11)), team.allgather("x" * 50 * team.rank)


def test_long_messages_go_in_pieces(ranks):
    for received, joined, total, texts in ranks.each(3, long_messages):
        assert received.tolist() == np.eye(10, 3).tolist() and joined.ravel().tolist() == [*range(30), *range(60)]
        assert total.tolist() == list(range(0, 33, 3)) and texts == ["", "x" * 50, "x" * 100]
