import csv

import pytest
from support.cases import INPUTS, changed, field
from support.commands import assert_refused, called, facts, launched, write_case

from dkf_mpi import run


@pytest.mark.slow
def test_strong_study(tmp_path):
    study = facts(launched(0, "scale", INPUTS / "heat-rod.toml", "--ranks", "1,2", "--steps", 3, "-o", "s", "--json"))
    one, two = study["runs"]
    assert (
        study["same_answer"]
        and one["efficiency"] == pytest.approx(1)
        and one["bytes_per_step"] == 0 < two["bytes_per_step"]
    )
    assert two["efficiency"] == pytest.approx(one["seconds_per_step"] / two["seconds_per_step"] / 2)
    with (tmp_path / "s/scaling.csv").open() as file:
        assert [row["ranks"] for row in csv.DictReader(file)] == ["1", "2"]
    assert (tmp_path / "s/scaling.png").read_bytes().startswith(b"\x89PNG")
    assert "Seconds by phase" in called("scale", INPUTS / "heat-rod.toml", "--collect", "-o", "s").stdout
    assert_refused(called("scale", INPUTS / "heat-rod.toml", "--ranks", "1", "-o", "s"), 2, "--overwrite")


@pytest.mark.slow
def test_weak_study_predicts(tmp_path):
    case = write_case(tmp_path / "case.toml", changed(field([32, 32]), filter__method="tiled"))
    study = facts(launched(0, "scale", case, "--ranks", "1,3", "--weak", "--steps", 2, "--json"))
    assert [run["states"] for run in study["runs"]] == [1024, 3072] and study["same_answer"]
    assert "prediction" in study["prediction"]["label"] and study["prediction"]["runs"][-1]["ranks"] == 4096


def test_a_weak_study_needs_a_case_that_can_grow():
    assert_refused(called("scale", INPUTS / "five-state.toml", "--ranks", "1,2", "--weak"), 2, "--weak")


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "method"), [([2000], "banded"), ([32, 32], "tiled")])
def test_a_ranks_traffic_does_not_grow_with_the_ranks(ranks, shape, method):
    def traffic(count):
        case = changed(field([shape[0] * count, *shape[1:]], fraction=0.1, steps=3), filter__method=method)
        summary = ranks(count, run, case).summary
        return [summary[f"{name}_per_step"] for name in ("messages", "bytes", "collectives")]

    assert traffic(7) == pytest.approx(traffic(4), rel=0.15)
