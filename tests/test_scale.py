import csv
import math
import os
import shlex
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.cases import INPUTS, changed, field, rerun
from support.commands import assert_refused, called, facts, write_case
from support.ranks import MPIEXEC

from dkf_mpi.analysis.scaling.launchers import fewest_nodes
from dkf_mpi.analysis.scaling.prediction import predict_weak_scaling
from dkf_mpi.analysis.scaling.study import grown


@pytest.mark.slow
def test_a_weak_study_through_a_launcher_with_a_banner(tmp_path):
    keys = {"tile": 16, "patch": 64, "collar": 2, "halo": 4}
    case = write_case(tmp_path / "case.toml", changed(field([16, 16]), filter=keys))
    launcher = shlex.join(["sh", "-c", f'echo "Welcome {{user}}"; {MPIEXEC} "$@"; echo Bye', "sh"])
    arguments = "--ranks=1,2", "--weak", "--steps=2", "-o", "s"
    study = facts(called("scale", case, *arguments, "--launcher", launcher, "--json"))
    one, two = study["runs"]
    assert study["same_answer"] and (one["states"], two["states"]) == (256, 512)
    assert one["bytes_per_step"] == 0 < two["bytes_per_step"] and list(two["ranks_on_nodes"].values()) == [2]
    assert two["efficiency"] == pytest.approx(one["seconds_per_step"] / two["seconds_per_step"])
    assert two["seconds_per_step"] > two["storage_seconds_per_step"] > 0
    assert two["total_seconds"] > two["setup_seconds"] + 2 * two["seconds_per_step"]
    assert "prediction" in study["prediction"]["label"] and study["prediction"]["runs"][-1]["ranks"] == 4096
    with (tmp_path / "s/scaling.csv").open() as file:
        assert [(row["ranks"], row["nodes"]) for row in csv.DictReader(file)] == [("1", "1"), ("2", "1")]
    assert (tmp_path / "s/scaling.png").read_bytes().startswith(b"\x89PNG")
    assert "The whole run" in called("scale", case, "--collect", "-o", "s").stdout
    assert_refused(called("scale", case, *arguments), 2, "--overwrite")

    figures = tmp_path / "s/ranks-2.json"
    figures.write_text(figures.read_text().replace('"stopped": false', '"stopped": true'))
    assert_refused(called("scale", case, "--collect", "-o", "s"), 1, "ranks-2 was cancelled")


def test_jobs_are_named_and_the_login_node_reads_no_model(tmp_path, monkeypatch):
    sbatch = 'echo Welcome; echo "$@" >>submitted; echo "7$(wc -l <submitted);site"'
    for name, script in {"sbatch": sbatch, "squeue": "cat queue"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    case = write_case(Path("case.toml"), changed(field([4]), model={"F": "only-on-the-nodes.mtx"}))
    command = [
        "scale",
        case,
        "--ranks=1,8",
        "--slurm",
        INPUTS.parent / "slurm/site.sh",
        "--no-wait",
        "--ranks-per-node=3",
    ]
    hint = called(*command).stdout
    assert "jobs 71 72" in hint and "--nodes=3" in Path("submitted").read_text()
    Path("queue").write_text("71\n72\n")
    assert_refused(called(*shlex.split(hint.partition("dkf-mpi")[2])), 1, "ranks-1 (job 71) has not ended")
    Path("queue").write_text("")
    assert_refused(called(*command, "--collect"), 1, "ranks-1 (job 71) was cancelled")


def test_a_study_that_cannot_start_leaves_its_folder_free():
    for _ in range(2):
        assert_refused(
            called("scale", INPUTS / "heat-rod.toml", "--ranks=1", "--launcher=absent", "-o", "s"), 2, "absent"
        )


def test_a_weak_study_needs_a_case_that_can_grow():
    assert_refused(called("scale", INPUTS / "five-state.toml", "--ranks", "1,2", "--weak"), 2, "--weak")


@given(st.lists(st.integers(20, 100), min_size=1, max_size=3), st.integers(1, 5000))
def test_a_grid_grows_with_the_ranks_and_keeps_its_proportions(shape, ranks):
    factors = [new / old for new, old in zip(grown(shape, ranks), shape, strict=True)]
    assert math.prod(factors) == pytest.approx(ranks, rel=0.05) and max(factors) <= 4 * min(factors)


def test_a_plane_grows_along_both_axes_and_a_strip_along_one():
    assert [grown([96, 96], 16), grown([96, 96], 6), grown([2000, 4], 16)] == [[384, 384], [288, 192], [32000, 4]]


def test_a_run_takes_the_fewest_of_a_jobs_nodes(monkeypatch):
    monkeypatch.setenv("SLURM_TASKS_PER_NODE", "4(x2),3")
    assert [fewest_nodes(ranks) for ranks in (1, 4, 5, 9, 11)] == [1, 1, 2, 3, 3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "keys"),
    [
        ([500], {"bandwidth": 8}),
        ([32, 32], {"tile": 16, "patch": 256, "collar": 2, "halo": 4}),
        ([32, 32], {"levels": 2, "collar": 1, "halo": 4}),
    ],
    ids=["banded", "one level", "coarse levels"],
)
def test_counted_traffic_is_as_predicted(ranks, shape, keys):
    *seen, unseen = (
        ranks(count, rerun, changed(field(grown(shape, count), steps=2), filter=keys)).summary for count in (1, 2, 4)
    )
    predicted = predict_weak_scaling(shape, seen)["runs"]
    for name in ("messages_per_step", "bytes_per_step"):
        assert predicted[0][name] == pytest.approx(unseen[name], rel=0.2)
    assert (predicted[-1]["coarse_seconds_per_step"] > 0) == ("levels" in keys)
