"""Tables I to III of Choi, How and Hansen, on one core, and a greedy search of 100,000 candidates."""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import INPUTS, command, show
from threadpoolctl import threadpool_limits

from dkf_mpi.analysis.targeting.study import choose_sites, read_prior
from dkf_mpi.analysis.targeting.timing import exhaustive_seconds, greedy_seconds, in_words
from dkf_mpi.case.document import Document
from dkf_mpi.parallel.team import Team


def ignore(*_: object) -> None:
    pass


def tables(spin_up: int) -> None:
    team = Team()
    request, prior, _ = read_prior(
        team, Document.read(INPUTS / "choi-how-hansen.toml", [f"twin.steps={spin_up}"]), ignore
    )

    def search(count: int, kind: str, direction: str = "backward") -> dict:
        section = request.section.model_copy(update={"count": count, "search": kind, "direction": direction})
        return choose_sites(team, replace(request, section=section), prior, False, ignore, ignore)

    show("Table I: sites", "exhaustive", "greedy", "naive")
    for count in (1, 3, 5):
        show(count, *(search(count, kind)["information"] for kind in ("exhaustive", "greedy", "naive")))
    for title, kind, counts in (("II", "exhaustive", (1, 2, 3, 4, 5, 10)), ("III", "greedy", (1, 3, 5, 10))):
        show(f"Table {title}: sites", "forward", "expected", "backward", "expected")
        for count in counts:
            cells = []
            for direction in ("forward", "backward"):
                if kind == "exhaustive" and count > 1:
                    expected = exhaustive_seconds(prior, count, direction == "forward", 1)
                else:
                    expected = greedy_seconds(prior.share(team), count, direction == "forward")
                taken = in_words(search(count, kind, direction)["seconds"]) if expected < 120 else ""
                cells += [taken, in_words(expected)]
            show(count, *cells)


def large() -> None:
    rng = np.random.default_rng(0)
    members = rng.normal(size=(1024, 200)) @ rng.normal(size=(200, 100_010)) / 14 + rng.normal(size=(1024, 100_010))
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/members.npy", members)
        keys = f"verification = {list(range(10))}\nvariance = 0.0004\ncount = 50\n"
        (case := Path(folder, "case.toml")).write_text(f'[targeting]\nensemble = "members.npy"\n{keys}')
        show("50 of 100,000", "whole command, s", "search, s", "expected, s")
        for direction in ("backward", "forward"):
            start = time.perf_counter()
            facts = command(1, "target", case, targeting__direction=direction)
            show(direction, time.perf_counter() - start, facts["seconds"], facts["expected_seconds"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spin-up", type=int, default=10_000, help="steps; the default is the paper's")
    with threadpool_limits(1):
        tables(parser.parse_args().spin_up)
    large()
